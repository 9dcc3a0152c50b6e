"""The tutorial and the demo, run as the page gives them."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack, chdir
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import brief
import rigs
import wire_rig
from dira_cli.main import main
from dira_emulator import load_scenario
from dira_protocol import OperatorClient
from dira_runtime import Controller
from dira_trainer.simulation import scoring

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def follow(folder, capsys):
    """Run the page's commands, on free ports. Returns what each subcommand last printed."""
    server, plant = wire_rig.free_addresses(2)
    peer = ["--connect", server, "--timeout", "120"]
    options = {
        "evaluate": ["--episodes", "2", "--steps", "200", "--no-margins"],  # a shorter run
        "serve": ["--bind", server],
        "actuator": [*peer, "--plant", plant],
        "plant": [*peer, "--bind", plant],
        "operate": peer,
        "status": [*peer, "--json"],
    }
    said = {}
    with ExitStack() as jobs:
        for line in "".join(blocks("sh")).replace("\\\n", "").splitlines():
            dira, name, *words = shlex.split(line.removesuffix("&"))
            assert dira == "dira"
            words = [name, *words, *options.get(name, ())]
            if line.endswith("&"):
                job = subprocess.Popen([sys.executable, "-m", "dira_cli", *words], cwd=folder)
                jobs.enter_context(job)
                jobs.callback(job.terminate)
                continue
            if name == "status":  # once the level is on its way up from 12.26
                with OperatorClient(server, timeout=120) as operator:
                    wire_rig.until(lambda: (operator.status()["outputs"][0]["value"] or 0) > 12.6)
            if name != "emulate":  # in this process, which spares importing torch again
                with chdir(folder), brief.training():
                    assert main(words) == 0, (line, capsys.readouterr().err)
                said[name] = capsys.readouterr().out
                continue
            result = rigs.dira(*words, cwd=folder)
            assert result.returncode == 0, (line, result.stderr)
            said[name] = result.stdout
    return said


def test_the_tutorial(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(scoring, "unrecovered", partial(scoring.unrecovered, steps=60))
    folder = shutil.copytree(ROOT / "examples/quadruple-tank", tmp_path / "tank")
    said = follow(folder, capsys)
    linearised, scenario = (load_scenario(folder / name) for name in ("rig.toml", "tank.toml"))
    plant, written = scenario.plant, tomllib.loads((folder / "tank.toml").read_text())
    for key in ("A", "B", "C", "loads", "operating_point", "trim"):
        np.testing.assert_allclose(getattr(plant, key), getattr(linearised.plant, key), rtol=1e-6)
    assert tomllib.loads(said["fit"])["channel"] == written["channel"]
    assert tomllib.loads(blocks("toml")[0]).items() <= written["plant"].items()
    assert blocks("python")[0] in (folder / "tank.py").read_text()
    assert said["check"].startswith("tank: stabilisable")
    ratios = dict(re.findall(r"^(model|round robin) +(\S+)", said["evaluate"], re.M))
    assert 1 < float(ratios["model"]) < float(ratios["round robin"])
    assert all(words in (folder / "tank.html").read_text() for words in ("pump1", "Large moves"))

    report, readings = said["emulate"], np.load(folder / "levels.npy")
    rows = dict(re.findall(r"^(h1|h2|radio) +(.*)", report, re.M))
    noise, level = np.sqrt(plant.measurement_noise[0, 0]), plant.sensors.point
    raised = np.array([16.5, 16.5])
    assert raised - level == pytest.approx([4, 4], abs=0.3)
    furthest = re.findall(r"^h\d +keep_max 17 +0.00% +(\S+)", report, re.M)
    assert len(furthest) == 2 and all(16.5 < float(height) < 17 for height in furthest)
    assert len(re.findall(r"^pump\d +0.1 +0.1 ", report, re.M)) == 2  # each reached its rate
    assert all(abs(float(rows[name].split()[0])) < noise for name in ("h1", "h2"))
    np.testing.assert_allclose(readings[-160:].mean(axis=0), raised, atol=noise)
    assert "\n0 ACKs" in report and "No alarm was raised" in report

    # The same readings give the same memory, so this is the quality that the server had.
    controller, quality = Controller.load(folder / "tank.onnx"), []
    for k, y in enumerate(readings):
        controller.step(y, reference=raised if k >= 400 else level)
        quality.append(controller.quality[0])
    truth, mean_quality = map(float, rows["radio"].split())
    assert np.mean(quality) == pytest.approx(mean_quality, abs=1e-3)
    assert np.abs(np.array(quality) - truth).max() < 0.1

    status = json.loads(said["status"])
    assert status["reference"]["h1"] == 13
    assert [pump["connected"] for pump in status["actuators"]] == [True, True]
    assert "STOPPED" in said["operate"]


def test_the_demo_from_any_folder(tmp_path):
    report = rigs.dira_json("demo", cwd=tmp_path, program=brief.COMMAND)
    perfect = report["perfect_network_cost"]
    assert perfect < report["mean_cost"] < 1.06 * perfect
    assert report["random_agent_cost"] > 1.4 * perfect
    assert (report["steps"], report["acks"]) == (5000, 0)
    assert not list(tmp_path.iterdir())
