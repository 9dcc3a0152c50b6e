"""A room whose outdoor temperature may be measured, and an untrained model of it."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import compiled
from dira_emulator import load_scenario
from structured_policies import untrained_model

FILE = Path(__file__).parents[1] / "benchmarks/loads/room.toml"


@cache
def room(measured=True):
    """Its scenario, and the model's bytes."""
    scenario = load_scenario(FILE)
    plant = replace(scenario.plant, settle=6000, measured_loads=(0,) * measured)
    scenario = replace(scenario, plant=plant)
    if not measured:
        return scenario, untrained_model(scenario)
    return scenario, compiled.model_bytes(scenario)
