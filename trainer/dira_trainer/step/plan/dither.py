"""A square wave on the packets of a channel that is believed dead, to see whether it still is.

A steady input that does not arrive looks like a load, and so does one that has begun to arrive
again. Only a change of input tells them apart. While the channel is dead, the wave costs nothing.

The return takes some steps to notice, and so long the packets act with no feedback. If the plant
can wait, they therefore carry the input at rest, and not one that would hurry it there.
"""

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.channels import GIVEN_UP
from dira_trainer.step.estimate.probe import Probe
from dira_trainer.step.inputs import Blocks, miss_chances

_BEGINS, _FULL = 0.05, 0.3  # chances of being dead at which the wave begins, and is full


class Dither:
    def __init__(self, plant: Plant, blocks: Blocks, probe: Probe) -> None:
        self._blocks, self._size = blocks, tensor(probe.amplitude)
        self._half_period = probe.half_period
        self._can_wait = not plant.unstable

    def __call__(
        self, u: Tensor, rest: Tensor, phase: Tensor, served: Tensor, q: Tensor, dead: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The inputs to send for `u`, and the next phase. `dead` (episodes, M) is 1 where idle."""
        cut_off = torch.where(q > 0, miss_chances(served, dead, self._blocks.count), 0)
        cut_off = self._blocks.to_inputs(cut_off)
        if self._can_wait:
            u = torch.where(cut_off > GIVEN_UP, rest, u)
        share = ((cut_off - _BEGINS) / (_FULL - _BEGINS)).clamp(0, 1)
        wave = torch.where(phase < self._half_period, self._size, -self._size)
        return u + wave * share, torch.where(phase < 2 * self._half_period - 1, phase + 1, 0)
