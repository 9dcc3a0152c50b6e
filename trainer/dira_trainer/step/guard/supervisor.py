"""When the fallback takes over, and when it hands back.

A wild reading may be a glitch, and a linear controller would answer it with a jolt. A few can be
passed over with the proof intact, if a window of calm readings has lately shown where the plant is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.stabilisability.guard import Guard

_CALM = 0.5  # of the bound, so that the two do not take turns at its edge
_LATELY = 100  # windows, since with lossy polls a whole one is rare


@dataclass(frozen=True)
class SupervisorMemory:
    """(1,) each."""

    guard_tripped: Tensor
    guard_calm: Tensor  # steps in a row
    guard_informed: Tensor  # those under the learned policy, with no reading missing
    guard_doubt: Tensor  # steps since a window of those; a wild one counts for many


class Supervisor:
    def __init__(self, plant: Plant, guard: Guard) -> None:
        self._window, self._wild = guard.window, _LATELY * guard.window
        self._most_doubt = (guard.patience + 1) * self._wild
        # The proof needs all that the fallback sent from far out to have run out. Waiting for the
        # plant to settle too gives a bad policy fewer tries.
        self._hand_back = max(plant.packet_life + plant.delay, guard.window, plant.settle_steps)

    def blank_memory(self, episodes: int) -> SupervisorMemory:
        return SupervisorMemory(*(zeros(episodes, 1) for _ in range(4)))

    def __call__(
        self, readings: Tensor, estimate: Tensor, missing: Tensor, memory: SupervisorMemory
    ) -> SupervisorMemory:
        """The largest share of its bound among the readings, and in the fallback's estimate."""
        wild = (readings > 1).double()
        calm = (torch.maximum(readings / _CALM, estimate) < 1).double()
        run = calm * (memory.guard_calm + 1).clamp(max=self._hand_back)
        whole = calm * (1 - torch.maximum(missing, memory.guard_tripped))
        informed = whole * (memory.guard_informed + 1).clamp(max=self._window)
        doubt = (memory.guard_doubt + 1 + self._wild * wild).clamp(max=self._most_doubt)
        doubt = torch.where(informed < self._window, doubt, 0)
        tripped = torch.maximum(
            torch.where(doubt < self._most_doubt, 0, wild),
            torch.where(run < self._hand_back, memory.guard_tripped, 0),
        )
        return SupervisorMemory(tripped, run, informed, doubt)
