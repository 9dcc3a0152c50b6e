"""What polling adds to a compiled step: 64 sensors and 64 actuators on 24 channels, in one run.

python benchmarks/polling_size.py

Both models are untrained, since learned parts would take the same time in each.
"""

import time
from pathlib import Path
from statistics import median

import numpy as np

from dira_compiler.batch import CompiledPolicy
from dira_emulator import Scenario, Simulator, load_scenario, make_scenario
from dira_trainer.control.design import Design
from dira_trainer.export.model import export
from dira_trainer.step.policy import Derived
from dira_trainer.structured.weights import PolicyFamily, Prior

EPISODES, STEPS = 4, 300


def rig(carries: str) -> Scenario:
    whole = load_scenario(Path(__file__).parent / "scenarios/large-64x24.toml")
    plant = whole.plant
    return make_scenario(
        *(plant.A, plant.B),
        **{"noise": plant.noise, "W": plant.W, "R": plant.R, "measurement_noise": 0.01},
        C=np.eye(len(plant.A))[::2],
        channels=[
            {"transition": c.transition, "loss": c.loss, "carries": carries} for c in whole.channels
        ],
    )


def compiled(scenario: Scenario) -> CompiledPolicy:
    design, ones = Design.of(scenario.plant), np.ones(scenario.plant.actuators)
    prior = Prior(design, design.P, ones, ones, np.eye(len(design.A)), exact=False)
    step = PolicyFamily(prior, Derived(scenario.plant, scenario.channels, True)).policy({})
    policy = CompiledPolicy(export(step, scenario, "structured", {}).data, single=True)
    policy.reset(EPISODES)
    return policy


def microseconds(simulator: Simulator, policy: CompiledPolicy) -> float:
    started = time.thread_time()
    decided = simulator.consult(policy)
    seconds = time.thread_time() - started
    simulator.step(*decided)
    return 1e6 * seconds / EPISODES


def main() -> None:
    loops = [(Simulator(each, EPISODES), compiled(each)) for each in map(rig, ("commands", "both"))]
    times = [[microseconds(*loop) for loop in loops] for _ in range(STEPS)]
    wired, polled = (median(column) for column in zip(*times, strict=True))
    print(f"Step: {polled:.1f} µs against {wired:.1f} with wired sensors, {polled / wired:.2f}×")


if __name__ == "__main__":
    main()
