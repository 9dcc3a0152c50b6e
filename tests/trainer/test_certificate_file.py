"""A certificate is verified by a program that has none of the product's code."""

import ast
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dira_plant import Simulator
from dira_trainer.simulation.runs import run
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.compensator import CompensatorPolicy
from dira_trainer.stabilisability.finding import judge
from guarded import pendulums
from random_loops import random_loop

VERIFIER = Path(__file__).parents[2] / "examples/verify_certificate.py"
contraction = runpy.run_path(str(VERIFIER))["contraction"]


def written(scenario, path):
    channels = [fading.reduced(channel) for channel in scenario.channels]
    if certificate := judge(scenario.plant, channels, 2e10).certificate:
        certificate.save(path)
    return certificate


def verified(path):
    return subprocess.run([sys.executable, VERIFIER, path], capture_output=True, text=True)


def test_the_verifier_imports_numpy_and_scipy_alone():
    nodes = list(ast.walk(ast.parse(VERIFIER.read_text())))
    names = {n.module for n in nodes if isinstance(n, ast.ImportFrom)}
    names |= {a.name for n in nodes if isinstance(n, ast.Import) for a in n.names}
    assert {name.split(".")[0] for name in names} - sys.stdlib_module_names == {"numpy", "scipy"}


def test_it_passes_a_certificate_and_rejects_a_worse_channel_or_a_changed_gain(tmp_path):
    written(pendulums(), good := tmp_path / "good.npz")
    done = verified(good)
    assert done.returncode == 0 and "'long'" in done.stdout
    file = dict(np.load(good, allow_pickle=False))
    np.savez(tmp_path / "bad.npz", **file | {"loss0": np.array([0.5, 1.0])})
    assert verified(tmp_path / "bad.npz").returncode == 1
    longer_fades = np.array([[0.9, 0.1], [0.05, 0.95]])
    for key, value in (
        *(("transition0", longer_fades), ("K", 0.3 * file["K"]), ("L", 2.5 * file["L"])),
        *(("A", 1.05 * file["A"]), ("P", -file["P"]), ("schedule", 0 * file["schedule"])),
    ):
        assert contraction(file | {key: value}, 0) > 1, key


def test_random_loops_of_every_kind_pass_it_and_stay_bounded_in_the_simulator(tmp_path):
    passed = []
    for seed in range(24):
        scenario = random_loop(seed)
        if not (certificate := written(scenario, tmp_path / "file.npz")):
            continue
        file, plant = dict(np.load(tmp_path / "file.npz")), scenario.plant
        worst = max(contraction(file, k) for k in range(1 + len(plant.variants)))
        assert worst == pytest.approx(certificate.contraction, abs=1e-4) and worst < 1
        policy = CompensatorPolicy(certificate.compensator, plant)
        assert all(s.alive.all() for s in run(plant, Simulator(scenario, 4), policy, 300, 1e3))
        passed.append(plant)
    for kind in ("wireless", "variants", "delay", "hold_steps", "estimated"):
        assert any(getattr(plant, kind) for plant in passed), kind
