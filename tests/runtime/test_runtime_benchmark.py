import json
import subprocess
import sys
from pathlib import Path

import pytest

import wire_rig


def test_the_benchmark_reports_its_four_figures(tmp_path):
    script = Path(__file__).parents[2] / "benchmarks/runtime.py"
    brief = ["--seconds", "0.2", "--steps", "200", "--idle", "0.1", "--blocks", "1"]
    command = [sys.executable, script, *wire_rig.write(tmp_path), *brief]
    got = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=300).stdout
    )
    for race in got["latency"].values():
        served, echo, step = (race[name]["p50"] for name in ("served", "echo", "step"))
        assert race["ratio"]["p50"] == pytest.approx(served / (echo + step))
    assert got["step"]["speed_up"] > 0 and got["realtime"]["steps"] == 200
    assert len(got["footprint"]["resident_mib"]) == 2
