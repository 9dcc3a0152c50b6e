"""Whether the fallback is of use to a plant whose inputs have limits or rates.

Its proof ends at those. Its schedule gives no actuator more than its turn, and it knows nothing of
loads or faulty sensors, so near a limit it would lose a plant that the learned policy holds. There
it stands aside, unless that policy starves an actuator.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.stabilisability.guard import Guard
from dira_trainer.step.guard.envelope import magnitude
from dira_trainer.step.inputs import input_bounds
from dira_trainer.step.sent import Sent

_AMPLE = 0.25  # of the room to a limit: the rest is left for the learned policy to recover with
_STARVED = 3  # times the guard's patience, in which an unserved error doubles


@dataclass(frozen=True)
class HeadroomMemory:
    guard_cramped: Tensor  # (1,) steps to go, since either controller came near a limit
    guard_needed: Tensor  # (1,) likewise, since an actuator was found starved
    guard_unserved: Tensor  # (m,) steps in which the learned policy gave each no channel

    @property
    def aside(self) -> Tensor:
        return torch.where(self.guard_needed > 0, 0, self.guard_cramped) > 0


class Headroom:
    def __init__(self, plant: Plant, guard: Guard) -> None:
        self._limits, self._owner = input_bounds(plant), torch.tensor(plant.owner)
        # Inputs within this of one rest never meet their rates.
        self._swing = None if plant.slew is None else tensor(plant.slew / 2)
        self._least = tensor(1e-6 * plant.perfect_network.input_scale)
        # What each input gets in a period, for a steady c.
        self._gain = tensor(guard.fallback.packet_gains(plant)[:, : len(plant.trim)].sum(0).T)
        self._steps = plant.settle_steps
        self._starved = max(_STARVED * guard.patience, len(guard.fallback.K), plant.packet_life)

    def blank_memory(self, episodes: int) -> HeadroomMemory:
        one = zeros(episodes, 1)
        return HeadroomMemory(one, one.clone(), zeros(episodes, len(self._owner)))

    def __call__(
        self,
        rest: Tensor,
        asked: Tensor,
        error: Tensor,
        sent: Sent,
        overruled: Tensor,
        memory: HeadroomMemory,
    ) -> HeadroomMemory:
        """`asked` (m,) is the fallback's input less `rest`.

        `error` is the learned policy's c less its rest, and `sent` its packets if not `overruled`.
        """
        pushed = torch.where(overruled, 0, sent.control - rest)
        excess = torch.maximum(self._shares(rest, asked), self._shares(rest, pushed)) - _AMPLE
        if self._swing is not None:
            excess = torch.maximum(excess, magnitude(asked) - self._swing)
        longer = (memory.guard_unserved + 1).clamp(max=self._starved)
        unserved = torch.where(sent.chance.index_select(1, self._owner) > 0, 0, longer)
        unserved = torch.where(overruled, memory.guard_unserved, unserved)
        due = self._shares(rest, error @ self._gain)
        # One that waits while another is needed more is not starved.
        most = torch.where(due < due.amax(1, keepdim=True), 0, due - _AMPLE)
        starved = torch.where(unserved < self._starved, 0, most)
        return HeadroomMemory(
            self._since(excess, memory.guard_cramped),
            self._since(starved, memory.guard_needed),
            unserved,
        )

    def _shares(self, rest: Tensor, move: Tensor) -> Tensor:
        """Of the room from the rest to each input's limit."""
        if not self._limits:
            return 0 * move
        room = torch.where(move < 0, rest - self._limits[0], self._limits[1] - rest)
        return magnitude(move) / torch.maximum(room, self._least)

    def _since(self, excess: Tensor, left: Tensor) -> Tensor:
        return torch.where(excess.amax(1, keepdim=True) > 0, self._steps, (left - 1).clamp(min=0))
