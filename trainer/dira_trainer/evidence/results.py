"""What an evaluation found."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from dira_plant import Scenario
from dira_protocol.files import StrPath, write_atomically
from dira_protocol.model_file import ModelInfo
from dira_trainer.evidence.scoring import Estimate, Score

MODEL, PERFECT = "model", "perfect network"
RECOVERY_RUNS = 8
_ROUNDING = 1e-9  # by which one policy may differ from itself in another library


@dataclass(frozen=True, eq=False)
class Result:
    """What became of one method."""

    name: str
    score: Score
    unrecovered: int  # runs from far off that did not settle
    versus_model: Estimate  # its ratio minus the model's, paired by episode

    @property
    def standing(self) -> str:
        """Whether it is "better" or "worse" than the model beyond the interval, or a "tie"."""
        low, high = self.versus_model.interval
        return "worse" if low > _ROUNDING else "better" if high < -_ROUNDING else "tie"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The model's figures, and in `results` those of every method, the model first."""

    scenario: Scenario
    info: ModelInfo
    results: dict[str, Result]
    episodes: int
    steps: int
    warm_up: int
    seed: int
    notes: tuple[str, ...]
    _render: Callable[["Evaluation"], str]

    @property
    def ratio(self) -> float:
        """The model's mean cost over the perfect network's; infinite if an episode diverged."""
        return self.results[MODEL].score.ratio

    @property
    def standard_error(self) -> float:
        return self.results[MODEL].score.standard_error

    @property
    def diverged(self) -> int:
        return self.results[MODEL].score.diverged

    @property
    def unrecovered(self) -> int:
        return self.results[MODEL].unrecovered

    def to_dict(self) -> dict[str, Any]:
        """What `dira evaluate --json` prints."""
        service = self.results[MODEL].score.service
        return {
            "scenario": self.scenario.name,
            **_figures(self.results[MODEL]),
            "perfect_network_cost": self.scenario.plant.perfect_network.cost,
            **{key: getattr(self, key) for key in ("episodes", "steps", "warm_up", "seed")},
            "baselines": {
                name: _figures(result)
                | {"versus_model": asdict(result.versus_model), "standing": result.standing}
                for name, result in self.results.items()
                if name != MODEL
            },
            "service": [
                {"actuator": name} | {key: row[i].item() for key, row in vars(service).items()}
                for i, name in enumerate(self.scenario.plant.actuator_names)
            ],
            "notes": list(self.notes),
        }

    def write_report(self, path: StrPath) -> None:
        """Write one HTML page that needs no other file and no network."""
        write_atomically(path, self._render(self).encode())


def _figures(result: Result) -> dict[str, Any]:
    keys = ("ratio", "standard_error", "interval", "mean_cost", "tail_cost", "diverged")
    return {key: getattr(result.score, key) for key in keys} | {"unrecovered": result.unrecovered}
