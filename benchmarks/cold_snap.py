"""A room's peak error in a cold snap, with and without a measured outdoor temperature.

python benchmarks/cold_snap.py [--steps N]   # N steps of training; by default as dira train does
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from study import header, row

from dira_compiler.batch import CompiledPolicy
from dira_emulator import Scenario, Simulator, load_scenario
from dira_plant.simulator import Policy
from dira_trainer import train
from dira_trainer.simulation.model_policy import ModelPolicy

EPISODES, BEFORE, AFTER = 16, 100, 200


def peak(room: Scenario, policy: Policy, noise: float, scale: float) -> float:
    """The median over the runs, after a fall of one `load_size`."""
    simulator, rng, worst = Simulator(room, EPISODES, 1), np.random.default_rng(1), 0.0
    actuated = simulator.actuated
    policy.reset(EPISODES)
    for k in range(-BEFORE, AFTER):
        simulator.disturb(-1.0 * (k >= 0))
        read = scale * actuated.measured_loads + rng.normal(0, noise, (EPISODES, 1))
        simulator.advance(*policy.step(simulator.outputs, actuated.reference, read))
        worst = np.maximum(worst, np.abs(actuated.exact_outputs - actuated.reference)) * (k >= 0)
    return float(np.median(worst))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int)
    steps = parser.parse_args().steps
    room = load_scenario(Path(__file__).with_name("loads") / "room.toml")
    blind = replace(room, plant=replace(room.plant, measured_loads=()))
    settings = {} if steps is None else {"steps": steps}
    without, measured = (train(each, settings=settings).data for each in (blind, room))
    policies = ModelPolicy(without), ModelPolicy(measured), CompiledPolicy(measured, single=True)
    cases = {
        "As modelled": (room, 0, 1),
        "Draughty, with a weak valve": (replace(room, plant=room.plant.varied["draughty"]), 0, 1),
        "A thermometer with 0.5 K of noise": (room, 0.5, 1),
        "One that reads 20% high": (room, 0, 1.2),
    }
    header("Room", "Not measured, K", "Measured, K", "In single-precision C, K", "Ratio")
    for name, (true, *sensor) in cases.items():
        peaks = [peak(true, policy, *sensor) for policy in policies]
        row(name, *(f"{each:.3f}" for each in peaks), f"{peaks[1] / peaks[0]:.2f}")


if __name__ == "__main__":
    main()
