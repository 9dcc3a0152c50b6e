"""The tutorials and the demo, run as their pages give them."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rigs
from dira_emulator import load_scenario
from dira_runtime import Controller

ROOT = Path(__file__).parents[1]


def blocks(language, page="tutorial"):
    text = (ROOT / f"docs/{page}.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def follow(page, folder):
    """Run a page's commands. Returns what each subcommand printed, each time."""
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    said = {}
    for line in "".join(blocks("sh", page)).replace("\\\n", "").splitlines():
        result = subprocess.run(
            line, shell=True, cwd=folder, env=os.environ | path, capture_output=True, text=True
        )
        assert result.returncode == 0, (line, result.stderr)
        said.setdefault(line.split()[1], []).append(result.stdout)
    return said


def test_the_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "examples/tutorial", tmp_path / "tutorial")
    said = follow("tutorial", folder)
    assert said["check"][0].startswith("drone: stabilisable")
    assert "learned" in said["train"][0].splitlines()[-1]
    ratios = dict(re.findall(r"^(model|round robin|greedy) +(\S+)", said["evaluate"][0], re.M))
    assert 1 < float(ratios["model"]) < float(ratios["round robin"]) < float(ratios["greedy"])
    assert "m1" in (folder / "drone.html").read_text()
    assert "\n0 ACKs" in said["emulate"][0]
    assert "north" in said["emulate"][1]

    check = "assert (decision.control[decision.schedule] > 0.583).all()"
    subprocess.run([sys.executable, "-c", blocks("python")[0] + check], cwd=folder, check=True)
    shown, whole = (
        tomllib.loads(blocks("toml")[0]),
        tomllib.loads((folder / "drone.toml").read_text()),
    )
    assert shown["plant"].items() <= whole["plant"].items()


def test_the_tank_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "examples/quadruple-tank", tmp_path / "tank")
    said = follow("tutorial-tank", folder)
    linearised, scenario = (load_scenario(folder / name) for name in ("rig.toml", "tank.toml"))
    plant = scenario.plant
    for key in ("A", "B", "C", "loads", "operating_point", "trim"):
        np.testing.assert_allclose(getattr(plant, key), getattr(linearised.plant, key), rtol=1e-6)
    shown = tomllib.loads(blocks("toml", "tutorial-tank")[0])
    assert shown.items() <= tomllib.loads((folder / "tank.toml").read_text())["plant"].items()
    for code in blocks("python", "tutorial-tank"):
        assert code in (folder / "tank.py").read_text()
    assert said["check"][0].startswith("tank: stabilisable")

    (report,), readings = said["emulate"], np.load(folder / "levels.npy")
    rows = dict(re.findall(r"^(h1|h2|radio) +(.*)", report, re.M))
    noise, level = np.sqrt(plant.measurement_noise[0, 0]), plant.sensors.point
    raised = np.array([14.26, level[1]])
    assert raised[0] - level[0] == pytest.approx(2, abs=0.01)
    assert all(abs(float(rows[name].split()[0])) < noise for name in ("h1", "h2"))
    np.testing.assert_allclose(readings[-300:].mean(axis=0), raised, atol=noise)
    assert "\n0 ACKs" in report and "No alarm was raised" in report

    # The same readings give the same memory, so this is the quality that the server had.
    controller, quality = Controller.load(folder / "tank.onnx"), []
    for k, y in enumerate(readings):
        controller.step(y, reference=raised if k >= 600 else level)
        quality.append(controller.quality[0])
    truth, mean_quality = map(float, rows["radio"].split())
    assert np.mean(quality) == pytest.approx(mean_quality, abs=1e-3)
    assert np.abs(np.array(quality) - truth).max() < 0.1


def test_the_demo_from_any_folder(tmp_path):
    report = rigs.dira_json("demo", cwd=tmp_path)
    perfect = report["perfect_network_cost"]
    assert perfect < report["mean_cost"] < 1.06 * perfect
    assert report["random_agent_cost"] > 1.4 * perfect
    assert (report["steps"], report["acks"]) == (5000, 0)
    assert not list(tmp_path.iterdir())
