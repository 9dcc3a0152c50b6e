"""A whole run of Algorithm 1: progress, checkpoints, the choice of a policy, and its export."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dira_plant import Channel, Scenario
from dira_protocol import InputError, RunError
from dira_trainer.channels.probing import measured
from dira_trainer.export.model import Model, export
from dira_trainer.paper.agent import Agent, AgentStep
from dira_trainer.paper.algorithm1 import Algorithm1
from dira_trainer.paper.settings import PaperSettings
from dira_trainer.simulation.scoring import score, unrecovered
from dira_trainer.stabilisability.proofs import refuse_hopeless
from dira_trainer.training.checkpoint import Checkpoint, fingerprint
from dira_trainer.training.progress import bar

METHOD = "paper"
_SCORE_EVERY = 5  # epochs between the candidates for `keep_best`
_CHOICE, _VERDICT = 3, 4  # streams of draws, after those of Algorithm 1

log = logging.getLogger(__name__)


class UnsupportedError(InputError):
    """The plant has a feature that the paper does not."""


class UnstableError(RunError):
    """No stabilising policy came of a run. Its learning curve is still a result."""

    def __init__(self, message: str, curve: list[dict[str, Any]]) -> None:
        super().__init__(message)
        self.curve = curve


def run(
    scenario: Scenario, seed: int, settings: PaperSettings, path: Path | None, progress: bool
) -> Model:
    plant = scenario.plant
    lacking = {
        'on_loss = "hold"': plant.hold_steps,
        'on_loss = "plan"': plant.plan_steps > 1,
        "a delay": plant.delay,
        "wireless sensors": plant.wireless,
        "keep_min or keep_max": np.isfinite(plant.kept).any(),
        "input_rate": plant.input_rate is not None,
        "a cost for each packet": plant.packet_cost,
        "outputs, references or loads": plant.estimated,
        "variants": plant.variants,
    }
    for feature in filter(lacking.get, lacking):
        raise UnsupportedError(
            f"{scenario.name}: the paper's method has no design for {feature}; "
            "use the default method, structured"
        )
    settings = settings.sized(plant.actuators)
    identity = {"scenario": fingerprint(scenario), "method": METHOD, "seed": seed}
    checkpoint = Checkpoint(path, identity | {"settings": asdict(settings)})
    record: dict[str, Any] = {"curve": [], "best_epoch": None, "best_ratio": math.inf}
    with _lean_torch():
        try:
            algorithm = Algorithm1(scenario, seed, settings)
            agent = _learn(algorithm, scenario, seed, settings, checkpoint, record, progress)
            verdict = _verdict(scenario, agent, seed)
            refuse_hopeless(measured(scenario, (seed, _CHOICE, 9)))
        except RunError as error:
            raise UnstableError(
                f"{scenario.name}: no stabilising policy was learned: {error}; "
                "try the default method, structured, or see what dira check says",
                record["curve"],
            ) from None
        training = verdict | {
            "seed": seed,
            "settings": asdict(settings),
            "curve": record["curve"],
            "chosen": f"epoch {record['best_epoch']}",
            "refreshes_without_solution": int(algorithm.k_infinity.tensors["refused"]),
            "channels": [Channel.memoryless(1 - p).table for p in agent.delivery.tolist()],
        }
        return export(AgentStep(agent), scenario, METHOD, training, reference=agent)


def _learn(
    algorithm: Algorithm1,
    scenario: Scenario,
    seed: int,
    settings: PaperSettings,
    checkpoint: Checkpoint,
    record: dict[str, Any],
    progress: bool,
) -> Agent:
    """Run the epochs that are left, keeping `record` up to date, and return the chosen policy."""
    live = algorithm.tensors
    policy = {name: live[name] for name in ("theta", "K", "sent", "acknowledged")}
    best = {name: value.clone() for name, value in policy.items()}
    kept = live | {f"best_{name}": value for name, value in best.items()}
    if saved := checkpoint.load():
        record.update(saved[0])
        _copy({name: torch.from_numpy(array) for name, array in saved[1].items()}, kept)
        algorithm.skip(len(record["curve"]))
        log.info("resuming after epoch %d, from %s", len(record["curve"]), checkpoint.path)

    done, last = len(record["curve"]), settings.epochs
    with bar("training", "epoch", last, done, progress) as meter:
        for epoch in range(done + 1, last + 1):
            cost = algorithm.run_epoch(epoch - 1)
            point = {"step": epoch * settings.steps, "ratio": cost if cost < math.inf else None}
            record["curve"].append(point)
            if epoch == last or (settings.keep_best and epoch % _SCORE_EVERY == 0):
                draws = (seed, _CHOICE, 1)
                ratio = score(
                    scenario, algorithm.agent(), episodes=16, steps=250, warm_up=50, seed=draws
                ).ratio
                if ratio <= record["best_ratio"]:
                    record.update(best_epoch=epoch, best_ratio=ratio)
                    _copy(policy, best)
            checkpoint.save(record, {name: value.numpy() for name, value in kept.items()})
            meter.set_postfix_str(f"cost {cost:.3f} × perfect", refresh=False)
            meter.update()
    _copy(best, policy)
    return algorithm.agent()


def _verdict(scenario: Scenario, agent: Agent, seed: int) -> dict[str, float]:
    """The policy's score on fresh draws, unless it fails to stabilise."""
    result = score(scenario, agent, seed=(seed, _VERDICT, 1))
    if result.diverged:
        raise RunError(f"{result.diverged} of {len(result.ratios)} test episodes diverged")
    if stuck := unrecovered(scenario, agent, seed=(seed, _VERDICT, 2)):
        raise RunError(f"{stuck} test runs from far off the operating point did not settle")
    return {"ratio": result.ratio, "standard_error": result.standard_error}


def _copy(sources: dict[str, Tensor], targets: dict[str, Tensor]) -> None:
    for name, target in targets.items():
        target.copy_(sources[name])


@contextmanager
def _lean_torch() -> Iterator[None]:
    """Flush denormals: Adam's moments for idle units decay into them, and are slow there."""
    torch.set_flush_denormal(True)
    try:
        # Without its stabilisers a run may overflow. That is found, and reported once.
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    finally:
        torch.set_flush_denormal(False)
