"""The default method from start to end: ACKs, channels, K∞, learning, the choice, the file."""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dira_plant import Channel, Plant, Scenario
from dira_plant.plant import NOMINAL
from dira_plant.simulator import Policy
from dira_protocol import RunError
from dira_trainer.channels.probing import measured
from dira_trainer.export.model import Model, export
from dira_trainer.export.step import StepPolicy
from dira_trainer.stabilisability.guard import Guard
from dira_trainer.stabilisability.proofs import refuse_hopeless
from dira_trainer.step.guard.policy import GuardedPolicy
from dira_trainer.step.policy import Derived, StructuredPolicy
from dira_trainer.structured import stored
from dira_trainer.structured.candidates import BRIEF, Candidate, assess, best
from dira_trainer.structured.k_infinity import find_prior
from dira_trainer.structured.learning import TWINS, Learner
from dira_trainer.structured.rollout import Episodes, batch_size, step_work
from dira_trainer.structured.settings import StructuredSettings
from dira_trainer.structured.weights import PolicyFamily, Weights
from dira_trainer.training.checkpoint import Checkpoint, fingerprint
from dira_trainer.training.progress import Stages, bar

logger = logging.getLogger(__name__)

_ROUNDS = 8  # of learning; each starts new episodes, and ends with a checkpoint
_SETTLE = 50  # steps from rest before anything is learned or measured


class Draws(IntEnum):
    """Each use of chance has its own stream, apart from those of `evaluate` and `emulate`."""

    PROBE = 1
    PRIOR = 2
    WEIGHTS = 3
    LEARNING = 4
    CURVE = 5
    CHOICE = 6
    GUARD = 7


def train_structured(
    scenario: Scenario,
    seed: int,
    settings: StructuredSettings,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> Model:
    identity = {"scenario": fingerprint(scenario), "method": "structured", "seed": seed}
    learning = {key: value for key, value in asdict(settings).items() if key != "guard"}
    store = Checkpoint(checkpoint, identity | {"settings": learning})
    store.load()  # another run's file is refused before any work
    Stages(progress)("fitting the channels from their ACKs")
    fitted = measured(scenario, (seed, Draws.PROBE), settings.packets)
    return Run(fitted, seed, settings, store, progress).model()


def untrained(scenario: Scenario, seed: int = 0) -> Policy:
    """The look-ahead that training starts from."""
    fitted = measured(scenario, (seed, Draws.PROBE))
    return StepPolicy(Run(fitted, seed, StructuredSettings()).family.policy({}))


@dataclass(frozen=True)
class Run:
    """Training on channels that were fitted from ACKs."""

    fitted: Scenario
    seed: int
    settings: StructuredSettings
    store: Checkpoint | None = None
    progress: bool = False
    start: Weights = field(default_factory=dict)  # to go on from, in live learning

    @cached_property
    def family(self) -> PolicyFamily:
        derived = Derived(self.fitted.plant, self.fitted.channels, self.settings.tracking)
        prior = find_prior(
            self.fitted, derived, self.settings, (self.seed, Draws.PRIOR), self._report
        )
        return PolicyFamily(prior, derived)

    @cached_property
    def guard(self) -> Guard | None:
        if not self.settings.guard:
            return None
        self._report("certifying a fallback")
        return Guard.design(self.fitted, (self.seed, Draws.GUARD))

    def _deployed(self, weights: Weights) -> StructuredPolicy | GuardedPolicy:
        policy = self.family.policy(weights)
        return GuardedPolicy(policy, self.guard) if self.guard else policy

    @cached_property
    def _report(self) -> Callable[[str], None]:
        return Stages(self.progress)

    def model(self) -> Model:
        """Learn, and export the best candidate."""
        fitted = self.fitted
        # The fit's pseudo-count gives a chance even to a channel that never delivered a packet.
        silent = 1 / self.settings.packets
        heard = [c if c.delivery > silent else Channel.memoryless(1.0) for c in fitted.channels]
        refuse_hopeless(replace(fitted, channels=tuple(heard)))
        guard, family, (curve, options) = self.guard, self.family, self.learned
        chosen, candidates = self.choose(options)
        for name, diverged in chosen.diverged.items():
            if diverged:
                where = f" on the variant {name!r}" * (name != NOMINAL)
                raise RunError(
                    f"no stabilising policy: the best candidate diverged in {diverged} of "
                    f"{len(chosen.merit)} runs{where}, so no model was written; "
                    + _advice(fitted.plant, name)
                )
        if chosen.unrecovered:
            logger.warning("from far off the operating point, some runs did not settle")
        training = {
            "seed": self.seed,
            "settings": asdict(self.settings),
            "saving": "exact" if family.prior.exact else "own",
            "rates": family.prior.rates.tolist(),
            "channels": [channel.table for channel in fitted.channels],
            "curve": curve,
            "candidates": [candidate.record() for candidate in candidates],
            "chosen": chosen.name,
            "ratio": chosen.ratio,
            "variants": chosen.record()["variants"],
        }
        if family.derived.rivals:
            training["balance"] = family.prior.balance.tolist()
        if fitted.plant.plan_steps > 1:
            training["plans"] = "forecast" if family.prior.forecasts else "repeated"
        self._report("exporting")
        weights = options[chosen.name]
        metadata = stored.pack(weights) | (guard.pack() if guard else {})
        return export(self._deployed(weights), fitted, "structured", training, metadata=metadata)

    def choose(self, options: dict[str, Weights]) -> tuple[Candidate, list[Candidate]]:
        self._report("scoring the candidates on fresh draws")
        episodes = (3 if self.fitted.plant.variants else 2) * batch_size(
            self.fitted, self.family.prior.exact
        )
        policies = {name: self._deployed(weights) for name, weights in options.items()}
        draws = (self.seed, Draws.CHOICE)
        candidates = [assess(k, v, self.fitted, episodes, draws) for k, v in policies.items()]
        return best(candidates), candidates

    @cached_property
    def learned(self) -> tuple[list[dict[str, Any]], dict[str, Weights]]:
        """The learning curve, and each candidate's weights by name."""
        fitted, family, seed, exact = self.fitted, self.family, self.seed, self.family.prior.exact
        weights = family.initial((seed, Draws.WEIGHTS))
        weights |= {name: value for name, value in self.start.items() if name in weights}
        learner, count = (
            Learner(family, weights, step_work(fitted, exact)),
            batch_size(fitted, exact),
        )
        # With wireless sensors a step takes longer, and the trials have taken their share.
        steps = self.settings.steps / (2 if fitted.plant.wireless else 1)
        updates = math.ceil(steps / learner.horizon / _ROUNDS)  # in each round
        rounds = _ROUNDS if updates else 0

        def point(done: int) -> dict[str, Any]:
            policy, draws = family.policy(learner.weights), (seed, Draws.CURVE)
            result = assess("", policy, fitted, count, draws, BRIEF)
            return {"step": done * updates * learner.horizon, "ratio": result.ratio}

        if saved := self.store and self.store.load():
            curve = saved[0]["curve"]
            learner.restore(saved[1])
            logger.info("resuming after round %d of %d", len(curve) - 1, rounds)
        else:
            curve = [point(0)]
        first, shown = len(curve) - 1, self.progress and rounds > 0
        with bar("learning", "update", rounds * updates, first * updates, shown) as meter:
            for k in range(first, rounds):
                draws = (seed, Draws.LEARNING, k + 1)
                episodes = Episodes(fitted, family.derived.blank_memory(count), draws, TWINS)
                rng = np.random.default_rng((*draws, 1))
                with torch.no_grad():
                    episodes.run(family.policy(learner.weights), _SETTLE)
                for update in range(updates):
                    learner.update(episodes, rng, (k + update / updates) / rounds)
                    meter.update()
                curve.append(point(k + 1))
                meter.set_postfix_str(f"ratio {curve[-1]['ratio']:.4f}", refresh=False)
                if self.store:
                    self.store.save({"curve": curve}, learner.state())
        gain = {name: value for name, value in learner.weights.items() if name.startswith("gain")}
        learned = {"learned gain": gain, "learned gain and Q-network": learner.weights}
        return curve, {"untrained look-ahead": {}} | (learned if rounds else {})


def _advice(plant: Plant, diverged_on: str) -> str:
    mends = ["more or better channels"]
    mends += ["wider input limits"] * plant.limited + ["smaller loads"] * (plant.loads is not None)
    mends += ["a variant nearer the plant"] * (diverged_on != NOMINAL)
    return f"try dira check, and if that finds no fault, {' or '.join(mends)}"
