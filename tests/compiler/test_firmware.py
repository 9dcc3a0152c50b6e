"""The example firmware on an emulated Cortex-M4F. Instructions are counted, and not timed."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from compiled import brief_check, write_model
from dira_emulator import load_scenario, make_scenario

ROOT = Path(__file__).parents[2]
EXAMPLE = runpy.run_path(str(ROOT / "examples/firmware/run.py"))
MISSING = [tool for tool in ("cc", *EXAMPLE["TOOLS"]) if not shutil.which(tool)]
needs_tools = pytest.mark.skipif(
    bool(MISSING), reason=f"needs {', '.join(MISSING)}; .ci/run installs them"
)


@needs_tools
def test_it_flies_a_heavier_drone_within_its_budget(tmp_path):
    scenario = load_scenario(ROOT / "benchmarks/rigs/drone-4x2.toml")
    model = write_model(scenario, tmp_path / "drone.onnx")
    with brief_check():
        found = EXAMPLE["run"](scenario, model, tmp_path, steps=300, variant="heavy")
    assert found["cost_ratio_in_second_half"] < 3
    assert found["last_step_unlike_the_simulator"] < 30
    assert 50_000 < found["mean_instructions"] <= found["worst_instructions"] <= 120_000
    assert found["flash_bytes"] <= 64 * 1024
    assert found["of_which_stack"] < found["ram_bytes"] <= 16 * 1024


@needs_tools
def test_with_its_sensors_on_the_air_it_makes_a_bounded_move(tmp_path):
    """One sensor is wired, and the other can be polled on two channels at once."""
    channels = [{"loss": 0.1, "carries": "both"}] * 3
    keys = {"C": np.eye(2), "track": [0], "wired_sensors": [1], "keep_min": [-9, -1]}
    keys |= {"keep_max": [9, 1], "noise": 1e-5, "measurement_noise": 1e-5}
    A, B = [[1, 0.1], [0, 1]], [[0.005], [0.1]]
    cart = make_scenario(A, B, dt=0.1, W=[1, 0.1], R=0.1, channels=channels, **keys)
    with brief_check():
        found = EXAMPLE["run"](cart, write_model(cart, tmp_path / "m.onnx"), tmp_path, steps=200)
    assert found["last_step_unlike_the_simulator"] < 30
    assert 1.5 < found["outputs_read_in_a_step"] < 2
    assert 0.7 < found["furthest_over_bound"]["x1"] < 1.05  # the plain law goes to 4
