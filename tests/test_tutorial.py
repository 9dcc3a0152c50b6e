"""The tutorial and the demo, run as the page gives them."""

import re
import runpy
import shlex
import shutil
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from tclab import TCLabModel

import brief
import rigs
from dira_cli.main import main
from dira_compiler import check, toolchain
from dira_trainer.evidence import evaluation
from dira_trainer.simulation import scoring

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
SHORTER = {"evaluate": ["--episodes", "2", "--steps", "100", "--warm-up", "0", "--no-margins"]}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def edit(scenario, lines):
    text = scenario.read_text("utf-8")
    scenario.write_text(text.replace("[plant]\n", f"[plant]\n{lines}"), "utf-8")


def follow(capsys):
    """Do what the page says, in this process, which spares imports. Returns what each printed."""
    said = {}
    for language, block in re.findall(r"```(sh|toml)\n(.*?)```", PAGE, re.DOTALL):
        if language == "toml":
            edit(Path("rig.toml"), block)
            continue
        for line in block.replace("\\\n", "").splitlines():
            command, _, appended = line.partition(" >> ")
            program, name, *words = shlex.split(command)
            if program == "python":
                runpy.run_path(name)
            else:
                assert program == "dira"
                status = main([name, *words, *SHORTER.get(name, ())])
                assert status == 0, (line, capsys.readouterr().err)
            said[name] = capsys.readouterr().out
            if appended:
                with Path(appended).open("a", encoding="utf-8") as file:
                    file.write(said[name])
    return said


def test_the_tutorial(tmp_path, capsys, monkeypatch):
    folder = shutil.copytree(ROOT / "examples/heaters", tmp_path / "heaters")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(scoring, "unrecovered", partial(scoring.unrecovered, steps=60))
    monkeypatch.setattr(evaluation, "_try_variants", lambda *_: {})
    monkeypatch.setattr(check, "_STEPS", 60)
    monkeypatch.setattr(toolchain, "_SHARED", (*toolchain._SHARED, "-O0"))  # quicker to build
    # The simulator's own temperatures, untouched by its sensors and by the product.
    true, update = [], TCLabModel.update

    def watched(lab, t=None):
        update(lab, t)
        if t is not None:
            true.append((lab._T1, lab._T2, lab._Q1, lab._Q2))

    monkeypatch.setattr(TCLabModel, "update", watched)
    with brief.training():
        said = follow(capsys)

    source = (folder / "heaters.py").read_text("utf-8")
    assert all(line in source for line in blocks("python")[0].splitlines())
    assert "Order 4" in said["identify"]
    fits = re.findall(r"^T\d +([\d.]+)%", said["identify"], re.M)
    assert len(fits) == 2 and min(map(float, fits)) > 98
    assert "(10.7%)" in said["fit"]
    plant = tomllib.loads((folder / "rig.toml").read_text("utf-8"))["plant"]
    assert (plant["trim"], plant["output_point"]) == ([0, 0], pytest.approx([21, 21], abs=0.3))
    assert "kept every bound" in " ".join(said["evaluate"].split())

    temperatures, heaters = np.hsplit(np.array(true[-400:]), 2)
    assert temperatures[0] == pytest.approx(21, abs=0.1)
    for steady, reference in [(slice(160, 200), [40, 35]), (slice(360, 400), [49, 40])]:
        assert np.abs(temperatures[steady] - reference).max() < 0.5
    assert temperatures.max() < 50
    assert np.abs(np.diff(heaters, axis=0)).max(axis=0) == pytest.approx(0.2 * 5)
    assert "No alarm was raised" in said["emulate"]
    assert "reproduces every decision" in said["replay"]

    made = ("fit.html", "rig.html", "run.png", "firmware/ctl.c", "firmware/q2_pairing.h")
    assert all((folder / name).stat().st_size for name in made)
    assert "ctl_step" in (folder / "firmware/ctl.h").read_text("utf-8")


def test_the_demo_from_any_folder(tmp_path):
    report = rigs.dira_json("demo", cwd=tmp_path, program=brief.COMMAND)
    perfect = report["perfect_network_cost"]
    assert perfect < report["mean_cost"] < 1.06 * perfect
    assert report["random_agent_cost"] > 1.4 * perfect
    assert (report["steps"], report["acks"]) == (5000, 0)
    assert not list(tmp_path.iterdir())
