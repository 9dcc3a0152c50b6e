"""One run of a benchmark. It needs nothing but its job, so it may be done on another host."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dira_plant import Scenario
from dira_plant.simulator import Policy
from dira_protocol import RunError
from dira_trainer.methods import train
from dira_trainer.paper.run import UnstableError, UnsupportedError
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import quickest
from dira_trainer.simulation.scoring import estimate, score, unrecovered
from dira_trainer.training.checkpoint import fingerprint
from dira_trainer.training.threads import one_thread

PERFECT, RANDOM_AGENT, SUPERFRAME = "perfect-network", "random-agent", "superframe"
# Each method that learns, as a method of `train` and the settings that it fixes.
LEARNERS: dict[str, tuple[str, dict[str, object]]] = {
    "structured": ("structured", {}),
    "paper": ("paper", {}),
    "paper-fixed-k": ("paper", {"adaptive_k": False}),
}
METHODS = (PERFECT, *LEARNERS, RANDOM_AGENT, SUPERFRAME)
_EPISODES, _STEPS = 32, 1000  # as `dira evaluate` has by default


@dataclass(frozen=True)
class Result:
    """What came of a run. A figure that is not finite is None."""

    scenario: str
    fingerprint: str
    method: str
    seed: int
    settings: dict[str, Any]  # the changes to the method's defaults
    cpu_seconds: float = 0.0  # of training, since its last resume
    failure: str | None = None  # why there was no policy to score
    ratio: float | None = None  # with the packets' cost, if they have one
    standard_error: float | None = None
    mean_cost: float | None = None
    diverged: int = 0  # episodes
    unrecovered: int = 0  # runs from far off
    curve: list[dict[str, Any]] = field(default_factory=list)

    @property
    def stable(self) -> bool:
        return self.ratio is not None and not self.unrecovered


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    method: str
    seed: int = 0
    settings: Mapping[str, object] = field(default_factory=dict)

    @cached_property
    def blank(self) -> Result:
        """Its result, with nothing measured yet."""
        name, settings = self.scenario.name, dict(self.settings)
        return Result(name, fingerprint(self.scenario), self.method, self.seed, settings)


def perform(job: Job, checkpoint: Path | None) -> tuple[Result, bytes | None]:
    """Train and score. Returns the result, and the model's file if there is one."""
    tqdm.set_lock(threading.RLock())  # its own lock is a semaphore, which a stopped worker leaks
    scenario, model, measured = job.scenario, None, dict[str, Any]()
    policy: Policy | None = None
    if job.method == PERFECT:
        scenario, policy = baselines.perfect_network(scenario.plant)
    elif job.method == RANDOM_AGENT:
        policy = baselines.random_agent(scenario)
    elif job.method == SUPERFRAME:
        policy = baselines.superframe(scenario)
    else:
        (method, fixed), started = LEARNERS[job.method], time.process_time()
        settings = {**job.settings, **fixed}
        try:
            model = train(scenario, method, job.seed, settings=settings, checkpoint=checkpoint)
            policy = quickest(model.data, _EPISODES * _STEPS)
            measured["curve"] = model.info.training.get("curve", [])
        except (RunError, UnsupportedError) as error:
            measured["failure"] = str(error)
            measured["curve"] = error.curve if isinstance(error, UnstableError) else []
        measured["cpu_seconds"] = time.process_time() - started
    if policy is not None:
        measured |= _measure(scenario, policy)
    return Result(**asdict(job.blank) | measured), None if model is None else model.data


def _measure(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """On the draws of `dira evaluate`, which are the same for every method and seed."""
    with one_thread():
        scored = score(scenario, policy, episodes=_EPISODES, steps=_STEPS)
        lost = unrecovered(scenario, policy)
    ratio = estimate(scored.priced_ratios)
    figures = {
        "ratio": ratio.mean,
        "standard_error": ratio.standard_error,
        "mean_cost": scored.mean_cost,
    }
    finite = {name: value for name, value in figures.items() if math.isfinite(value)}
    return finite | {"diverged": scored.diverged, "unrecovered": lost}
