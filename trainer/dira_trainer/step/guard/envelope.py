"""How much wider the guard's bounds are, while the plant is on its way to a new rest.

The leeway rises only with the reference, in the first readings, and while the caller steers. It
then follows the plant in, and never out again. So bounded references keep it bounded.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, tensor
from dira_trainer.stabilisability.guard import Guard, move_size


@dataclass(frozen=True)
class EnvelopeMemory:
    guard_age: Tensor  # (1,) steps since the start, as far as they count
    guard_leeway: Tensor  # (1,) in ordinary moves
    guard_asked: Tensor  # (p,) the outputs at the last step's rest


class Envelope:
    def __init__(self, plant: Plant, guard: Guard) -> None:
        self._per_move, self._start = tensor(1 / move_size(plant)), guard.window
        self._decay = 1 - 1 / plant.settle_steps

    def blank_memory(self, episodes: int) -> EnvelopeMemory:
        one = zeros(episodes, 1)
        return EnvelopeMemory(one, one.clone(), zeros(episodes, len(self._per_move)))

    def __call__(
        self, request: Request, asked: Tensor, error: Tensor, free: Tensor, memory: EnvelopeMemory
    ) -> EnvelopeMemory:
        """`error` (p,) is each reading's distance from `asked`. `free` is 0 if it is overruled."""
        away = (error * self._per_move).amax(1, keepdim=True)
        moved = (magnitude(asked - memory.guard_asked) * self._per_move).amax(1, keepdim=True)
        leeway = memory.guard_leeway
        leeway = torch.maximum(self._decay * leeway + moved, torch.minimum(leeway, away))
        # A step that was skipped is overruled too, but it has no reading of its own.
        steered = (1 - free) * (1 if request.observed is None else request.observed)
        following = torch.where(memory.guard_age < self._start, 1, steered)
        return EnvelopeMemory(
            (memory.guard_age + 1).clamp(max=self._start),
            torch.maximum(leeway, following * away),
            asked,
        )


def magnitude(values: Tensor) -> Tensor:
    return torch.maximum(values, -values)
