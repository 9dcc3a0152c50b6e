"""The estimated time to failure, against exact answers and against plain counts.

    python benchmarks/failure_time.py [PLANT ...] [--trials 20] [--steps 300000]

Every loop has a model's compiled code in it, from `steps=0`. Times are in steps.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from study import header, row

from dira_emulator import load_scenario
from dira_trainer import train
from dira_trainer.evidence.failure.study import times_to_failure
from dira_trainer.simulation.model_policy import quickest

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
from exact_failures import LOOPS, counted, limited  # noqa: E402

PLANTS = LOOPS | {"pendulums": (load_scenario(TESTS / "faults/pendulums.toml"), None)}


def cases(name, steps):
    """Its policy, with limits and the true time to cross them."""
    scenario, exact = PLANTS[name]
    data = train(scenario, settings={"steps": 0}).data
    policy = quickest(data, steps)
    if exact:
        return [(policy, *exact(scenario, data, wanted), "exact") for wanted in (2e4, 1e8)]
    tight = limited(scenario, 0.025)
    return [(policy, tight, counted(tight, policy), "counted")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", default=PLANTS)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--steps", type=int, default=300_000)
    options = parser.parse_args()
    header("Plant", "Mean time", "Covered", "Estimate over it", "Widest factor", "Steps", "CPU s")
    for name in options.plants:
        for policy, case, truth, kind in cases(name, options.steps):
            start = time.process_time()
            found = [
                times_to_failure(case, lambda policy=policy: policy, options.steps, seed)[0]
                for seed in range(options.trials)
            ]
            figures = [(each.low, each.estimate or np.nan, each.high or np.inf) for each in found]
            low, estimate, high = np.transpose(figures) / (truth * case.plant.dt)
            row(
                *(name, f"{truth:.3g}, {kind}"),
                f"{((low <= 1) & (high >= 1)).sum()} of {options.trials}",
                f"{estimate.min():.2f} to {estimate.max():.2f}",
                f"{np.maximum(high / estimate, estimate / low).max():.2f}",
                f"{max(each.steps for each in found):,}",
                f"{(time.process_time() - start) / options.trials:.1f}",
            )


if __name__ == "__main__":
    main()
