"""An exported model beside the baselines, on the same draws."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from dira_emulator import Scenario, load_scenario
from dira_emulator.ideal import ideal
from dira_emulator.simulator import Policy
from dira_protocol import InputError, RunError, model_file
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath, read_bounded, write_atomically
from dira_protocol.model_file import IDLE, ModelInfo
from dira_runtime import Controller
from dira_trainer import baselines, scoring
from dira_trainer.scoring import Estimate, Score

MODEL, PERFECT = "model", "perfect network"
RECOVERY_RUNS = 8
MAX_SAMPLES = 10**8  # episodes × steps, each of which is kept for the tail cost
MAX_EPISODES = 1024
_ROUNDING = 1e-9  # by which one policy may differ from itself in another library

logger = logging.getLogger(__name__)


class Exported(Protocol):
    """A model in memory, as `train` returns it."""

    @property
    def data(self) -> bytes: ...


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
            "perfect_network_cost": ideal(self.scenario.plant).cost,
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
        from dira_trainer.report.page import render  # matplotlib is slow to import

        write_atomically(path, render(self).encode())


def evaluate(
    scenario: Scenario | StrPath,
    model: Exported | StrPath,
    *,
    episodes: int = 32,
    steps: int = 1000,
    warm_up: int = 200,
    seed: int = 0,
) -> Evaluation:
    """Run a model through `Controller`, and each baseline, on the same noise and fades.

    Raises `ValueError` if the model was made for other states, actuators or channels.
    """
    _check_sizes(episodes, steps, warm_up, seed)
    data, source = _model_bytes(model)
    info = Controller(data, source).info
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if difference := info.layout.mismatch(case.layout):
        raise InputError(
            f"{source} does not fit the scenario {case.name!r}: {difference}; "
            "train a model on this scenario"
        )
    notes = [
        f"The model was made for {key} = {ours:g}, and the scenario has {theirs:g}."
        for key in ("period", "hold_steps", "delay")
        if (ours := getattr(info.layout, key)) != (theirs := getattr(case.layout, key))
    ]
    if case.plant.limited:
        notes.append("Every method keeps to the input limits. A ratio of 1 is a loop without them.")
    methods: dict[str, Callable[[], tuple[Scenario, Policy]]] = {
        MODEL: lambda: (case, ModelPolicy(data, source)),
        PERFECT: lambda: baselines.perfect_network(case.plant),
        "untrained look-ahead": lambda: (case, _untrained(case, seed)),
        "greedy": lambda: (case, baselines.greedy(case)),
        "round robin": lambda: (case, baselines.round_robin(case)),
        "Random Agent": lambda: (case, baselines.random_agent(case, seed)),
        "uniform random": lambda: (case, baselines.uniform_random(case, seed)),
    }
    results: dict[str, Result] = {}
    for k, (name, build) in enumerate(methods.items(), start=1):
        logger.info("running %d of %d: %s", k, len(methods), name)
        try:
            world, policy = build()
        except RunError as error:
            notes.append(f"The {name} could not be built: {error}")
            continue
        score = scoring.score(
            world, policy, episodes=episodes, steps=steps, warm_up=warm_up, seed=seed
        )
        lost = scoring.unrecovered(world, policy, episodes=RECOVERY_RUNS, seed=seed)
        reference = results[MODEL].score if results else score
        results[name] = Result(name, score, lost, scoring.compare(score, reference))
    return Evaluation(case, info, results, episodes, steps, warm_up, seed, tuple(notes))


class ModelPolicy:
    """A model file as a `Policy`: one `Controller`, with a memory for each episode."""

    def __init__(self, data: bytes, source: str = "the model") -> None:
        self._controller = Controller(data, source)
        self._memories: list[bytes] = []

    def reset(self, episodes: int) -> None:
        self._controller.reset()
        self._memories = [self._controller._snapshot()] * episodes

    def step(self, states: Floats) -> tuple[Ints, Floats]:
        controller, layout = self._controller, self._controller.info.layout
        schedule = np.full((len(states), len(layout.channels)), IDLE)
        control = np.full((len(states), len(layout.trim)), np.nan)
        for k, state in enumerate(states):
            controller._restore(self._memories[k])
            # If the control overflows, the NaN that is left makes the episode count as diverged.
            with suppress(InputError):
                decision = controller.step(state)
                schedule[k], control[k] = decision.schedule, decision.control
            self._memories[k] = controller._snapshot()
        return schedule, control


def _untrained(scenario: Scenario, seed: int) -> Policy:
    from dira_trainer.structured import untrained  # needs torch, which nothing else here does

    return untrained(scenario, seed)


def _model_bytes(model: Exported | StrPath) -> tuple[bytes, str]:
    if hasattr(model, "data"):
        return model.data, "the model"
    return read_bounded(model, model_file.MAX_MODEL_BYTES), str(model)


def _check_sizes(episodes: int, steps: int, warm_up: int, seed: int) -> None:
    least = {"episodes": (episodes, 2), "steps": (steps, 1), "warm_up": (warm_up, 0)}
    for name, (value, low) in (least | {"seed": (seed, 0)}).items():
        if not isinstance(value, int | np.integer) or value < low:
            raise InputError(f"{name} must be a whole number, {low} or more, not {value!r}")
    if episodes > MAX_EPISODES or episodes * steps > MAX_SAMPLES:
        raise InputError(
            f"{episodes} episodes of {steps} steps are too many: the limits are "
            f"{MAX_EPISODES} episodes and {MAX_SAMPLES:,} steps in all"
        )


def _figures(result: Result) -> dict[str, Any]:
    keys = ("ratio", "standard_error", "interval", "mean_cost", "tail_cost", "diverged")
    return {key: getattr(result.score, key) for key in keys} | {"unrecovered": result.unrecovered}
