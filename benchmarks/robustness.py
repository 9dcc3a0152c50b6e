"""Tracking against a fixed belief, when B is not what the model thinks or a channel has died.

python benchmarks/robustness.py SCENARIO...
"""

import sys
from dataclasses import replace

import numpy as np
from study import cut, header, ratio, row, run

from dira_emulator import Scenario, load_scenario
from dira_trainer import train

ERROR = 0.05


def faults(scenario: Scenario) -> dict[str, Scenario]:
    plant, rng = scenario.plant, np.random.default_rng(0)
    turn = rng.normal(size=plant.B.shape)
    turn *= np.linalg.norm(plant.B, axis=0) / np.linalg.norm(turn, axis=0)
    errors = {
        "each column of B 5% longer or shorter": plant.B * rng.choice([-1, 1], len(plant.trim)),
        "each column of B off by 5% of its length, in a random direction": turn,
    }
    cases = {
        k: replace(scenario, plant=replace(plant, B=plant.B + ERROR * v)) for k, v in errors.items()
    }
    if len(scenario.channels) > 2:
        first, *others = scenario.channels
        dead = replace(first, loss=np.ones_like(first.loss))
        cases["the first channel is dead"] = replace(scenario, channels=(dead, *others))
    return cases


def main() -> None:
    header("Scenario", "Fault", "No tracking", "Tracking", "Cut")
    for scenario in map(load_scenario, sys.argv[1:]):
        models = [train(scenario, settings={"steps": 0, "tracking": on}) for on in (False, True)]
        for name, true in faults(scenario).items():
            off, on = (run(true, model) for model in models)
            row(scenario.name, name, ratio(off), ratio(on), cut(on, off))


if __name__ == "__main__":
    main()
