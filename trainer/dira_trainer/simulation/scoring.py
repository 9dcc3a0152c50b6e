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
from dira_plant.channel import reached_actuators
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import BlackBox, Dynamics, LinearDynamics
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
    """What each of some nodes got, over the scored steps that came before any divergence."""

    scheduled: Floats  # the share of steps in which it had a channel
    reached: Floats  # the share of steps in which a packet reached it, or its reading came
    longest_gap: Ints  # the most steps in a row without one
    slots: Floats  # its share of all the channels' slots

    def of(self, nodes: Ints) -> "Service":
        return Service(*(column[nodes] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Trace:
    """The first episode's first steps after the warm-up, as far as it had not diverged."""

    outputs: Floats  # (steps, p) in the user's units, without the sensors' noise
    target: Floats  # (p,) where they should rest
    inputs: Floats  # (steps, m) as applied
    schedule: Ints  # (steps, M) of nodes
    delivered: Bools  # (steps, M)


@dataclass(frozen=True, eq=False)
class Score:
    """One policy on one set of draws. If an episode diverged, every cost is infinite."""

    ratios: Floats  # (episodes,) 1 + the mean regret: the cost over the perfect network's
    mean_cost: float  # of x'Wx + u'Ru
    tail_cost: float  # the same over the costliest 1% of steps
    packets: float  # commands and polls in a scored step, before any divergence
    packet_costs: Floats  # (episodes,) what their price adds to a ratio
    service: Service  # of the actuators
    polling: Service  # of the wireless sensors
    trace: Trace
    signals: Signals | None = None  # if they were asked for, and no episode diverged
    black_box: BlackBox | None = None  # if the plant was one

    @property
    def ratio(self) -> float:
        return estimate(self.ratios).mean

    @property
    def priced_ratios(self) -> Floats:
        return self.ratios + self.packet_costs

    @property
    def priced_ratio(self) -> float:
        return estimate(self.priced_ratios).mean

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
    traffic = _Traffic(episodes, scenario.plant.nodes, M)
    outputs, inputs, schedules, delivered = [], [], [], []
    alive = np.ones(episodes, dtype=bool)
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
        if k >= 0:
            traffic.add(schedule, outcome.delivered, alive)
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
    ratios, service = np.where(alive, 1 + regret / steps, np.inf), traffic.service()
    price = plant.packet_cost / plant.perfect_network.cost
    return Score(
        ratios=ratios,
        mean_cost=float(costs.mean()) if alive.all() else math.inf,
        tail_cost=float(worst.mean()) if alive.all() else math.inf,
        packets=float(M * service.slots.sum()),
        packet_costs=price * traffic.sent / steps,
        service=service.of(np.arange(N)),
        polling=service.of(N + np.array(plant.wireless, dtype=np.int64)),
        trace=Trace(
            np.array(outputs, dtype=float).reshape(-1, target.shape[1]),
            target[0],
            np.array(inputs, dtype=float).reshape(-1, len(plant.trim)),
            np.array(schedules, dtype=np.int64).reshape(-1, M),
            np.array(delivered, dtype=bool).reshape(-1, M),
        ),
        signals=tally.signals() if tally and alive.all() else None,
        black_box=simulator.actuated.black_box,
    )


class _Traffic:
    """Counts each node's packets."""

    def __init__(self, episodes: int, nodes: int, channels: int) -> None:
        self.sent = np.zeros(episodes)
        self._scheduled, self._reached, self._slots = np.zeros((3, nodes))
        self._gap = np.zeros((episodes, nodes), dtype=np.int64)
        self._longest_gap = np.zeros(nodes, dtype=np.int64)
        self._channels, self._steps = channels, 0

    def add(self, schedule: Ints, delivered: Bools, alive: Bools) -> None:
        nodes, sent = len(self._slots), (schedule >= 0) & alive[:, None]
        reached = reached_actuators(schedule, delivered & sent, nodes)
        self._scheduled += reached_actuators(schedule, sent, nodes).sum(axis=0)
        self._reached += reached.sum(axis=0)
        self._steps += int(alive.sum())
        self._gap = np.where(reached | ~alive[:, None], 0, self._gap + 1)
        self._longest_gap = np.maximum(self._longest_gap, self._gap.max(axis=0))
        self.sent += sent.sum(axis=1)
        self._slots += np.bincount(schedule[sent], minlength=nodes)

    def service(self) -> Service:
        steps = max(self._steps, 1)
        shares = self._scheduled / steps, self._reached / steps
        return Service(*shares, self._longest_gap, self._slots / (steps * self._channels))


def compare(first: Score, second: Score) -> Estimate:
    """The first's priced ratio minus the second's, paired by episode: both had the same draws.

    The first is better beyond the interval if `interval[1] < 0`. If only one of them diverged the
    difference is infinite, and if both did it is NaN, so that neither is better.
    """
    if first.diverged or second.diverged:
        return estimate(np.array([first.ratio - second.ratio]))
    return estimate(first.priced_ratios - second.priced_ratios)


def standing(first: Score, second: Score) -> Standing:
    """How the first compares with the second, which had the same draws.

    One vast episode can widen the interval of the difference until it says nothing. A sign test
    over the episodes then decides, if it points the way that the means do.
    """
    difference = compare(first, second)
    low, high = difference.interval
    decided = low > _ROUNDING or high < -_ROUNDING
    if not decided and math.isfinite(difference.mean):
        agreeing = (
            np.sign(difference.mean) * (first.priced_ratios - second.priced_ratios) > _ROUNDING
        )
        decided = float(bdtr(int((~agreeing).sum()), len(agreeing), 0.5)) < 0.025
    if decided:
        return "worse" if difference.mean > 0 else "better"
    return "tie" if max(-low, high) < TIE * second.priced_ratio else "undecided"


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
    # To leave slots idle is worth as much regret as filling them all would cost.
    saved = plant.packet_cost * len(scenario.channels) / plant.perfect_network.cost
    return int((np.isinf(regrets[-1]) | (level > SETTLED_REGRET + saved)).sum())
