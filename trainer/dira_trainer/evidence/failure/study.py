"""The mean time to failure of a model on each plant: what is simulated, and which figure stands."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from joblib import Parallel, delayed

from dira_plant import Plant, Scenario, disturbances, large_moves
from dira_plant.draws import Stream
from dira_plant.dynamics import LinearDynamics
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.reading.fields import choose
from dira_protocol import InputError
from dira_trainer.channels.fit import as_chain
from dira_trainer.evidence.failure import counting, splitting
from dira_trainer.evidence.failure.danger import Danger
from dira_trainer.evidence.failure.limits import Rest, sides
from dira_trainer.evidence.failure.outages import Outages
from dira_trainer.evidence.failure.pattern import Paths, Pattern, pattern
from dira_trainer.evidence.failure.ways import Ways
from dira_trainer.evidence.margins import CONFIDENCE, affordable
from dira_trainer.simulation.model_policy import FilePolicy
from dira_trainer.simulation.runs import settling_steps

MAX_STEPS = 10**12
_USUAL = 30  # steps for each scored one: under a million at the default sizes
_LEAST = 4  # the same, at which splitting still has room
_BATCH = 10**6  # steps. Beyond it, the batches grow in number and in size alike.
_COUNTED = 8  # one step in so many goes to plain runs
_RUN, _MOST_RUNS = 1000, 256  # the steps of a plain run after the settling, unless there are more
_STRATA = 16, 128  # the fewest that span the tail, and the most that are held at once
_SHORTEST = 200  # steps of splitting
_DRAWS = 32  # of loads and references, among which the worst is taken

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TimeToFailure:
    """In seconds. Past the reach of the runs there is only `low`."""

    low: float
    estimate: float | None
    high: float | None
    method: Literal["count", "splitting"]
    steps: int  # that were simulated, by both
    rest: Rest
    pattern: Pattern | None  # with an estimate, unless every failure was a runaway elsewhere
    variant: str | None = None
    own_plant: bool = False  # the user's equations, in place of the nominal plant


def usual_steps(plant: Plant, scored: int) -> int:
    """For each plant. It is less where there are many, or where a step takes long."""
    share = min(2 / (1 + len(plant.variants)), 1) / (1 + 2 * plant.constrained)
    most = affordable(plant) / (1 + len(sides(plant)[0]) / 16)  # so many limits double its time
    return math.ceil(scored * min(most, max(min(_USUAL, most) * share, _LEAST)))


@dataclass(frozen=True)
class _Sizes:
    """Of each batch. They never depend on the workers, so neither does the result."""

    batches: int
    counting: tuple[int, int]  # runs, and their steps after the settling
    splitting: tuple[int, int] | None  # strata and steps, if there is room for it

    @classmethod
    def of(cls, plant: Plant, steps: int, longest_outage: int) -> Self:
        batches = math.ceil(math.sqrt(steps / _BATCH))
        steps //= batches
        for_each = (steps - steps // _COUNTED) // splitting.POPULATIONS
        # The burn-in, a quarter, has to see a path to failure through.
        wanted = max(4 * max(plant.settle_steps, longest_outage), _SHORTEST)
        strata = int(np.clip(for_each // (2 * wanted), *_STRATA))
        if (length := for_each // (2 * strata)) < _SHORTEST:
            return cls(batches, _plain_runs(plant, steps), None)
        return cls(batches, _plain_runs(plant, steps // _COUNTED), (strata, length))


def _plain_runs(plant: Plant, steps: int) -> tuple[int, int]:
    lead = settling_steps(plant)
    runs = int(np.clip(steps // (lead + _RUN), 2, _MOST_RUNS))
    return runs, max(steps // runs - lead, _SHORTEST)


def times_to_failure(
    scenario: Scenario,
    policy: Callable[[], FilePolicy],
    steps: int,
    seed: int,
    reference: Mapping[int, float] | None = None,
) -> list[TimeToFailure]:
    """On the nominal plant and then on each variant, from about so many steps each.

    Their batches go through joblib, and each calls `policy` once. A `reference` is as `tracked`
    gives it.
    """
    nominal, found = replace(scenario.plant, variants=()), []
    # A log has no burst longer than its longest, so the rare ones come from its fitted chain.
    chains = replace(scenario, channels=tuple(map(as_chain, scenario.channels)))
    outages = Outages(chains, _rarest(steps))
    for name, plant in [(None, nominal), *scenario.plant.varied.items()]:
        logger.info("estimating the time to failure%s", f" on {name!r}" if name else "")
        danger = Danger(plant, nominal, outages)
        rest = _worst_rest(plant, danger, reference or {})
        case, fitted = (replace(each, plant=plant) for each in (scenario, chains))
        time = _on_plant(case, fitted, rest, danger.ways(rest), policy, steps, seed)
        found.append(replace(time, variant=name))
    return found


def _on_plant(
    case: Scenario,
    chains: Scenario,
    rest: Rest,
    ways: Ways,
    policy: Callable[[], FilePolicy],
    steps: int,
    seed: int,
) -> TimeToFailure:
    plant, outages, rarest = case.plant, ways.outages, ways.outages.rarest
    sizes = _Sizes.of(plant, steps, int(outages.lengths[-1]))
    counts = Parallel(batch_size=1)(
        delayed(_with_policy)(counting.count, policy, case, rest, LinearDynamics, sizes.counting, k)
        for k in _seeds(seed, 0, sizes.batches)
    )
    counted = _counted(case, rest, counts, seed)
    # Where most runs fail, a count needs no steady state to be right.
    if not sizes.splitting or 2 * sum(c.failures for c in counts) > sum(c.runs for c in counts):
        return counted
    given = chains, rest, ways, sizes.splitting
    splits = Parallel(batch_size=1)(
        delayed(_with_policy)(splitting.split, policy, *given, k)
        for k in _seeds(seed, 1, sizes.batches)
    )
    counted = replace(counted, steps=counted.steps + sum(each.steps for each in splits))
    low, estimate, high = _seconds(plant, splitting.mean_time(splits, 1 - CONFIDENCE, rarest))
    # The count stands if it says more, or if it saw failures that the splitting rules out.
    if (estimate is None and (counted.estimate or low < counted.low)) or _refutes(
        counts, plant, low
    ):
        return counted
    samples = [(float(each.beyond[..., -1].sum()), each.sample) for each in splits]
    found = _pattern(chains, rest, samples, seed) if estimate else None
    return TimeToFailure(low, estimate, high, "splitting", counted.steps, rest, found)


def on_own_plant(
    scenario: Scenario,
    policy: FilePolicy,
    dynamics: DynamicsFactory,
    rest: Rest,
    steps: int,
    seed: int,
) -> TimeToFailure:
    """A user's equations cannot be cloned, so their failures can only be counted."""
    (draws,) = _seeds(seed, 2, 1)
    runs = counting.count(policy, scenario, rest, dynamics, _plain_runs(rest.plant, steps), draws)
    return replace(_counted(scenario, rest, [runs], seed), own_plant=True)


def _rarest(steps: int) -> float:
    """The least chance in a step that is looked for: 10⁻¹² from a million steps."""
    return float(max(steps, 2)) ** -2


def _seeds(seed: int, stage: int, batches: int) -> list[tuple[int, ...]]:
    """The last number sets them apart from those of the score and the margins."""
    return [(seed, stage, batch, 2) for batch in range(batches)]


def _with_policy(
    work: Callable[..., object], policy: Callable[[], FilePolicy], *given: object
) -> object:
    return work(policy(), *given)


def _worst_rest(plant: Plant, danger: Danger, reference: Mapping[int, float]) -> Rest:
    """Of the loads and references that the score and the large moves draw, for any seed."""
    rng, d = Stream.LOADS.generator(0), plant.E.shape[1]
    draws = np.hstack(disturbances.draw(plant, _DRAWS, rng))
    if plant.constrained and plant.track:
        course = large_moves.draw(plant, _DRAWS, rng)
        draws = np.vstack([draws, *(np.hstack([course.loads, leg]) for leg in course.legs)])
    for k, value in reference.items():
        draws[:, d + k] = value - plant.sensors.point[plant.track[k]]
    rests = (Rest(plant, draw[:d], draw[d:]) for draw in np.unique(draws, axis=0))
    return max(rests, key=danger.at_rest)


def tracked(plant: Plant, reference: Mapping[str, float]) -> dict[int, float]:
    """The same values, by their outputs' places among the tracked ones."""
    names = [plant.sensors.names[k] for k in plant.track]
    if not all(map(math.isfinite, reference.values())):
        raise InputError("a reference must be a finite number")
    return {names.index(choose(k, names, "tracked output")): v for k, v in reference.items()}


def _counted(case: Scenario, rest: Rest, counts: list[counting.Count], seed: int) -> TimeToFailure:
    low, estimate, high = _seconds(case.plant, counting.mean_time(counts, 1 - CONFIDENCE))
    found = _pattern(case, rest, [(each.crossings, each.sample) for each in counts], seed)
    return TimeToFailure(low, estimate, high, "count", sum(c.steps for c in counts), rest, found)


def _refutes(counts: list[counting.Count], plant: Plant, low: float) -> bool:
    """At a small risk, since an honest interval would be lost as often."""
    most = counting.mean_time(counts, (1 - CONFIDENCE) / 10)[2]
    return most is not None and most * plant.dt < low


def _seconds(
    plant: Plant, steps: tuple[float, float | None, float | None]
) -> tuple[float, float | None, float | None]:
    low, estimate, high = steps
    return low * plant.dt, estimate and estimate * plant.dt, high and high * plant.dt


def _pattern(
    case: Scenario, rest: Rest, samples: list[tuple[float, Paths]], seed: int
) -> Pattern | None:
    if not any(weight for weight, _ in samples):
        return None
    return pattern(case, Paths.drawn_from(samples, Stream.PROBE.generator(seed)))
