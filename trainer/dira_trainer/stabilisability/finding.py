"""What can be proved about one plant, with a controller of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dira_plant import Channel, Plant
from dira_trainer.stabilisability.certificate import Certificate
from dira_trainer.stabilisability.observer import state_is_recoverable
from dira_trainer.stabilisability.proofs import Proof, disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

Verdict = Literal["stabilisable", "unstabilisable", "unknown"]


@dataclass(frozen=True, eq=False)
class Finding:
    verdict: Verdict
    reason: str
    search: Search
    unaided: bool = False  # whether it is stable by itself
    proof: Proof | None = None
    certificate: Certificate | None = None  # for a controller that sees the whole state


def judge(plant: Plant, channels: Sequence[Channel], budget: float) -> Finding:
    search = Search(plant)
    if search.unaided():
        reason = "The plant is stable by itself, so it needs no packet at all."
        return Finding("stabilisable", reason, search, unaided=True)
    if proof := disprove(plant, unstable_parts(plant), channels):
        return Finding("unstabilisable", proof.argument, search, proof=proof)
    found = search.run(channels, budget)
    if not found and plant.plan_steps > 1:
        # A plan can be one input and then the trim, as was just tried, or that input throughout.
        search = Search(replace(plant, hold_steps=plant.plan_steps - 1, plan_steps=1))
        found = search.run(channels, budget)
    if not found:
        caveat = f" ({search.shortfall})" if search.shortfall else ""
        reason = (
            f"No periodic schedule that was tried passes the mean-square test{caveat}, and no "
            "proof rules out a scheduler that watches the state."
        )
        return Finding("unknown", reason, search)
    reason = (
        f"A schedule of period {len(found.schedule)} with linear gains passes the mean-square "
        "test, with the channels' memory included."
    )
    if plant.wireless:
        reason += (
            " But that takes every reading to come in every step and leaves no slot for a poll, "
            "so it proves nothing for wireless sensors."
        )
        return Finding("unknown", reason, search, certificate=found)
    if not state_is_recoverable(plant):
        reason += (
            " But those gains need the whole state, and no observer was found that gets it from "
            "these outputs without knowing which packets arrived."
        )
        return Finding("unknown", reason, search, certificate=found)
    if plant.estimated:
        reason += " An observer gets the state from the outputs, whichever packets arrive."
    return Finding("stabilisable", f"{reason} It needs no ACKs.", search, certificate=found)
