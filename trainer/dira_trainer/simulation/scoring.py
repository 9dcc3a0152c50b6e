"""How well a policy runs a scenario: its cost over the perfect network's, with the uncertainty.

Costs are heavy-tailed near the stability limit. So episodes that diverge are counted and never
dropped, and policies are compared episode by episode on the same draws.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import bdtr, stdtrit

from dira_plant import Scenario, Simulator, disturbances
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import Dynamics, LinearDynamics
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol.arrays import Bools, Floats, Ints
from dira_trainer.simulation.runs import run, settling_steps, target_outputs
from dira_trainer.simulation.signals import Signals, SignalTally

TAIL = 0.01  # the share of steps, the costliest, whose mean is the tail cost
TRACE_STEPS = 200
TIE = 0.05  # the share of a ratio within which the whole interval of a difference must lie
_ROUNDING = 1e-9  # by which one policy may differ from itself in another library

FAR = 15.0  # a recovery run's start, in standard deviations of the noise
SETTLED_REGRET = 10.0  # the most that the median may be over the last fifth of such a run

Standing = Literal["better", "worse", "tie", "undecided"]


@dataclass(frozen=True)
class Estimate:
    """The mean of independent samples, with its 95% interval by Student's t."""

    mean: float
    standard_error: float
    interval: tuple[float, float]


def estimate(samples: Floats) -> Estimate:
    """The error is infinite for a single sample, or if any sample is not finite."""
    with np.errstate(invalid="ignore"):
        mean = float(samples.mean())
    if not math.isfinite(mean):
        return Estimate(mean, math.inf, (mean, mean))
    if len(samples) < 2:
        return Estimate(mean, math.inf, (-math.inf, math.inf))
    error = float(samples.std(ddof=1)) / math.sqrt(len(samples))
    margin = float(stdtrit(len(samples) - 1, 0.975)) * error
    return Estimate(mean, error, (mean - margin, mean + margin))


@dataclass(frozen=True, eq=False)
class Service:
    """What each of the N actuators got, over all steps that came before any divergence."""

    scheduled: Floats  # the share of steps in which it had a channel
    reached: Floats  # the share of steps in which a packet reached it
    longest_gap: Ints  # the most steps in a row without one


@dataclass(frozen=True, eq=False)
class Trace:
    """The first episode's first steps after the warm-up, as far as it had not diverged."""

    outputs: Floats  # (steps, p) in the user's units, without the sensors' noise
    target: Floats  # (p,) where they should rest
    inputs: Floats  # (steps, m) as applied
    schedule: Ints  # (steps, M)
    delivered: Bools  # (steps, M)


@dataclass(frozen=True, eq=False)
class Score:
    """One policy on one set of draws. If an episode diverged, every cost is infinite."""

    ratios: Floats  # (episodes,) 1 + the mean regret: the cost over the perfect network's
    mean_cost: float  # of x'Wx + u'Ru
    tail_cost: float  # the same over the costliest 1% of steps
    service: Service
    trace: Trace
    signals: Signals | None = None  # if they were asked for, and no episode diverged

    @property
    def ratio(self) -> float:
        return estimate(self.ratios).mean

    @property
    def standard_error(self) -> float:
        return estimate(self.ratios).standard_error

    @property
    def interval(self) -> tuple[float, float]:
        """The ratio's 95% interval."""
        return estimate(self.ratios).interval

    @property
    def diverged(self) -> int:
        return int(np.isinf(self.ratios).sum())


def score(
    scenario: Scenario,
    policy: Policy,
    *,
    episodes: int = 32,
    steps: int = 1000,
    warm_up: int = 200,
    seed: Seed = 0,
    dynamics: Dynamics | None = None,
    settling: int | None = None,
    signals: bool = False,
) -> Score:
    """Run `warm_up + steps` steps from rest. Equal seeds and episodes give equal draws.

    Loads and references act from the start. They reverse after the warm-up, as far as there is
    room, and `settling` more steps, by default `settling_steps`, pass before the scoring begins.
    `signals` also sums up each output and input, which takes a little longer.
    """
    N, M = scenario.plant.actuators, len(scenario.channels)
    regret, costs = np.zeros(episodes), np.zeros((steps, episodes))
    scheduled, reached, counted = np.zeros(N), np.zeros(N), 0
    gap, longest_gap = np.zeros((episodes, N), dtype=np.int64), np.zeros(N, dtype=np.int64)
    outputs, inputs, schedules, delivered = [], [], [], []
    alive, rows = np.ones(episodes, dtype=bool), np.arange(episodes)[:, None]
    plant, simulator = scenario.plant, Simulator(scenario, episodes, seed, dynamics=dynamics)
    loads, moves = disturbances.draw(plant, episodes, Stream.LOADS.generator(seed))
    point, target = simulator.actuated.reference, target_outputs(plant, loads, moves)
    settling = settling_steps(plant) if settling is None else settling
    tally = SignalTally(plant, target, steps) if signals else None
    loads_before, moves_before = disturbances.within_room(plant, -loads, -moves)
    simulator.disturb(loads_before, point + moves_before)
    running = run(plant, simulator, policy, warm_up + settling + steps)
    for k, (y, schedule, outcome, alive) in enumerate(running, start=-warm_up - settling):
        if k == max(-settling - 1, -warm_up - settling):
            simulator.disturb(loads, point + moves)
        served = np.zeros((episodes, N + 1), dtype=bool)  # idle channels mark the last column
        served[rows, schedule] = True
        scheduled += served[alive, :N].sum(axis=0)
        reached += outcome.reached[alive].sum(axis=0)
        counted += int(alive.sum())
        gap = np.where(outcome.reached | ~alive[:, None], 0, gap + 1)
        longest_gap = np.maximum(longest_gap, gap.max(axis=0))
        if k >= 0:
            regret[alive] += outcome.regret[alive]
            costs[k] = outcome.cost
            if tally and alive.all():
                tally.add(y, outcome.applied)
        if 0 <= k < TRACE_STEPS and alive[0]:
            outputs.append(y[0].copy())
            inputs.append(outcome.applied[0].copy())
            schedules.append(schedule[0].copy())
            delivered.append(outcome.delivered[0])
    worst = np.sort(costs, axis=None)[-math.ceil(TAIL * costs.size) :]
    return Score(
        ratios=np.where(alive, 1 + regret / steps, np.inf),
        mean_cost=float(costs.mean()) if alive.all() else math.inf,
        tail_cost=float(worst.mean()) if alive.all() else math.inf,
        service=Service(scheduled / max(counted, 1), reached / max(counted, 1), longest_gap),
        trace=Trace(
            np.array(outputs, dtype=float).reshape(-1, target.shape[1]),
            target[0],
            np.array(inputs, dtype=float).reshape(-1, len(plant.trim)),
            np.array(schedules, dtype=np.int64).reshape(-1, M),
            np.array(delivered, dtype=bool).reshape(-1, M),
        ),
        signals=tally.signals() if tally and alive.all() else None,
    )


def compare(first: Score, second: Score) -> Estimate:
    """The first's ratio minus the second's, paired by episode: both must have had the same draws.

    The first is better beyond the interval if `interval[1] < 0`. If only one of them diverged the
    difference is infinite, and if both did it is NaN, so that neither is better.
    """
    if first.diverged or second.diverged:
        return estimate(np.array([first.ratio - second.ratio]))
    return estimate(first.ratios - second.ratios)


def standing(first: Score, second: Score) -> Standing:
    """How the first compares with the second, which had the same draws.

    One vast episode can widen the interval of the difference until it says nothing. A sign test
    over the episodes then decides, if it points the way that the means do.
    """
    difference = compare(first, second)
    low, high = difference.interval
    decided = low > _ROUNDING or high < -_ROUNDING
    if not decided and math.isfinite(difference.mean):
        agreeing = np.sign(difference.mean) * (first.ratios - second.ratios) > _ROUNDING
        decided = float(bdtr(int((~agreeing).sum()), len(agreeing), 0.5)) < 0.025
    if decided:
        return "worse" if difference.mean > 0 else "better"
    return "tie" if max(-low, high) < TIE * second.ratio else "undecided"


def unrecovered(
    scenario: Scenario,
    policy: Policy,
    *,
    episodes: int = 8,
    steps: int = 500,
    seed: Seed = 0,
    dynamics: DynamicsFactory = LinearDynamics,
) -> int:
    """How many runs from far off the operating point diverge or do not settle.

    There are no loads. But an estimator may take such a start for one, so it is given as long as
    a load would get before the judged steps begin.
    """
    plant, rng, judged = scenario.plant, Stream.RECOVERY.generator(seed), max(steps // 5, 1)
    draws = int(rng.integers(2**63))
    simulator = Simulator(scenario, episodes, draws, dynamics=dynamics(plant, episodes, draws))
    offset = FAR * rng.standard_normal(simulator.state.shape) @ plant.noise_root.T
    simulator.restart(plant.operating_point + offset)
    regrets = [
        np.where(step.alive, step.outcome.regret, np.inf)
        for step in run(plant, simulator, policy, max(steps, settling_steps(plant) + judged))
    ]
    level = np.median(regrets[-judged:], axis=0)
    return int((np.isinf(regrets[-1]) | (level > SETTLED_REGRET)).sum())
