"""What an estimator costs on a large plant: 64 actuators, with every other state measured.

python benchmarks/estimator_size.py [KEY=VALUE...]   # training's settings, such as steps=0
"""

import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from dira_emulator import load_scenario
from dira_runtime import Controller
from dira_runtime.timing import time_steps
from dira_trainer import train


def main() -> None:
    settings = {key: int(value) for key, value in (word.split("=") for word in sys.argv[1:])}
    whole = load_scenario(Path(__file__).parent / "scenarios/large-64x24.toml")
    C = np.eye(len(whole.plant.A))[::2]
    half = replace(whole, plant=replace(whole.plant, C=C, measurement_noise=0.01 * np.eye(len(C))))
    started = time.process_time()
    model = train(half, settings=settings)
    chosen, ratio = (model.info.training[key] for key in ("chosen", "ratio"))
    print(f"Training: {time.process_time() - started:.0f} s, for {chosen} at {ratio:.3f}")
    # The other model's learned parts must be the same, or they would be timed too.
    other = train(whole, settings=settings if "Q-network" in chosen else {"steps": 0})
    controllers = Controller(other.data), Controller(model.data)
    times = [[time_steps(c, 0.3, paced=False).p50_us for c in controllers] for _ in range(9)]
    first, second = (median(column) for column in zip(*times, strict=True))
    print(f"Step: {second:.0f} µs against {first:.0f} with the whole state, {second / first:.2f}×")


if __name__ == "__main__":
    main()
