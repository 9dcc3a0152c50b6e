"""Comparing policies on the same fresh draws, by the plant and by its worst variant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dira_plant import Plant, Scenario
from dira_plant.divergence import DIVERGED_REGRET
from dira_plant.plant import NOMINAL
from dira_plant.simulator import Policy
from dira_protocol.arrays import Floats
from dira_trainer.export.step import StepPolicy
from dira_trainer.simulation.scoring import estimate, score, unrecovered
from dira_trainer.step.guard.policy import GuardedPolicy
from dira_trainer.step.policy import StructuredPolicy
from dira_trainer.structured.rollout import Episodes

# Steps of warm-up, and steps that are scored.
THOROUGH = 100, 600  # long enough for the longest fades that ACKs can show to recur
BRIEF = 50, 150  # enough to tell first designs apart, and for a learning curve
_SETTLING = 100  # the warm-up under loads, which an estimator that has just started absorbs quickly
_POLLED_SETTLING = 250  # the same from sparse readings
_WINDOW = 50  # steps at a time, which bounds the memory

Ratios = dict[str, Floats]  # each episode's, on each plant; infinite if it diverged


@dataclass(frozen=True)
class Candidate:
    name: str
    ratios: Ratios
    unrecovered: int = 0

    @property
    def ratio(self) -> float:
        return float(self.ratios[NOMINAL].mean())

    @property
    def diverged(self) -> dict[str, int]:
        return {plant: int(np.isinf(ratios).sum()) for plant, ratios in self.ratios.items()}

    @property
    def merit(self) -> Floats:
        """(episodes,) what it is judged by: the mean of the plant's and its worst variant's."""
        nominal, *variants = self.ratios.values()
        return (nominal + max(variants, key=lambda ratios: ratios.mean(), default=nominal)) / 2

    def beats(self, other: "Candidate", margin: float) -> bool:
        """Fewer failures, or as few and a cost that is lower by `margin` standard errors."""
        ours, theirs = ((sum(c.diverged.values()), c.unrecovered) for c in (self, other))
        if ours != theirs or ours[0]:
            return ours < theirs
        difference = estimate(self.merit - other.merit)
        return difference.mean + margin * difference.standard_error < 0

    def record(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ratio": self.ratio,
            "standard_error": estimate(self.ratios[NOMINAL]).standard_error,
            "diverged": self.diverged[NOMINAL],
            "unrecovered": self.unrecovered,
            "variants": {k: float(v.mean()) for k, v in self.ratios.items() if k != NOMINAL},
        }


def assess(
    name: str,
    policy: Policy | StructuredPolicy | GuardedPolicy,
    scenario: Scenario,
    episodes: int,
    seed: tuple[int, ...],
    length: tuple[int, int] = THOROUGH,
) -> Candidate:
    """A thorough test also starts some runs from far off."""
    plant, (warm_up, steps) = scenario.plant, length
    warm_up, settle = (0, settling(plant)) if plant.disturbed else (warm_up, 0)
    simulated = (
        StepPolicy(policy) if isinstance(policy, StructuredPolicy | GuardedPolicy) else policy
    )
    if plant.variants and isinstance(policy, StructuredPolicy):
        (ratios,) = side_by_side(policy, scenario, episodes, seed, warm_up + settle, steps)
    else:
        run: dict[str, Any] = {"episodes": episodes, "steps": steps, "seed": seed}
        ratios = {
            key: score(
                replace(scenario, plant=each), simulated, warm_up=warm_up, settling=settle, **run
            ).priced_ratios
            for key, each in plant.with_variants.items()
        }
    lost = unrecovered(scenario, simulated, seed=seed) if length == THOROUGH else 0
    return Candidate(name, ratios, lost)


def settling(plant: Plant) -> int:
    """The steps from a start until the estimate has settled."""
    return _POLLED_SETTLING if plant.wireless and plant.disturbed else _SETTLING


def best(candidates: Sequence[Candidate]) -> Candidate:
    """They come simplest first, and a later one must win by a standard error."""
    chosen = candidates[0]
    for candidate in candidates[1:]:
        if candidate.beats(chosen, margin=1.0):
            chosen = candidate
    return chosen


@torch.inference_mode()
def side_by_side(
    policy: StructuredPolicy,
    scenario: Scenario,
    episodes: int,
    seed: tuple[int, ...],
    warm_up: int,
    steps: int,
    copies: int = 1,
) -> list[Ratios]:
    """Each copy's, with its episodes shared among the plants. Most of a step's time is fixed."""
    names = list(scenario.plant.with_variants)
    batch = Episodes(scenario, policy.blank_memory(episodes), seed, copies, apart=True)
    windows = (batch.run(policy, _WINDOW).regret for _ in range((warm_up + steps) // _WINDOW))
    regret = torch.cat(list(windows)).numpy()
    ratios = np.where((regret < DIVERGED_REGRET).all(0), 1 + regret[warm_up:].mean(0), np.inf)
    return [dict(zip(names, r.T, strict=True)) for r in ratios.reshape(copies, -1, len(names))]
