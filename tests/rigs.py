"""Small scenarios and helpers that tests in every folder share."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np

from dira_emulator import Channel, Plant, Scenario


def plant(A, B, **changes):
    A, B = np.array(A, dtype=float, ndmin=2), np.array(B, dtype=float, ndmin=2)
    n, m = B.shape
    sizes = changes.get("inputs_per_actuator", (1,) * m)
    fields = {
        "noise": 0.1 * np.eye(n),
        "W": np.eye(n),
        "R": 0.1 * np.eye(m),
        "dt": 0.01,
        "inputs_per_actuator": sizes,
        "operating_point": np.zeros(n),
        "trim": np.zeros(m),
        "input_min": np.full(m, -np.inf),
        "input_max": np.full(m, np.inf),
        "hold_steps": 0,
        "delay": 0,
        "state_names": tuple(f"x{k}" for k in range(n)),
        "actuator_names": tuple(f"a{k}" for k in range(len(sizes))),
    }
    changes = {
        k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in changes.items()
    }
    return Plant(A, B, **fields | changes)


def channel(loss, transition=((1.0,),), reach=None, name=""):
    reach = None if reach is None else np.array(reach, dtype=float)
    return Channel(name, np.array(transition), np.array(loss, dtype=float, ndmin=1), reach)


def scenario(plant, *channels):
    named = (replace(c, name=c.name or f"c{j}") for j, c in enumerate(channels))
    return Scenario("test", plant, tuple(named))


def dira(*words, program=(sys.executable, "-m", "dira_cli"), **options):
    """Run the command in a process of its own, as a user does."""
    command = [*program, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def dira_json(*words, **options):
    result = dira(*words, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
