"""An actuator that falls to its trim between packets applies too little on average.

So its packets ask for more, until its mean input is the one that a perfect network would give.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.validation import magnitude
from dira_trainer.step.inputs import input_bounds

_TURNS = 3  # a hold shorter than this many turns of the channels often runs out
_QUICKNESS = 4  # time constants within `settle`


@dataclass(frozen=True)
class CompensationMemory:
    """(episodes, m)"""

    extra: Tensor  # on the input at rest
    ideal: Tensor  # what a perfect network would have applied in the last step


class Compensation:
    def __init__(self, plant: Plant, turn: float) -> None:
        """`turn` is the steps between one actuator's packets."""
        self._gain, self._bounds = tensor(plant.perfect_network.gain.T), input_bounds(plant)
        self._rate, self._most = _QUICKNESS / plant.settle_steps, _TURNS * max(1.0, turn)

    @classmethod
    def of(cls, plant: Plant, channels: float) -> Self | None:
        """None for a plant that needs none."""
        turn = plant.actuators / channels
        return (
            cls(plant, turn) if plant.disturbed and plant.packet_life < 1 + _TURNS * turn else None
        )

    def blank_memory(self, episodes: int) -> CompensationMemory:
        return CompensationMemory(*(zeros(episodes, self._gain.shape[1]) for _ in range(2)))

    def steady(
        self, error: Tensor, rest: Tensor, applied: Tensor, memory: CompensationMemory
    ) -> tuple[Tensor, CompensationMemory]:
        """The input that packets should carry at rest, for a mean of `rest`."""
        with torch.no_grad():
            ideal = torch.addmm(rest, -error, self._gain)
            ideal = ideal.clamp(*self._bounds) if self._bounds else ideal
            most = self._most * magnitude(rest)
            extra = (memory.extra + self._rate * (memory.ideal - applied)).clamp(-most, most)
        return rest + extra, CompensationMemory(extra, ideal)
