"""The rate of failure from weighted runs, which are cloned as they near a limit and else dropped.

A *population* of rows stands for one run's distribution, so its weights add up to 1. In each step:

1. The rows are ranked by their danger, and their weight is cut into strata that shrink
   geometrically towards the top. One row is drawn from each, and takes the stratum's weight.
2. That row goes on twice: on plain draws p, and on draws q that push it along a way to failure.
   Each copy keeps the share `p / (p + q)` of the weight, at its own draws.
3. The weight of a row that fails is counted, and leaves. So only first crossings count.

The first two change no mean, however poor the ranking or the push. Those set the variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from dira_plant import Channel, Scenario, Simulator
from dira_plant.channel import deliveries
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import LinearDynamics
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.evidence.failure.limits import LEAST_NEARNESS, Rest
from dira_trainer.evidence.failure.outages import Outages
from dira_trainer.evidence.failure.pattern import History, Paths
from dira_trainer.evidence.failure.ways import Ways
from dira_trainer.simulation.model_policy import FilePolicy
from dira_trainer.simulation.runs import settling_steps

POPULATIONS = 16  # in one batch. They are independent, and their spread gives the interval.
LEVELS = np.geomspace(LEAST_NEARNESS, 1, 400)  # of nearness, the last being the limit
_EVEN = 0.25  # of the strata are spread evenly by weight, so that no row carries much of it
_SETTLINGS = 3  # before the burn-in: a rare event feels the last trace of a transient
_RESOLVED = 0.5  # the most standard error, over the mean. One population alone would give 1.


@dataclass(frozen=True)
class Split:
    beyond: Floats  # (halves, populations, levels) the mean weight past each, after the burn-in
    steps: int  # that were simulated
    sample: Paths


class _Loop:
    """The simulator, with rows that can be cloned and with every draw made outside it."""

    def __init__(self, scenario: Scenario, rest: Rest, policy: FilePolicy, rows: int) -> None:
        plant, self._policy = scenario.plant, policy
        sure = tuple(replace(Channel.memoryless(0), carries=c.carries) for c in scenario.channels)
        exact = Scenario(scenario.name, replace(plant, measurement_noise=None), sure)
        self._dynamics = LinearDynamics(replace(plant, noise=0 * plant.noise), rows, 0)
        self._simulator = Simulator(exact, rows, dynamics=self._dynamics)
        self._plant, self._reading_noise = plant, np.zeros((rows, len(plant.sensors.C)))
        rest.apply(self._simulator)

    def reset(self, episodes: int) -> None:
        self._policy.reset(episodes)

    def step(self, outputs: Floats, *given: Floats | None) -> tuple[Ints, Floats]:
        """As a `Policy`: the model behind noisy sensors."""
        return self._policy.step(outputs + self._reading_noise, *given)

    def decide(self) -> None:
        self.schedule, self._control = self._simulator.consult(self)

    def state(self, ways: Ways, bias: Floats) -> Floats:
        x, actuators = self._dynamics.x, self._simulator.actuated.actuators
        return ways.state(x, x + self.estimation_errors - bias, actuators)

    @property
    def estimation_errors(self) -> Floats:
        estimates = self._policy.estimates if self._plant.estimated else self._simulator.state
        return estimates - self._simulator.state

    def copy(self, source: "_Loop", rows: Ints) -> None:
        """Between a decision and its step, become these rows of a loop with the same policy."""
        actuators = source._simulator.actuated.actuators
        self._simulator.actuated.actuators = actuators.map(lambda each: each[rows])
        self._dynamics.x = source._dynamics.x[rows]
        self.schedule, self._control = source.schedule[rows], source._control[rows]
        self._policy.select(rows)

    def advance(self, delivered: Bools, noise: Floats) -> Floats:
        """The true outputs after it. The noise is white: the plant's, then the next readings'."""
        plant, (w, v) = self._plant, np.hsplit(noise, [len(self._plant.A)])
        self._simulator.advance(np.where(delivered, self.schedule, IDLE), self._control)
        self._dynamics.x += w @ plant.noise_root.T
        self._reading_noise = v @ plant.sensors.noise_root.T
        return self._simulator.actuated.exact_outputs


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def split(
    policy: FilePolicy,
    scenario: Scenario,
    rest: Rest,
    ways: Ways,
    shape: tuple[int, int],
    seed: Seed,
) -> Split:
    """`shape` is the strata of a population, and the steps. Their first quarter is a burn-in."""
    (strata, steps), rng, outages = shape, Stream.NOISE.generator(seed), ways.outages
    loop, state, bias = _settled(scenario, rest, policy, outages, POPULATIONS * 2 * strata, rng)
    rows, burn_in = len(state), steps // 4
    history = History(scenario, rows, Stream.PROBE.generator(seed))
    weights, flux = np.full(rows, 1 / (2 * strata)), 0.0
    beyond = np.zeros((2, POPULATIONS * (len(LEVELS) + 1)))
    first_level = np.arange(rows) // (2 * strata) * (len(LEVELS) + 1)
    for k in range(steps):
        outlook = ways.outlook(loop.state(ways, bias), state)
        floor = max(outages.rarest, flux / (k + 1))
        parents, weights = _stratified(outlook.danger, weights, floor, rng)
        noise, state, fade, shares = ways.draw_twice(outlook, parents, rng)
        weights, twice = _shared_out(weights, shares), parents.repeat(2)
        loop.copy(loop, twice)
        history.select(twice)
        delivered = deliveries(fade, outages.reach, loop.schedule)
        nearness = rest.nearness(loop.advance(delivered, noise))
        history.add(loop.schedule, delivered, nearness)
        nearness = nearness.max(axis=1)
        failed = weights * (nearness > 1)
        if k >= burn_in:
            history.fail(failed)
            levels = first_level + np.searchsorted(LEVELS, nearness)
            half = 2 * (k - burn_in) // (steps - burn_in)
            beyond[half] += np.bincount(levels, weights, beyond.shape[1])
        flux, weights = flux + failed.sum() / POPULATIONS, weights - failed
        loop.decide()
    beyond = beyond.reshape(2, POPULATIONS, -1)[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    settling = POPULATIONS * _SETTLINGS * settling_steps(scenario.plant)
    return Split(2 * beyond / (steps - burn_in), settling + rows * steps, history.sample)


def _settled(
    scenario: Scenario,
    rest: Rest,
    policy: FilePolicy,
    outages: Outages,
    rows: int,
    rng: np.random.Generator,
) -> tuple[_Loop, Ints, Floats]:
    """Each population as copies of one plain run, which has absorbed the loads and has decided.

    With it come the channels' states, and the steady error of the model's estimate.
    """
    plant, steps = scenario.plant, _SETTLINGS * settling_steps(scenario.plant)
    few, state = _Loop(scenario, rest, policy, POPULATIONS), outages.start(POPULATIONS, rng)
    few.reset(POPULATIONS)
    few.decide()
    errors = [0 * few.estimation_errors]
    for _ in range(steps):
        state, fade = outages.draw(state, np.zeros(POPULATIONS, int), rng)
        noise = rng.standard_normal((POPULATIONS, sum(plant.sensors.C.shape)))
        few.advance(deliveries(fade, outages.reach, few.schedule), noise)
        few.decide()
        errors.append(few.estimation_errors)
    copies = np.arange(POPULATIONS).repeat(rows // POPULATIONS)
    loop = _Loop(scenario, rest, policy, rows)
    loop.copy(few, copies)
    return loop, state[copies], np.nan_to_num(np.median(errors[3 * steps // 4 :], axis=(0, 1)))


def _stratified(
    danger: Floats, weights: Floats, floor: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A row from each stratum, and its weight. They shrink no further than to about `floor`."""
    weights = weights.reshape(POPULATIONS, -1)
    size = weights.shape[1]
    order = np.argsort(np.where(weights > 0, -danger.reshape(-1, size), np.inf), kind="stable")
    above = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    spread = np.linspace(0, 1, size)
    grid = np.expm1(spread * np.log1p(1 / floor)) * floor
    edges = np.interp(np.linspace(0, 1, size // 2 + 1), spread + _EVEN * (grid - spread), grid)
    points = edges[:-1] + np.diff(edges) * rng.random((POPULATIONS, size // 2))
    ranks = np.array([*map(np.searchsorted, above, points * above[:, -1:])]).clip(max=size - 1)
    rows = np.take_along_axis(order, ranks, axis=1) + size * np.arange(POPULATIONS)[:, None]
    return rows.ravel(), np.tile(np.diff(edges), POPULATIONS)


def _shared_out(weights: Floats, shares: Floats) -> Floats:
    """The weights of each row's two copies, whose shares add up to 1 only on average.

    What a pair has too much is taken from the others. Their draws do not depend on its own, so
    that changes no mean, whereas dividing by the total would.
    """
    weights, shares = weights.reshape(POPULATIONS, -1, 1), shares.reshape(POPULATIONS, -1, 2)
    excess = weights * (shares.sum(axis=2, keepdims=True) - 1) / (1 - weights)
    of_others = excess.sum(axis=1, keepdims=True) - excess
    return np.asarray(weights * shares * (1 - of_others).clip(0)).ravel()


def mean_time(
    splits: Sequence[Split], risk: float, rarest: float
) -> tuple[float, float | None, float | None]:
    """In steps: the least, the estimate and the most. The least is 0 if nothing can be said.

    A run that fails is past every level on the way. So where the populations disagree about the
    limit, the furthest level that they agree on still bounds the rate.
    """
    early, late = halves = np.concatenate([each.beyond for each in splits], axis=1)
    both, count = halves.mean(axis=0), len(early)
    rate, error = both.mean(axis=0), both.std(axis=0, ddof=1) / math.sqrt(count)
    if not len(resolved := np.flatnonzero(error < _RESOLVED * rate)):
        return 0.0, None, None
    level = resolved[-1]
    # The populations' rates are skewed, for which Student's t is taken at a fifth of the risk.
    t = float(stdtrit(count - 1, 1 - risk / 10))
    mean, factor = 1 / float(rate[level]), math.exp(t * error[level] / rate[level])
    if late[:, level].min() > early[:, level].max():  # it has yet to settle, if it ever does
        return 0.0, None, None
    if level < len(LEVELS) - 1 or mean * rarest > 1:
        return min(mean / factor, 1 / rarest), None, None
    return mean / factor, mean, mean * factor
