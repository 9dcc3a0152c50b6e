"""The verdict, and the advice that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dira_plant import Scenario, load_scenario
from dira_plant.plant import NOMINAL
from dira_plant.simulator import Policy
from dira_protocol import model_file
from dira_protocol.arrays import Bools, Floats
from dira_protocol.files import StrPath
from dira_protocol.layout import READINGS
from dira_trainer.simulation import baselines
from dira_trainer.simulation.random_agent import random_agent_rates
from dira_trainer.simulation.scoring import score
from dira_trainer.simulation.tracking_cost import hold_advice
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.certificate import Certificate
from dira_trainer.stabilisability.fewest import fewest_channels
from dira_trainer.stabilisability.finding import Finding, Verdict, disprove_any, judge
from dira_trainer.stabilisability.model_check import ModelCheck, check_model
from dira_trainer.stabilisability.proofs import Proof
from dira_trainer.stabilisability.search import BUDGET, Search

if TYPE_CHECKING:
    from dira_trainer.export.model import Model

_EPISODES, _STEPS = 16, 500


@dataclass(frozen=True)
class Trial:
    """What a baseline did in a short simulation. It proves nothing."""

    scheduler: str
    ratio: float  # its cost over the perfect network's; infinite if an episode diverged
    diverged: int
    episodes: int


@dataclass(frozen=True)
class PlantVerdict:
    """For the plant or one variant alone, with a controller of its own if need be."""

    name: str
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Check:
    """The actuator, the counts of channels, Lemma 1 and the simulation are the nominal plant's."""

    verdict: Verdict
    reason: str  # the certificate or the proof, in words
    schedule: list[list[int]] | None  # the certified one: a row for each step of its period
    limiting_actuator: str | None  # it needs the largest share of the network, if any needs one
    fewest_channels: int | None  # an estimate, for commands alone; None if no number would do
    fewest_certified: int | None  # the fewest for which a certificate was found
    lemma_1: float  # ρ(ΓA) of the paper, a figure that decides nothing
    simulation: tuple[Trial, ...]  # only if the verdict is unknown
    assumptions: tuple[str, ...]
    plants: tuple[PlantVerdict, ...] = ()  # only if there are variants; the nominal one first
    model: ModelCheck | None = None  # if one was given
    certificate: Certificate | None = field(default=None, compare=False)  # of the verdict


def check(scenario: Scenario | StrPath, model: "Model | StrPath | None" = None) -> Check:
    """Whether one controller can keep the plant and its variants mean-square stable.

    That is from any start, and with no limits on the inputs or their rates. "stabilisable" has a
    verified certificate and "unstabilisable" a proof. All else is "unknown". With a `model`, it
    also asks whether that file does so.
    """
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    plant, channels = case.plant, [fading.reduced(channel) for channel in case.channels]
    deployed = None
    if model is not None and hasattr(model, "data"):
        deployed = check_model(case, model.data)
    elif model is not None:
        deployed = check_model(case, model_file.read(model), str(model))
    found = judge(plant, channels, BUDGET)
    if not found.certificate and deployed and deployed.certificate:
        found = Finding("stabilisable", "The model is certified.", None, deployed.certificate)
    alone = dict.fromkeys(plant.with_variants, found)
    if plant.variants and not found.certificate:
        for name, each in plant.with_variants.items():
            alone[name] = judge(replace(each, variants=()), channels, BUDGET / 2 / len(alone))
    own, certificate = alone[NOMINAL], found.certificate
    result = Check(
        verdict=found.verdict,
        reason=found.reason,
        schedule=None,
        limiting_actuator=None,
        fewest_channels=0,
        fewest_certified=0,
        lemma_1=_lemma_1(case),
        simulation=_simulate(case) if found.verdict == "unknown" else (),
        assumptions=_assumptions(case),
        plants=tuple(
            PlantVerdict(k, v.verdict, v.reason) for k, v in alone.items() if plant.variants
        ),
        model=deployed,
        certificate=certificate,
    )
    if certificate and certificate.channels:
        result = replace(result, schedule=certificate.compensator.schedule.tolist())
    wired = replace(plant.wired, variants=())
    if (search := Search(wired)).unaided(channels):
        return result
    blamed = own.proof.actuators if own.proof else np.ones(plant.actuators, dtype=bool)
    limiting = _limiting(search.need, fading.capacity(channels, wired), blamed)
    commanding = [channel for channel in channels if channel.carries != READINGS]
    known = len(own.certificate.channels) if own.certificate and not plant.wireless else None
    fewest, certified = fewest_channels(wired, search, commanding, known)
    return replace(
        result,
        limiting_actuator=plant.actuator_names[limiting] if blamed.any() else None,
        fewest_channels=fewest,
        fewest_certified=None if plant.wireless else certified,
    )


def disprove_scenario(scenario: Scenario) -> Proof | None:
    """The part of `check` that can find a scenario hopeless, which is quick."""
    return disprove_any(scenario.plant, [fading.reduced(each) for each in scenario.channels])


def _assumptions(scenario: Scenario) -> tuple[str, ...]:
    notes = ["A verdict is about mean-square stability, and ignores input limits."]
    if scenario.plant.limited:
        notes.append("This plant has limits, so a large enough disturbance may still defeat it.")
    if scenario.plant.input_rate is not None:
        notes.append(
            "It also ignores input_rate. A slow actuator may lose an unstable plant that a quick "
            "one would hold: dira evaluate simulates the ramp."
        )
    if np.isfinite(scenario.plant.kept).any():
        notes.append("It does not say that keep_min and keep_max can be kept: see dira evaluate.")
    if scenario.plant.disturbed:
        notes.append(
            "Stable means bounded. It does not say that references are met or loads rejected, nor "
            "that the limits leave room for that: dira evaluate measures the steady error."
        )
    notes += hold_advice(scenario)
    if logs := [channel.name for channel in scenario.channels if channel.replay is not None]:
        names = ", ".join(logs[:6]) + (", …" if logs[6:] else "")
        notes.append(
            f"A packet log is no Markov chain. For {names} the verdict rests on the chain that "
            "dira fit gives, and on links that fade independently."
        )
    return tuple(notes)


def _limiting(need: Floats, capacity: Floats, among: Bools) -> int:
    """The actuator whose need is the largest share of what all the channels could do for it."""
    load = np.where(need > 1e-6 * need.max(), need, 0.0) / (capacity.sum(axis=0) + 1e-12)
    return int(np.where(among, load, -1.0).argmax())


def _lemma_1(scenario: Scenario) -> float:
    """`ρ(ΓA)` under uniformly random scheduling, with `Γ = diag √(1 − q)`.

    The paper has a subsystem for each actuator. Here a state takes the q of the actuator that
    moves it most within two steps.
    """
    plant, N = scenario.plant, scenario.plant.actuators
    rates = random_agent_rates(np.full(N, 1 / N), scenario.mean_delivery)
    effect = (plant.B**2 + (plant.A @ plant.B) ** 2) / np.diag(plant.perfect_network.H)
    gamma = np.sqrt(1 - rates[plant.owner[effect.argmax(axis=1)]])
    return float(np.abs(np.linalg.eigvals(gamma[:, None] * plant.A)).max())


def _simulate(scenario: Scenario) -> tuple[Trial, ...]:
    trials = []
    wired = {"greedy": baselines.greedy, "round robin": baselines.round_robin}
    polling: dict[str, Callable[[Scenario], Policy]] = {"superframe": baselines.superframe}
    for name, build in (polling if scenario.plant.wireless else wired).items():
        result = score(scenario, build(scenario), episodes=_EPISODES, steps=_STEPS, warm_up=100)
        trials.append(Trial(name, result.ratio, result.diverged, _EPISODES))
    return tuple(trials)
