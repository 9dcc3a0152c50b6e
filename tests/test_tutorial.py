"""The tutorial and the demo, run as their pages give them."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import rigs

ROOT = Path(__file__).parents[1]


def blocks(language):
    page = (ROOT / "docs/tutorial.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_the_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "examples/tutorial", tmp_path / "tutorial")
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    said = {}
    for line in "".join(blocks("sh")).splitlines():
        result = subprocess.run(
            line, shell=True, cwd=folder, env=os.environ | path, capture_output=True, text=True
        )
        assert result.returncode == 0, (line, result.stderr)
        said.setdefault(line.split()[1], []).append(result.stdout)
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


def test_the_demo_from_any_folder(tmp_path):
    report = rigs.dira_json("demo", cwd=tmp_path)
    perfect = report["perfect_network_cost"]
    assert perfect < report["mean_cost"] < 1.06 * perfect
    assert report["random_agent_cost"] > 1.4 * perfect
    assert (report["steps"], report["acks"]) == (5000, 0)
    assert not list(tmp_path.iterdir())
