"""The verdict, and the advice that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dira_plant import Channel, Scenario, load_scenario
from dira_plant.simulator import Policy
from dira_protocol.arrays import Bools, Floats
from dira_protocol.files import StrPath
from dira_protocol.layout import READINGS
from dira_trainer.channels.fit import fit_log
from dira_trainer.simulation import baselines
from dira_trainer.simulation.random_agent import random_agent_rates
from dira_trainer.simulation.scoring import score
from dira_trainer.simulation.tracking_cost import hold_advice
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.fewest import fewest_channels
from dira_trainer.stabilisability.finding import Finding, Verdict, judge
from dira_trainer.stabilisability.observer import state_is_recoverable
from dira_trainer.stabilisability.proofs import Proof, disprove, unstable_parts

NOMINAL = "nominal"
_BUDGET = 2.4e11  # floating-point operations: a few seconds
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
    """For the plant or one variant alone, with a controller of its own."""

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


def check(scenario: Scenario | StrPath) -> Check:
    """Whether one controller can keep the plant and its variants mean-square stable.

    That is from any start, and with no limits on the inputs or their rates. "stabilisable" has a
    verified certificate and "unstabilisable" a proof. All else is "unknown".
    """
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    plant, channels = case.plant, [fading.reduced(_as_chain(c)) for c in case.channels]
    own = judge(plant, channels, _BUDGET)
    variants = {
        name: judge(variant, channels, _BUDGET / len(plant.variants))
        for name, variant in plant.varied.items()
    }
    verdict, reason = _together(own, variants)
    each = [(NOMINAL, own), *variants.items()] if variants else []
    result = Check(
        verdict=verdict,
        reason=reason,
        schedule=None,
        limiting_actuator=None,
        fewest_channels=0,
        fewest_certified=0,
        lemma_1=_lemma_1(case),
        simulation=_simulate(case) if verdict == "unknown" else (),
        assumptions=_assumptions(case),
        plants=tuple(PlantVerdict(name, v.verdict, v.reason) for name, v in each),
    )
    if own.unaided:
        return result
    if own.certificate and verdict == "stabilisable":
        result = replace(result, schedule=own.certificate.schedule.tolist())
    blamed = own.proof.actuators if own.proof else np.ones(plant.actuators, dtype=bool)
    limiting = _limiting(own.search.need, fading.capacity(channels, plant.actuators), blamed)
    commanding = [channel for channel in channels if channel.carries != READINGS]
    fewest, certified = fewest_channels(
        plant.wired, unstable_parts(plant), own.search, commanding, own.certificate
    )
    certain = state_is_recoverable(plant) and not plant.wireless
    return replace(
        result,
        limiting_actuator=plant.actuator_names[limiting] if blamed.any() else None,
        fewest_channels=fewest,
        fewest_certified=certified if certain else None,
    )


def disprove_scenario(scenario: Scenario) -> Proof | None:
    """The part of `check` that can find a scenario hopeless, which is quick."""
    channels = [fading.reduced(_as_chain(channel)) for channel in scenario.channels]
    if proof := disprove(scenario.plant, unstable_parts(scenario.plant), channels):
        return proof
    for name, plant in scenario.plant.varied.items():
        if proof := disprove(plant, unstable_parts(plant), channels):
            return replace(proof, argument=_about_variant(name, proof.argument))
    return None


def _together(own: Finding, variants: dict[str, Finding]) -> tuple[Verdict, str]:
    """The verdict for one controller that must hold them all."""
    if own.proof or not variants:
        return own.verdict, own.reason
    for name, variant in variants.items():
        if variant.proof:
            return "unstabilisable", _about_variant(name, variant.reason)
    everyone = (own, *variants.values())
    if all(finding.unaided for finding in everyone):
        return "stabilisable", "The plant and each of its variants are stable by themselves."
    if all(finding.verdict == "stabilisable" for finding in everyone):
        return "unknown", (
            "The plant and each of its variants can be stabilised by a controller of its own. That "
            "does not prove that one controller holds them all: train one, and see dira evaluate."
        )
    return "unknown", "No proof rules out the plant or a variant, but not each has a certificate."


def _about_variant(name: str, argument: str) -> str:
    return f"The variant {name!r} cannot be stabilised. {argument}"


def _as_chain(channel: Channel) -> Channel:
    if channel.replay is None:
        return channel
    return replace(
        fit_log(channel.replay, channel.name), reach=channel.reach, carries=channel.carries
    )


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
