"""What a guard costs a trained model: its step's time, and how often the fallback takes over.

    python benchmarks/guard.py SCENARIO PLAIN.onnx GUARDED.onnx

The two take turns, on ONNX Runtime and in single-precision C. The fallback's share is from the
episodes of `dira evaluate`, on the plant and on each variant.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_compiler.batch import CompiledPolicy
from dira_emulator import Simulator, load_scenario
from dira_runtime import Controller
from dira_runtime.timing import time_steps
from dira_trainer.simulation.scoring import score

TURNS, ROWS, EPISODES = 200, 64, 8


class Watched:
    """A model file as a policy, which counts its fallback's steps."""

    def __init__(self, data):
        self._data, self.flags = data, []

    def reset(self, episodes):
        self._controllers = [Controller(self._data) for _ in range(episodes)]

    def step(self, outputs, reference=None, loads=None):
        decisions = [
            each.step(y, reference=None if reference is None else reference[k], sensors=y == y)
            for k, (each, y) in enumerate(zip(self._controllers, outputs, strict=True))
        ]
        self.flags += [each.fallback for each in self._controllers]
        N = len(self._controllers[0].info.layout.actuators)
        return np.array([d.nodes(N) for d in decisions]), np.array([d.plan for d in decisions])


def compiled_seconds(simulator, policy):
    started = time.thread_time()
    decided = simulator.consult(policy)
    seconds = time.thread_time() - started
    simulator.step(*decided)
    return seconds


def main(scenario, *models):
    files = [Path(each).read_bytes() for each in models]
    controllers = list(map(Controller, files))
    loops = [(Simulator(scenario, ROWS), CompiledPolicy(data, single=True)) for data in files]
    for _, policy in loops:
        policy.reset(ROWS)
    for name, turn in (
        ("ONNX Runtime", lambda: [time_steps(c, 0.005, paced=False).p50_us for c in controllers]),
        ("C", lambda: [compiled_seconds(*loop) for loop in loops]),
    ):
        plain, guarded = np.array([turn() for _ in range(TURNS)]).T
        print(f"{name}: {np.median(guarded / plain):.2f} times as long")
    watched = Watched(files[1])
    for plant in scenario.plant.with_variants.values():
        score(replace(scenario, plant=plant), watched, episodes=EPISODES)
    print(f"The fallback was in charge in {sum(watched.flags)} of {len(watched.flags)} steps")


if __name__ == "__main__":
    main(load_scenario(sys.argv[1]), *sys.argv[2:4]) if len(sys.argv) == 4 else sys.exit(__doc__)
