"""The default method from start to end: ACKs, channels, K∞, learning, the choice, the file."""

import logging
import math
from dataclasses import asdict
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dira_emulator import Channel, Scenario
from dira_emulator.simulator import Policy
from dira_protocol import RunError
from dira_trainer.checkpoint import Checkpoint, fingerprint
from dira_trainer.export import Model, export
from dira_trainer.measured import measured, refuse_hopeless
from dira_trainer.progress import bar
from dira_trainer.scoring import score
from dira_trainer.step import Stepper
from dira_trainer.structured import stored
from dira_trainer.structured.candidates import assess, best
from dira_trainer.structured.learning import Learner
from dira_trainer.structured.policy import Observer
from dira_trainer.structured.rollout import Episodes, batch_size, step_work
from dira_trainer.structured.settings import StructuredSettings
from dira_trainer.structured.stakes import find_prior
from dira_trainer.structured.weights import Family, Weights
from dira_trainer.structured.world import World

logger = logging.getLogger(__name__)

_ROUNDS = 8  # of learning; each starts new episodes, and ends with a checkpoint
_SETTLE = 50  # steps from rest before anything is learned or measured


class _Draws(IntEnum):
    """Each use of chance has its own stream, apart from those of `evaluate` and `emulate`."""

    PROBE = 1
    PRIOR = 2
    WEIGHTS = 3
    LEARNING = 4
    CURVE = 5
    CHOICE = 6


def train_structured(
    scenario: Scenario,
    seed: int,
    settings: StructuredSettings,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> Model:
    identity = {"scenario": fingerprint(scenario), "method": "structured", "seed": seed}
    store = Checkpoint(checkpoint, identity | {"settings": asdict(settings)})
    store.load()  # another run's file is refused before any work
    fitted = measured(scenario, (seed, _Draws.PROBE), settings.packets)
    return learn(fitted, seed, settings, None, store, progress)


def untrained(scenario: Scenario, seed: int = 0) -> Policy:
    """The look-ahead that training starts from."""
    fitted = measured(scenario, (seed, _Draws.PROBE))
    return Stepper(_family(fitted, seed, StructuredSettings()).policy({}))


def learn(
    fitted: Scenario,
    seed: int,
    settings: StructuredSettings,
    start: Weights | None = None,
    store: Checkpoint | None = None,
    progress: bool = False,
) -> Model:
    """Train on channels that were fitted from ACKs, going on from the weights `start` if given."""
    refuse_hopeless(fitted)
    family = _family(fitted, seed, settings)
    weights = family.initial((seed, _Draws.WEIGHTS))
    weights |= {name: value for name, value in (start or {}).items() if name in weights}
    curve, weights = _descend(fitted, family, weights, seed, settings, store, progress)

    options: dict[str, Weights] = {"untrained look-ahead": {}}
    if settings.steps:
        options["learned gain"] = {k: v for k, v in weights.items() if k.startswith("gain")}
        options["learned gain and Q-network"] = weights
    if progress:
        logger.info("scoring the candidates on fresh draws")
    episodes, draws = 2 * batch_size(fitted, family.prior.exact), (seed, _Draws.CHOICE)
    candidates = [
        assess(name, Stepper(family.policy(option)), fitted, episodes, draws)
        for name, option in options.items()
    ]
    chosen = best(candidates)
    if chosen.score.diverged:
        raise RunError(
            f"no stabilising policy: the best candidate diverged in {chosen.score.diverged} of "
            f"{episodes} runs, so no model was written; see what dira check says"
        )
    if chosen.unrecovered:
        logger.warning("from far off the operating point, some runs did not settle")
    training = {
        "seed": seed,
        "settings": asdict(settings),
        "saving": "exact" if family.prior.exact else "own",
        "rates": family.prior.rates.tolist(),
        "channels": [_table(channel) for channel in fitted.channels],
        "curve": curve,
        "candidates": [candidate.record() for candidate in candidates],
        "chosen": chosen.name,
        "ratio": chosen.score.ratio,
    }
    final = options[chosen.name]
    return export(family.policy(final), fitted, "structured", training, metadata=stored.pack(final))


def _family(fitted: Scenario, seed: int, settings: StructuredSettings) -> Family:
    observer = Observer(fitted.plant, fitted.channels, settings.tracking)
    return Family(find_prior(fitted, observer, settings, (seed, _Draws.PRIOR)), observer)


def _descend(
    fitted: Scenario,
    family: Family,
    weights: Weights,
    seed: int,
    settings: StructuredSettings,
    store: Checkpoint | None,
    progress: bool,
) -> tuple[list[dict[str, Any]], Weights]:
    """The learning curve and the last weights."""
    learner = Learner(family, weights, step_work(fitted, family.prior.exact))
    world, count = World(fitted.plant, fitted.channels), batch_size(fitted, family.prior.exact)
    updates = math.ceil(settings.steps / learner.horizon / _ROUNDS)  # in each round
    rounds = _ROUNDS if updates else 0

    def point(done: int) -> dict[str, Any]:
        policy, draws = Stepper(family.policy(learner.weights)), (seed, _Draws.CURVE)
        result = score(fitted, policy, episodes=count, steps=150, warm_up=_SETTLE, seed=draws)
        return {"step": done * updates * learner.horizon, "ratio": result.ratio}

    if saved := store and store.load():
        curve = saved[0]["curve"]
        learner.restore(saved[1])
        logger.info("resuming after round %d of %d", len(curve) - 1, rounds)
    else:
        curve = [point(0)]
    first = len(curve) - 1
    with bar(
        "learning", "update", rounds * updates, first * updates, progress and rounds > 0
    ) as meter:
        for k in range(first, rounds):
            draws = (seed, _Draws.LEARNING, k + 1)
            episodes = Episodes(world, family.observer.blank_memory(count), draws)
            rng = np.random.default_rng((*draws, 1))
            with torch.no_grad():
                episodes.run(family.policy(learner.weights), _SETTLE)
            for update in range(updates):
                learner.update(episodes, rng, (k + update / updates) / rounds)
                meter.update()
            curve.append(point(k + 1))
            meter.set_postfix_str(f"ratio {curve[-1]['ratio']:.4f}", refresh=False)
            if store:
                store.save({"curve": curve}, learner.state())
    return curve, learner.weights


def _table(channel: Channel) -> dict[str, Any]:
    reach = None if channel.reach is None else channel.reach.tolist()
    return {
        "transition": channel.transition.tolist(),
        "loss": channel.loss.tolist(),
        "reach": reach,
    }
