"""Which readings to believe: a validation gate for wild ones, and a test for stuck ones.

A fault and a true jump of the plant look alike at first. They differ in what follows: a fault ends
or repeats itself, while a plant goes on moving. So a wild reading is left out, and the gate widens
for as long as such readings keep coming and changing. The wilder they are, the longer that takes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dira_trainer.export.memory import zeros

_GATE = 10.0  # deviations. Lost packets give innovations far heavier tails than a Gaussian's.
# The gate also lets in this many times the recent innovations. So a shove of 30 deviations is
# believed in its second step, and a reading that is a million off in its twelfth.
_WIDENING = 3.0
_FADING = 0.7  # of "recent", in a step: it bridges an oscillation's passes through zero
_STUCK = 20.0  # nats of evidence; a sound sensor gives as much once in 5e8 pauses
_QUANTUM = 12.0  # a rounding step's square, over the variance of the noise that it makes


@dataclass(frozen=True)
class ValidationMemory:
    """(episodes, p) for each sensor."""

    last_reading: Tensor
    heard: Tensor  # 1 once it has had a reading
    fineness: Tensor  # 1 over the smallest step that it has made
    stuck_evidence: Tensor
    recent: Tensor  # the size of its innovations of late, in deviations
    rejected: Tensor  # 1 if its last reading was wild


@dataclass(frozen=True)
class Verdict:
    """(episodes, p) as 1 or 0."""

    live: Tensor  # it came, and is not stuck
    believed: Tensor
    jumped: Tensor  # believed, though it is so far off that the plant must have jumped


class Validator:
    def __init__(self, settle_steps: int, sparse: bool = False) -> None:
        """`sparse` readings answer for all that the inputs did since the last one."""
        self._sparse = sparse
        # A coarse sensor may rightly rest. But within `settle` any error would have been acted on.
        self._least_evidence = _STUCK / settle_steps

    @staticmethod
    def blank_memory(episodes: int, outputs: int) -> ValidationMemory:
        return ValidationMemory(*(zeros(episodes, outputs) for _ in range(6)))

    def judge(
        self,
        memory: ValidationMemory,
        reading: Tensor,
        came: Tensor,
        innovation: Tensor,
        deviation: Tensor,
        stirred: Tensor,
        unforeseen: Tensor,
    ) -> tuple[Verdict, ValidationMemory]:
        """`innovation` is in its `deviation`s. `came` and `unforeseen` are 1 or 0.

        stirred: the size of the inputs' last change, since a loss or a wrong gain acts on that.
        unforeseen: the forecast counts for little, as after a long gap, so nothing is wild.
        """
        size = magnitude(innovation)
        step = magnitude(reading - memory.last_reading) * (came * memory.heard)
        moved = (step > 0).double()
        fineness = torch.maximum(memory.fineness, moved / (step + 1e-30))
        # Minus the logarithm of the chance that a sound sensor repeats itself.
        surprise = (math.sqrt(2 * math.pi) * deviation * fineness).clamp(min=1).log()
        surprise = surprise + 0.5 * (size * size - _QUANTUM).clamp(min=0) + self._least_evidence
        evidence = (memory.stuck_evidence + came * memory.heard * surprise) * (1 - moved)
        live = came * (evidence < _STUCK).double()

        gate = _GATE + _WIDENING * torch.maximum(memory.recent, stirred)
        believed = live * torch.maximum((size < gate).double(), unforeseen)
        wild, excused = live - believed, torch.maximum(memory.rejected, unforeseen)
        jumped = believed * excused * (size > _GATE).double()
        # A jump that the next reading does not bear out leaves the gate as narrow as it was.
        faded = torch.maximum(_FADING * memory.recent * (1 - memory.rejected), stirred)
        recent = torch.maximum(believed * size, faded) + wild * (gate - faded)
        unread = torch.maximum(memory.recent, stirred) if self._sparse else memory.recent
        return Verdict(live, believed, jumped), ValidationMemory(
            torch.where(came > 0, reading, memory.last_reading),
            torch.maximum(memory.heard, came),
            fineness,
            evidence.clamp(max=_STUCK),
            torch.where(live > 0, recent, unread),
            torch.where(live > 0, wild, memory.rejected),
        )


def magnitude(values: Tensor) -> Tensor:
    return torch.maximum(values, -values)
