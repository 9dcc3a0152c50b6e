"""Whether a long simulation contradicts `dira check`, on random plants.

    python benchmarks/verdicts.py [PLANTS]

A variance is finite if the tail of |x| falls faster than 1/|x|², so each run gives that exponent.
A `stabilisable` loop is run with its certified controller, on the plant and on each variant. An
`unstabilisable` one is run with a baseline, and is searched for a certificate too.
"""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_plant import Simulator
from dira_trainer.simulation import baselines
from dira_trainer.simulation.runs import run
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.compensator import CompensatorPolicy
from dira_trainer.stabilisability.finding import judge
from dira_trainer.stabilisability.search import BUDGET, Search

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_loops import random_loop

EPISODES, STEPS = 1000, 1000
BELOW, ABOVE = 1.5, 2.5  # exponents that are clearly below and above 2, with so many steps


def tail_exponent(scenario, plant, policy):
    """By Hill's estimator on the largest thousandth. It is 0 if a run diverged."""
    simulator, sizes = Simulator(replace(scenario, plant=plant), EPISODES, 1), []
    for step in run(plant, simulator, policy, STEPS, allowance=1e20):
        if not step.alive.all():
            return 0.0
        sizes.append(np.linalg.norm(simulator.state / plant.perfect_network.state_scale, axis=1))
    largest = np.sort(sizes, axis=None)[-EPISODES * STEPS // 1000 :]
    return 1 / np.log(largest / largest[0]).mean()


def main(count):
    verdicts, exponents, contradicted = Counter(), {}, 0
    for seed in range(count):
        scenario = random_loop(seed)
        plant, channels = scenario.plant, [fading.reduced(c) for c in scenario.channels]
        found, plants = judge(plant, channels, BUDGET / 10), plant.with_variants.values()
        verdicts[found.verdict] += 1
        if found.certificate:
            policy = CompensatorPolicy(found.certificate.compensator, plant)
            exponent = min(tail_exponent(scenario, each, policy) for each in plants)
            wrong = exponent < BELOW
        elif found.proof:
            rival = (baselines.superframe if plant.wireless else baselines.greedy)(scenario)
            exponent = min(tail_exponent(scenario, each, rival) for each in plants)
            wrong = exponent > ABOVE or Search(plant).run(channels, BUDGET / 100) is not None
        else:
            continue
        exponents.setdefault(found.verdict, []).append(exponent)
        if wrong:
            contradicted += 1
            print(f"seed {seed}: {found.verdict}, but its tail's exponent is {exponent:.2f}")
    print(dict(verdicts), f"; contradicted: {contradicted}")
    for verdict, values in exponents.items():
        print(f"{verdict}: exponents from {min(values):.2f} to {max(values):.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
