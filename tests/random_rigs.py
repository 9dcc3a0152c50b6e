"""Random stable rigs, and the rough hours that each is put through.

python tests/random_rigs.py FIRST LAST   # prints each failure, and a count
"""

import sys
from dataclasses import replace

import numpy as np
import scipy.linalg

from dira_emulator import Simulator, make_scenario
from dira_plant.disturbances import output_scale
from dira_runtime import Controller
from structured_policies import untrained_model

SETTLE = 100


def draw_scenario(rng):
    """Lags and resonances of 2 to 60 steps, with limits that leave room for a load of 1."""
    n = int(rng.integers(1, 7))
    m, p = (int(rng.integers(1, min(n, 3) + 1)) for _ in range(2))
    modes = []
    while (left := n - sum(map(len, modes))) > 0:
        rate, turn = np.exp(-rng.uniform(np.log(2), np.log(60))), rng.uniform(0.05, 0.5)
        swings = left > 1 and rng.random() < 0.4
        modes.append([[-rate, turn], [-turn, -rate]] if swings else [[-rate]])
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = basis @ scipy.linalg.expm(scipy.linalg.block_diag(*modes)) @ basis.T
    B, C = 0.1 * rng.normal(size=(n, m)), rng.normal(size=(p, n))
    tracked = int(rng.integers(1, min(m, p) + 1))
    keys = {
        **{"C": C, "W": C.T @ C + 0.01 * np.eye(n), "R": 10 ** rng.uniform(-2, 0)},
        **{"noise": 10 ** rng.uniform(-6, -3), "measurement_noise": 10 ** rng.uniform(-6, -3)},
        **{"track": list(range(tracked)), "loads": rng.normal(size=(n, 1)), "settle": SETTLE},
        **{"dt": 1, "delay": int(rng.integers(2)), "trim": rng.normal(size=m)},
        "on_loss": str(rng.choice(["hold", "hold", "plan"])),
        "channels": [{"loss": rng.uniform(0.02, 0.2), "burst": 2}] * int(rng.integers(1, m + 1)),
    }
    plant = make_scenario(A, B, **keys).plant
    usual = plant.perfect_network.typical_input
    low, high = usual * 10 ** rng.uniform(0.8, 2.5, (2, m))
    needed = plant.equilibrium.at(plant.E.T, np.zeros((1, tracked)))[1][0]
    keys["loads"] = keys["loads"] * 0.5 / np.abs(needed / np.minimum(low, high)).max()
    return make_scenario(A, B, input_min=plant.trim - low, input_max=plant.trim + high, **keys)


class Rig:
    """A model in closed loop with a plant whose actuators are stronger or weaker than it thinks."""

    def __init__(self, scenario, controller, gains, seed):
        plant = scenario.plant
        self.plant, self.controller = replace(plant, B=plant.B * gains), controller
        self.simulator = Simulator(replace(scenario, plant=self.plant), seed=seed)
        self.channels, self.skipped = len(scenario.channels), 0
        self.scale = output_scale(plant)
        controller.reset()

    def run(self, steps, reads=None, dead=False, inputs=None):
        """The tracked outputs' errors, in their usual deviations. `reads` changes the readings."""
        plant, simulator, errors = self.plant, self.simulator, []
        for k in range(steps):
            y = simulator.outputs[0] if reads is None else reads(simulator.outputs[0])
            if inputs is None:
                decision = self.controller.step(y, sensors=~np.isnan(y), skipped=self.skipped)
                schedule, plan, self.skipped = decision.schedule, decision.plan, 0
            else:
                schedule = (k * self.channels + np.arange(self.channels)) % plant.actuators
                plan, self.skipped = np.tile(inputs, (plant.plan_steps, 1)), self.skipped + 1
            simulator.advance(np.where(dead, -1, schedule)[None], plan[None])
            errors.append(simulator.actuated.exact_outputs[0] / self.scale)
        return np.array(errors)[:, list(plant.track)]

    def suffer(self, fault, rng):
        steps, sensor = int(10 ** rng.uniform(0, 2.3)), rng.integers(len(self.scale))
        hit, size = np.arange(len(self.scale)) == sensor, 10 ** rng.uniform(0.5, 5)
        wrong, last = rng.choice([-1, 1]) * size * self.scale, self.simulator.outputs[0]
        readings = {
            "wild": lambda y: np.where(hit, wrong, y),
            "offset": lambda y: y + hit * wrong,
            "garbage": lambda y: y + hit * wrong * rng.normal(),
            "stuck": lambda y: np.where(hit, last, y),
            "missing": lambda y: np.where(hit | (size > 100), np.nan, y),
        }
        if fault in readings:
            self.run(steps, readings[fault])
        elif fault == "outage":
            self.run(3 * steps, dead=True)
        elif fault == "pause":
            self.run(steps, dead=True, inputs=self.plant.trim)
        elif fault == "restart":
            self.controller.reset(inputs=self.simulator.actuated.applied[0])
            self.skipped = 0
        elif fault == "shove":
            move = size**0.6 * self.plant.perfect_network.state_scale
            self.simulator.restart(self.simulator.state[0] + move * rng.normal(size=len(move)))
        else:
            self.simulator.disturb(loads=rng.uniform(-8, 8))
            self.run(steps)


FAULTS = [
    "wild",
    "offset",
    "garbage",
    "stuck",
    "missing",
    "outage",
    "pause",
    "restart",
    "shove",
    "load",
]


def size(errors):
    return float(np.sqrt(np.square(errors).sum(axis=1).mean()))


def failures(seed):
    """What went wrong on this seed's rig, as sentences."""
    rng = np.random.default_rng(seed)
    scenario = draw_scenario(rng)
    controller = Controller(untrained_model(scenario))
    gains, found = rng.uniform(0.85, 1.15, scenario.plant.actuators), []
    load, faults = rng.uniform(-1, 1), rng.choice(FAULTS, 5).tolist()

    rig = Rig(scenario, controller, gains, seed)
    calm = size(rig.run(2 * SETTLE))
    rig.simulator.disturb(loads=load)
    for fault in faults:
        rig.run(int(rng.integers(1, 30)))
        rig.suffer(fault, rng)
    rig.simulator.disturb(loads=load)
    # The slowest mode, left alone, falls by a factor of 1e7 in this time.
    if not any((rough := size(rig.run(SETTLE))) < 3 * calm for _ in range(10)):
        found.append(f"after {faults} its error is {rough:.3g}, and before {calm:.3g}")

    plant = rig.plant
    needed = plant.equilibrium.at(plant.E.T * load, np.zeros((1, len(plant.track))))[1][0]
    room = np.where(needed > 0, plant.input_max, plant.input_min) - plant.trim
    over = rng.uniform(1.2, 4) / (needed / room).max()
    at_limits = (plant.trim + over * needed).clip(plant.input_min, plant.input_max)

    def overloaded(inputs):
        rig = Rig(scenario, controller, gains, seed)
        rig.run(10)
        rig.simulator.disturb(loads=over * load)
        rig.run(SETTLE // 2, inputs=inputs)  # the yardstick knows the load at once
        return size(rig.run(3 * SETTLE, inputs=inputs))

    if not (ours := overloaded(None)) < 1.05 * (theirs := overloaded(at_limits)) + 2 * calm:
        found.append(f"overloaded, its error is {ours:.3g}, and {theirs:.3g} left at the limits")
    return found


if __name__ == "__main__":
    seeds, failed = range(int(sys.argv[1]), int(sys.argv[2]) + 1), 0
    for seed in seeds:
        for sentence in (found := failures(seed)):
            print(f"{seed}: {sentence}", flush=True)
        failed += bool(found)
    print(f"{failed} of {len(seeds)} rigs failed")
