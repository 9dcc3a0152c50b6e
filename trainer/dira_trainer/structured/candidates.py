"""The end of training: score each candidate on the same fresh draws, and keep the best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dira_plant import Scenario
from dira_plant.draws import Seed
from dira_plant.simulator import Policy
from dira_trainer.evidence.scoring import Score, compare, score, unrecovered

STEPS, WARM_UP = 600, 100  # long enough for the longest fades that ACKs can show to recur


@dataclass(frozen=True)
class Candidate:
    name: str
    score: Score
    unrecovered: int

    def beats(self, other: "Candidate", margin: float) -> bool:
        """Fewer failures, or as few and a cost that is lower by `margin` standard errors."""
        ours, theirs = ((c.score.diverged, c.unrecovered) for c in (self, other))
        if ours != theirs:
            return ours < theirs
        difference = compare(self.score, other.score)
        return difference.mean + margin * difference.standard_error < 0

    def record(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ratio": self.score.ratio,
            "standard_error": self.score.standard_error,
            "diverged": self.score.diverged,
            "unrecovered": self.unrecovered,
        }


def assess(name: str, policy: Policy, scenario: Scenario, episodes: int, seed: Seed) -> Candidate:
    result = score(scenario, policy, episodes=episodes, steps=STEPS, warm_up=WARM_UP, seed=seed)
    return Candidate(name, result, unrecovered(scenario, policy, seed=seed))


def best(candidates: Sequence[Candidate]) -> Candidate:
    """They come simplest first, and a later one must win by a standard error."""
    chosen = candidates[0]
    for candidate in candidates[1:]:
        if candidate.beats(chosen, margin=1.0):
            chosen = candidate
    return chosen
