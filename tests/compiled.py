"""Small models of every kind, compiled once for all of a process's tests."""

import atexit
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import rigs
from dira_compiler import Compilation, check, compile_model, toolchain
from dira_emulator import Scenario, load_scenario, make_scenario
from dira_runtime import Controller
from dira_trainer.export import model as exporting
from structured_policies import untrained

RELEASE = Path(__file__).parent / "releases/c1543c8"
STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@dataclass(frozen=True)
class Built:
    scenario: Scenario
    model: Path
    folder: Path
    name: str
    result: Compilation

    @property
    def library(self):
        return self.folder / f"lib{self.name}.so"

    def controllers(self):
        """On the library, and on ONNX Runtime."""
        return Controller.load(self.model, library=self.library), Controller.load(self.model)


def carts(channels=(0.1, 0.3), **keys):
    """Two unstable carts on a spring, with noisy positions, loads, limits and plans."""
    A = [[1, 0.1, 0, 0], [0.02, 1, 0.01, 0], [0, 0, 1, 0.1], [0.01, 0, 0.02, 1]]
    B = np.array([[0.005, 0], [0.1, 0], [0, 0.005], [0, 0.1]])
    given = {
        "C": [[1, 0, 0, 0], [0, 0, 1, 0]],
        "noise": 1e-4,
        "measurement_noise": 1e-5,
        "loads": 0.1 * B,
        "track": [0, 1],
        "operating_point": [2, 0, -3, 0],
        "trim": [1, 0.5],
        "input_min": [-2.3, -3],
        "input_max": [4.1, 4],
        "on_loss": "plan",
        "plan_steps": 4,
        "output_names": ["left */ #error", 'right"\\??/'],
        "actuator_names": ["%s {{ 1 }} ctl_step", "moteur <é>" + " de  la gauche" * 3],
    }
    return make_scenario(A, B, dt=0.1, W=1, R=0.1, channels=list(channels), **given | keys)


def wireless():
    """The carts with wireless sensors, slow motors, a rail's end, a price and a measured load."""
    losses = {"both": 0.1, "commands": 0.3, "readings": 0.2}
    channels = [{"loss": loss, "carries": kind} for kind, loss in losses.items()]
    return carts(channels, input_rate=20, keep_max=[2.2, np.inf], packet=1e-6, measured_loads=[1])


def rings(actuators=30, channels=26):
    """Enough for sparse products, and for choices by tournament. The first state can be moved."""
    A = np.diag(np.linspace(1, 0.7, actuators)) + 0.05 * np.eye(actuators, k=1)
    losses = np.linspace(0.5, 0.05, channels)
    return rigs.scenario(rigs.plant(A, np.eye(actuators)), *map(rigs.channel, losses))


@contextmanager
def brief_check(optimised=True):
    """For tests that are not about the check, the code's size or the optimiser, which are slow."""

    def unmeasured(source, _):
        return toolchain.Footprint("", source.table_bytes, source.memory_bytes, 0)

    flags = toolchain._SHARED + ("-O0",) * (not optimised)
    with (
        mock.patch.multiple(check, _EPISODES=2, _STEPS=70),
        mock.patch.multiple(toolchain, footprint=unmeasured, _SHARED=flags),
    ):
        yield


@cache
def scratch():
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    return Path(folder)


def model_bytes(scenario):
    with mock.patch.multiple(exporting, _CHECK_RUNS=2, _CHECK_STEPS=8):  # enough for its examples
        return exporting.export(untrained(scenario), scenario, "structured", {}).data


def write_model(scenario, path):
    path.write_bytes(model_bytes(scenario))
    return path


@cache
def model(kind):
    """Its scenario, and its file."""
    if kind in ("structured", "paper"):
        file = "every-feature.toml" if kind == "structured" else "plain.toml"
        return load_scenario(RELEASE / file), RELEASE / f"{kind}.onnx"
    scenario = {"carts": carts, "rings": rings, "wireless": wireless}[kind]()
    return scenario, write_model(scenario, scratch() / f"{kind}.onnx")


@cache
def built(kind, precision):
    (scenario, path), name = model(kind), f"{kind}_{precision}"
    folder, fmu = scratch() / name, name in ("carts_single", "wireless_double")
    with brief_check(optimised=precision == "single"):
        result = compile_model(path, folder, name, precision, library=True, fmu=fmu)
    return Built(scenario, path, folder, name, result)


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout
