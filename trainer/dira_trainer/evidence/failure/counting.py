"""Plain runs, each until its first failure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from dira_plant import Scenario, Simulator
from dira_plant.disturbances import output_scale
from dira_plant.draws import Seed, Stream
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_trainer.evidence.failure.limits import Rest, sides
from dira_trainer.evidence.failure.pattern import History, Paths
from dira_trainer.simulation.runs import run, settling_steps


@dataclass(frozen=True)
class Count:
    runs: int
    failures: int
    crossings: float  # those of them that passed a limit, and did not run away elsewhere
    exposure: int  # the steps up to each run's failure or end, after the settling
    steps: int  # that were simulated
    sample: Paths


def count(
    policy: Policy,
    scenario: Scenario,
    rest: Rest,
    dynamics: DynamicsFactory,
    shape: tuple[int, int],
    seed: Seed,
) -> Count:
    """`shape` is the runs, and their steps after the settling. One that diverges has failed."""
    (runs, steps), plant = shape, scenario.plant
    simulator = Simulator(scenario, runs, seed, dynamics=dynamics(plant, runs, seed))
    rest.apply(simulator)
    history, lead = History(scenario, runs, Stream.PROBE.generator(seed)), settling_steps(plant)
    # On a quiet plant, to come near a limit costs as much as a runaway would.
    allowance = 1 + float((rest.room / output_scale(plant)[sides(plant)[0]]).max()) ** 2
    within, exposure, k = np.ones(runs, dtype=bool), 0, 0
    for k, step in enumerate(run(plant, simulator, policy, lead + steps, allowance)):
        nearness = rest.nearness(simulator.actuated.exact_outputs)
        history.add(step.schedule, step.outcome.delivered, nearness)
        crossed = (nearness > 1).any(axis=1) & (k >= lead)
        failed = within & (crossed | ~step.alive)
        history.fail(1.0 * (failed & crossed))
        exposure += int(within.sum() if k >= lead else failed.sum())
        if not (within := within & ~failed).any():
            break
    return Count(
        runs, runs - int(within.sum()), history.weight, exposure, runs * (k + 1), history.sample
    )


def mean_time(counts: Sequence[Count], risk: float) -> tuple[float, float | None, float | None]:
    """In steps: the least, the estimate and the most, if failures come at a steady rate.

    That is the exact interval for a Poisson count. With no failure, all the risk is on one side.
    """
    failures, exposure = (sum(getattr(c, key) for c in counts) for key in ("failures", "exposure"))
    if not failures:
        return exposure / -math.log(risk), None, None
    most, least = gammaincinv([failures + 1, failures], [1 - risk / 2, risk / 2])
    return exposure / float(most), exposure / failures, exposure / float(least)
