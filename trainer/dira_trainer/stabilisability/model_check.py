"""Whether a model file is proved to keep a scenario's plants mean-square stable."""

from dataclasses import dataclass
from typing import Literal

from dira_plant import Scenario


@dataclass(frozen=True)
class ModelCheck:
    verdict: Literal["certified", "unknown"]
    reason: str
    assumptions: tuple[str, ...] = ()


def check_model(scenario: Scenario, data: bytes) -> ModelCheck:
    return ModelCheck(
        "unknown",
        "The model has no guard, and nothing can be proved of a learned scheduler alone. "
        "Train it with --set guard=true.",
    )
