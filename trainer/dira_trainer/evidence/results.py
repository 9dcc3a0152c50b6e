"""What an evaluation found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from dira_plant import Plant, Scenario
from dira_plant.limit_use import LimitUse
from dira_protocol.files import StrPath, write_atomically
from dira_protocol.model_file import ModelInfo
from dira_trainer.evidence.failure.study import TimeToFailure
from dira_trainer.evidence.margins import CONFIDENCE, Margins
from dira_trainer.evidence.responses import Response
from dira_trainer.simulation.moves import Moves
from dira_trainer.simulation.scoring import Estimate, Score, Standing
from dira_trainer.stabilisability import ModelCheck

MODEL, PERFECT = "model", "perfect network"
RECOVERY_RUNS = 8


@dataclass(frozen=True, eq=False)
class Result:
    """What became of one method, or of the model on one variant."""

    name: str
    score: Score
    unrecovered: int  # runs from far off that did not settle
    versus_model: Estimate  # its priced ratio minus the model's, paired by episode
    standing: Standing  # against the model
    moves: Moves | None  # with kept bounds or input rates, for the model and the perfect network

    @property
    def offset(self) -> float:
        """The largest steady error of a tracked output, in the perfect network's deviations."""
        return self.score.signals.offset if self.score.signals else math.inf


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The model's figures, and in `results` those of every method, the model first."""

    scenario: Scenario
    info: ModelInfo
    checksum: str  # of the model
    certificate: ModelCheck
    times_to_failure: tuple[TimeToFailure, ...]  # for each plant; none without alarm limits
    results: dict[str, Result]
    variants: dict[str, Result]
    margins: Margins | None  # None if they were not asked for, or if the model diverged
    episodes: int
    steps: int
    warm_up: int
    seed: int
    differences: tuple[str, ...]  # from the plant that the model was trained on
    notes: tuple[str, ...]  # those, and what else a reader should know
    _respond: Callable[[], list[Response]]
    _render: Callable[["Evaluation"], str]

    @property
    def time_to_failure(self) -> TimeToFailure | None:
        """The one with the least lower bound, which therefore holds for every plant."""
        return min(self.times_to_failure, key=lambda time: time.low, default=None)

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

    @property
    def offset(self) -> float:
        return self.results[MODEL].offset

    @cached_property
    def responses(self) -> list[Response]:
        """To a step in each reference and each load. They are simulated on first use."""
        return self._respond()

    def to_dict(self) -> dict[str, Any]:
        """What `dira evaluate --json` prints."""
        plant, model = self.scenario.plant, self.results[MODEL]
        worst, times = self.time_to_failure, [*map(_time, self.times_to_failure)]
        return {
            "scenario": self.scenario.name,
            "checksum": self.checksum,
            "certificate": self.certificate.to_dict(),
            "time_to_failure": worst and _time(worst) | {"confidence": CONFIDENCE, "plants": times},
            **_figures(model),
            "perfect_network_cost": plant.perfect_network.cost,
            **{key: getattr(self, key) for key in ("episodes", "steps", "warm_up", "seed")},
            "baselines": {
                name: _figures(result)
                | {"versus_model": asdict(result.versus_model), "standing": result.standing}
                for name, result in self.results.items()
                if name != MODEL
            },
            "service": _rows("actuator", plant.actuator_names, model.score.service),
            "polling": _rows("sensor", plant.wireless_names, model.score.polling),
            **_signals(plant, model),
            "variants": {
                name: _figures(result)
                | {
                    "episodes": len(result.score.ratios),
                    "perfect_network_cost": plant.varied[name].perfect_network.cost,
                }
                | _signals(plant, result)
                for name, result in self.variants.items()
            },
            "margins": self.margins and _margins(self.margins),
            "differences": list(self.differences),
            "notes": list(self.notes),
        }

    def write_report(self, path: StrPath) -> None:
        """Write one HTML page that needs no other file and no network."""
        write_atomically(path, self._render(self).encode())


def _figures(result: Result) -> dict[str, Any]:
    keys = ("ratio", "standard_error", "interval", "mean_cost", "tail_cost", "diverged")
    figures = {key: getattr(result.score, key) for key in (*keys, "packets", "priced_ratio")}
    if moves := result.moves:
        sizes = {key: getattr(moves, key) for key in ("mean_cost", "diverged", "episodes")}
        figures["large_moves"] = sizes | _limits(moves.limits)
    if result.score.signals and result.score.signals.limits:
        figures["limits"] = _limits(result.score.signals.limits)
    return figures | {"unrecovered": result.unrecovered, "offset": result.offset}


def _time(time: TimeToFailure) -> dict[str, Any]:
    keys = "low", "estimate", "high", "variant", "own_plant", "method", "steps"
    (loads, reference), pattern = time.rest.by_name, None
    if found := time.pattern:
        pattern = dict(
            zip(("output", "side", "limit"), time.rest.limit(found.limit), strict=True)
        ) | {
            "share": found.share,
            "cause": "losses" if found.losses else "noise",
            "steps": found.steps if found.losses else 0,
            "losses": [asdict(each) for each in found.losses],
        }
    figures = {key: getattr(time, key) for key in keys}
    return figures | {"loads": loads, "reference": reference, "pattern": pattern}


def _limits(use: LimitUse) -> dict[str, Any]:
    return asdict(use) | {"worst": use.worst and use.worst.reach}


def _signals(plant: Plant, result: Result) -> dict[str, Any]:
    if (signals := result.score.signals) is None:
        return {"outputs": [], "inputs": []}
    return {
        "outputs": _rows("output", plant.sensors.names, signals.outputs),
        "inputs": _rows("input", plant.input_names, signals.inputs),
    }


def _rows(kind: str, names: Sequence[str], columns: object) -> list[dict[str, Any]]:
    """A dataclass of arrays, as a row for each name."""
    return [
        {kind: name} | {key: column[i].item() for key, column in vars(columns).items()}
        for i, name in enumerate(names)
    ]


def _margins(margins: Margins) -> dict[str, Any]:
    found = {name: asdict(margin) for name, margin in margins.found.items()}
    sizes = {key: getattr(margins, key) for key in ("runs", "steps", "outages")}
    return found | sizes | {"confidence": CONFIDENCE}
