"""The example firmware on an emulated Cortex-M4F. Instructions are counted, and not timed."""

import runpy
import shutil
from pathlib import Path

import pytest

from compiled import brief_check, write_model
from dira_emulator import load_scenario

ROOT = Path(__file__).parents[2]
EXAMPLE = runpy.run_path(str(ROOT / "examples/firmware/run.py"))
MISSING = [tool for tool in ("cc", *EXAMPLE["TOOLS"]) if not shutil.which(tool)]


@pytest.mark.skipif(bool(MISSING), reason=f"needs {', '.join(MISSING)}; .ci/run installs them")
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
