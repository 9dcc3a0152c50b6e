"""What can be proved about one controller for a plant and all its variants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from dira_plant import Channel, Plant
from dira_trainer.stabilisability.certificate import Certificate
from dira_trainer.stabilisability.proofs import Proof, disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

Verdict = Literal["stabilisable", "unstabilisable", "unknown"]


@dataclass(frozen=True, eq=False)
class Finding:
    verdict: Verdict
    reason: str
    proof: Proof | None = None
    certificate: Certificate | None = None


def judge(plant: Plant, channels: Sequence[Channel], budget: float) -> Finding:
    search = Search(plant)
    if found := search.unaided(channels):
        reason = "The plant is stable by itself, so it needs no packet at all."
        if plant.variants:
            reason = "The plant and each of its variants are stable by themselves."
        return Finding("stabilisable", reason, certificate=found)
    if proof := disprove_any(plant, channels):
        return Finding("unstabilisable", proof.argument, proof)
    where = " on the plant and each of its variants" * bool(plant.variants)
    if found := search.run(channels, budget):
        reason = (
            f"One schedule of period {len(found.compensator.K)}, with linear gains and an "
            f"observer, passes the mean-square test{where}. That includes the channels' memory, "
            "and it needs no ACKs."
        )
        return Finding("stabilisable", reason, certificate=found)
    caveat = f" ({search.shortfall})" if search.shortfall else ""
    return Finding(
        "unknown",
        f"No periodic schedule with linear gains that was tried passes the mean-square test{where}"
        f"{caveat}, and no proof rules out a scheduler that watches the state.",
    )


def disprove_any(plant: Plant, channels: Sequence[Channel]) -> Proof | None:
    """A proof that the plant, or one of its variants, cannot be stabilised. This is quick."""
    if proof := disprove(plant, unstable_parts(plant), channels):
        return proof
    for name, variant in plant.varied.items():
        if proof := disprove(variant, unstable_parts(variant), channels):
            argument = f"The variant {name!r} cannot be stabilised. {proof.argument}"
            return replace(proof, argument=argument)
    return None
