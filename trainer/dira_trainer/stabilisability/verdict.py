"""The verdict, and the advice that goes with it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dira_plant import Channel, Scenario, load_scenario
from dira_protocol.arrays import Bools, Floats
from dira_protocol.files import StrPath
from dira_trainer.channels.fit import fit_log
from dira_trainer.evidence import baselines
from dira_trainer.evidence.random_agent import random_agent_rates
from dira_trainer.evidence.scoring import score
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.fewest import fewest_channels
from dira_trainer.stabilisability.proofs import Proof, disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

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
class Check:
    verdict: Literal["stabilisable", "unstabilisable", "unknown"]
    reason: str  # the certificate or the proof, in words
    schedule: list[list[int]] | None  # the certified one: a row for each step of its period
    limiting_actuator: (
        str | None
    )  # it needs the largest share of the network; None if none needs any
    fewest_channels: int | None  # an estimate; None if no number of these channels would do
    fewest_certified: int | None  # the fewest for which a certificate was found
    lemma_1: float  # ρ(ΓA) of the paper, a figure that decides nothing
    simulation: tuple[Trial, ...]  # only if the verdict is unknown
    assumptions: tuple[str, ...]


def check(scenario: Scenario | StrPath) -> Check:
    """Whether the plant can be kept mean-square stable, from any start, with no input limits.

    "stabilisable" has a verified certificate and "unstabilisable" a proof. All else is "unknown".
    """
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    plant, channels = case.plant, [fading.reduced(_as_chain(c)) for c in case.channels]
    search = Search(plant)
    unknown = Check("unknown", "", None, None, 0, 0, _lemma_1(case), (), _assumptions(case))
    if search.unaided():
        reason = "The plant is stable by itself, so it needs no packet at all."
        return replace(unknown, verdict="stabilisable", reason=reason)
    parts, blamed = unstable_parts(plant), np.ones(plant.actuators, dtype=bool)
    found = None
    if proof := disprove(plant, parts, channels):
        result = replace(unknown, verdict="unstabilisable", reason=proof.argument)
        blamed = proof.actuators
    elif found := search.run(channels, _BUDGET):
        reason = (
            f"A schedule of period {len(found.schedule)} with linear gains passes the mean-square "
            "test, with the channels' memory included. It needs no ACKs."
        )
        schedule = found.schedule.tolist()
        result = replace(unknown, verdict="stabilisable", reason=reason, schedule=schedule)
    else:
        caveat = f" ({search.shortfall})" if search.shortfall else ""
        reason = (
            f"No periodic schedule that was tried passes the mean-square test{caveat}, and no "
            "proof rules out a scheduler that watches the state."
        )
        result = replace(unknown, reason=reason, simulation=_simulate(case))
    limiting = _limiting(search.need, fading.capacity(channels, plant.actuators), blamed)
    fewest, certified = fewest_channels(plant, parts, search, channels, found)
    return replace(
        result,
        limiting_actuator=plant.actuator_names[limiting],
        fewest_channels=fewest,
        fewest_certified=certified,
    )


def disprove_scenario(scenario: Scenario) -> Proof | None:
    """The part of `check` that can find a scenario hopeless, which is quick."""
    channels = [fading.reduced(_as_chain(channel)) for channel in scenario.channels]
    return disprove(scenario.plant, unstable_parts(scenario.plant), channels)


def _as_chain(channel: Channel) -> Channel:
    if channel.replay is None:
        return channel
    return replace(fit_log(channel.replay, channel.name), reach=channel.reach)


def _assumptions(scenario: Scenario) -> tuple[str, ...]:
    notes = ["A verdict is about mean-square stability, and ignores input limits."]
    if scenario.plant.limited:
        notes.append("This plant has limits, so a large enough disturbance may still defeat it.")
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
    for name, build in (("greedy", baselines.greedy), ("round robin", baselines.round_robin)):
        result = score(scenario, build(scenario), episodes=_EPISODES, steps=_STEPS, warm_up=100)
        trials.append(Trial(name, result.ratio, result.diverged, _EPISODES))
    return tuple(trials)
