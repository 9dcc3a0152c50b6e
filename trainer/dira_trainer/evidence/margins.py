"""How much worse than its scenario a rig may be, for how long, and how sure that is.

Short runs bisect a ladder of levels, which only says where to start. From there each margin steps
down until a level passes a long test with no failure at all. Failures are taken to come at a
steady rate, which grows along the ladder. A level with a mean time to failure of τ then passes a
total time T with chance `exp(−T/τ)`. Any level of the ladder might be the one that passes by luck,
so they share the risk: `τ ≥ T / ln(levels / risk)`.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dira_plant import Plant, Scenario
from dira_plant.channel import reach_matrix
from dira_trainer.evidence.stress import Stress, StressTest
from dira_trainer.stabilisability.verdict import disprove_scenario

# Each starts at the scenario as it is, and has 16 levels: four halvings.
LADDERS: dict[str, tuple[float, ...]] = {
    "more_gain": (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2, 2.25, 2.5, 3, 3.5, 4, 5, 6),
    "less_gain": tuple(k / 20 for k in (20, 18, *range(16, 3, -1), 2)),
    "delay": (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 28, 32),
    "loss": (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9),
    "outage": (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128),
}
CONFIDENCE = 0.95
GOAL = 3600.0  # seconds of mean time to failure: what passes that test seldom fails in ten minutes
_LEAST_GOAL = 10_000  # steps, for a slow plant, to which an hour is nothing
_OUTAGE_GOAL = 0.05  # the chance that one outage ends in failure
_EVIDENCE = math.log(len(LADDERS["loss"]) / (1 - CONFIDENCE))  # T / τ
_SHORT, _LONG = 300, 1000  # the least steps after its lead in a short run, and in a long one
_MOST_RUNS = 1024  # at once: more would not share a step's fixed cost any better

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Margin:
    survived: float  # the furthest level that passed; the unchanged one also if that failed
    failed: float | None  # the nearest that did not; None if the search hit its end
    holds_for: float | None  # the least mean time to failure there, in seconds; None for an outage
    failure_chance: float | None  # the most, of one outage; None for a lasting change


@dataclass(frozen=True)
class Margins:
    found: dict[str, Margin]  # by the names of `LADDERS`
    runs: int  # in the long test of a lasting change
    steps: int  # that count in each of those
    outages: int  # in the test of an outage

    @property
    def fails_unchanged(self) -> bool:
        return self.found["loss"].failed == LADDERS["loss"][0]


@dataclass(frozen=True)
class Effort:
    """What one test may take. It never depends on the machine, so neither does a margin."""

    steps: int  # in all its runs
    runs: int  # the most at once

    @classmethod
    def of(cls, plant: Plant, episodes: int, steps: int, own_plant: bool) -> Self:
        """Enough for the goal, as far as the score's size and the cost of a step allow.

        A user's own plant is stepped one episode at a time, and gets what the score got.
        """
        multiple = 1 if own_plant else affordable(plant)
        wanted = _EVIDENCE * max(GOAL / plant.dt, _LEAST_GOAL)
        most = math.ceil(min(wanted, multiple * episodes * steps))
        return cls(most, episodes if own_plant else _MOST_RUNS)


def affordable(plant: Plant) -> float:
    """The steps of a long test, for each scored one: some ten seconds at the default sizes."""
    return 40_000 / (sum(plant.B.shape) + 8) ** 2  # a step's cost grows about so


def margins(test: StressTest, effort: Effort, seed: int) -> Margins:
    # Most of a long run should count, and a slow instability needs time to show.
    runs = min(max(effort.steps // max(_LONG, 3 * test.lead), 1), effort.runs)
    steps, short = max(math.ceil(effort.steps / runs), _SHORT), max(test.lead, _SHORT)
    outages = min(
        math.ceil(_EVIDENCE / -math.log1p(-_OUTAGE_GOAL)),
        max(effort.steps // (test.lead + short), 1),
        effort.runs,
    )
    holds_for = runs * steps * test.scenario.plant.dt / _EVIDENCE
    chance = -math.expm1(-_EVIDENCE / outages)

    def passes(name: str, rung: int) -> bool:
        if not rung and name != "loss":
            return True  # the search for loss has shown that much
        level = LADDERS[name][rung]
        if name == "loss" and _hopeless(test.scenario, level):
            return False
        count, length = (outages, int(level) + short) if name == "outage" else (runs, steps)
        draws = seed, list(LADDERS).index(name), rung, 1
        return next(test.failures(_stress({name: level}, count), length, draws), None) is None

    def margin(name: str, rung: int) -> Margin:
        ladder, lasting = LADDERS[name], name != "outage"
        if rung < 0:
            return Margin(ladder[0], ladder[0], *((0.0, None) if lasting else (None, 1.0)))
        beyond = ladder[rung + 1] if rung + 1 < len(ladder) else None
        return Margin(ladder[rung], beyond, *((holds_for, None) if lasting else (None, chance)))

    rungs = _bisect(test, min(runs, 4), short, seed)
    for name in sorted(LADDERS, key=lambda name: name != "loss"):
        logger.info("testing the margin for %s", name.replace("_", " "))
        rungs[name] = next((k for k in range(rungs[name], -1, -1) if passes(name, k)), -1)
        if rungs[name] < 0:  # the loop fails as it is, so it has no margin of any kind
            rungs = dict.fromkeys(LADDERS, -1)
            break
    return Margins({name: margin(name, k) for name, k in rungs.items()}, runs, steps, outages)


def _bisect(test: StressTest, runs: int, steps: int, seed: int) -> dict[str, int]:
    """The furthest rung of each ladder that a few short runs survive. All share each batch."""
    rungs = dict.fromkeys(LADDERS, 0)
    for stride in (8, 4, 2, 1):
        levels = {name: LADDERS[name][rung + stride] for name, rung in rungs.items()}
        failed = np.zeros(len(levels) * runs, dtype=bool)
        length = int(levels["outage"]) + steps
        for more in test.failures(_stress(levels, runs), length, (seed, stride)):
            failed |= more
        for name, each in zip(levels, failed.reshape(-1, runs), strict=True):
            rungs[name] += 0 if each.any() else stride
    return rungs


def _stress(levels: dict[str, float], runs: int) -> Stress:
    """So many runs for each of these levels, with that one change."""
    changed = np.repeat([*levels], runs)
    at = {k: np.where(changed == k, levels.get(k, 0), ladder[0]) for k, ladder in LADDERS.items()}
    gain = at["more_gain"] * at["less_gain"]
    return Stress(gain, at["delay"].astype(np.int64), at["loss"], at["outage"].astype(np.int64))


def _hopeless(scenario: Scenario, loss: float) -> bool:
    """Whether it is proved that no controller holds the plant at this much more loss."""
    reach = (1 - loss) * reach_matrix(scenario.channels, scenario.plant.actuators)
    channels = (replace(c, reach=row) for c, row in zip(scenario.channels, reach, strict=True))
    nominal = replace(scenario.plant, variants=())
    return bool(disprove_scenario(replace(scenario, plant=nominal, channels=tuple(channels))))
