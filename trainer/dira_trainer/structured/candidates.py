"""The end of training: score each candidate on the same fresh draws, and keep the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dira_plant import Scenario
from dira_plant.draws import Seed
from dira_plant.simulator import Policy
from dira_protocol.arrays import Floats
from dira_trainer.evidence.scoring import Score, estimate, score, unrecovered

STEPS, WARM_UP = 600, 100  # long enough for the longest fades that ACKs can show to recur
_SETTLING = 100  # steps for new loads, which an estimator that has just started absorbs quickly


@dataclass(frozen=True)
class Candidate:
    name: str
    score: Score
    variants: dict[str, Score]
    unrecovered: int

    @property
    def diverged(self) -> int:
        return sum(each.diverged for each in (self.score, *self.variants.values()))

    @property
    def ratios(self) -> Floats:
        """(episodes,) what it is judged by: the mean of the plant's and its worst variant's."""
        worst = max(self.variants.values(), key=lambda each: each.ratio, default=self.score)
        return (self.score.ratios + worst.ratios) / 2

    def beats(self, other: "Candidate", margin: float) -> bool:
        """Fewer failures, or as few and a cost that is lower by `margin` standard errors."""
        ours, theirs = ((c.diverged, c.unrecovered) for c in (self, other))
        if ours != theirs or self.diverged:
            return ours < theirs
        difference = estimate(self.ratios - other.ratios)
        return difference.mean + margin * difference.standard_error < 0

    def record(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ratio": self.score.ratio,
            "standard_error": self.score.standard_error,
            "diverged": self.score.diverged,
            "unrecovered": self.unrecovered,
            "variants": {name: each.ratio for name, each in self.variants.items()},
        }


def trial(
    policy: Policy,
    scenario: Scenario,
    episodes: int,
    seed: Seed,
    steps: int = 150,
    warm_up: int = 50,
) -> Score:
    """A score from a run that is just long enough to compare policies by."""
    warm_up, settling = (0, _SETTLING) if scenario.plant.disturbed else (warm_up, 0)
    return score(
        scenario,
        policy,
        episodes=episodes,
        steps=steps,
        warm_up=warm_up,
        seed=seed,
        settling=settling,
    )


def assess(
    name: str, policy: Policy, scenario: Scenario, episodes: int, seed: Seed, brief: bool = False
) -> Candidate:
    length = () if brief else (STEPS, WARM_UP)
    nominal = trial(policy, scenario, episodes, seed, *length)
    variants = {
        key: trial(policy, replace(scenario, plant=plant), episodes, seed, *length)
        for key, plant in scenario.plant.varied.items()
    }
    return Candidate(
        name, nominal, variants, 0 if brief else unrecovered(scenario, policy, seed=seed)
    )


def best(candidates: Sequence[Candidate]) -> Candidate:
    """They come simplest first, and a later one must win by a standard error."""
    chosen = candidates[0]
    for candidate in candidates[1:]:
        if candidate.beats(chosen, margin=1.0):
            chosen = candidate
    return chosen
