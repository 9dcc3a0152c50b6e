"""The inputs: which actuator has each, their limits, and the chance that a packet misses it."""

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant

SURE = 1 - 1e-6  # no delivery counts as more certain: the exact law divides by 1 − q

Bounds = tuple[Tensor, Tensor]


class Blocks:
    """The actuators' inputs, each padded to the widest: N blocks of `width` slots."""

    def __init__(self, plant: Plant) -> None:
        sizes = plant.inputs_per_actuator
        self.count, self.width = len(sizes), max(sizes)
        self.owner = torch.tensor(plant.owner)
        self.same = self.owner[:, None] == self.owner  # (m, m) within one actuator
        slots = np.concatenate([i * self.width + np.arange(k) for i, k in enumerate(sizes)])
        self.pad = torch.eye(self.count * self.width, dtype=torch.float64)[torch.tensor(slots)]
        self._slot_owner = torch.arange(self.count).repeat_interleave(self.width)
        self._members = torch.eye(self.count, dtype=torch.float64)[self.owner]

    def to_inputs(self, values: Tensor) -> Tensor:
        """(..., N) to (..., m)."""
        return values if self.width == 1 else values.index_select(-1, self.owner)

    def to_slots(self, values: Tensor) -> Tensor:
        """(..., N) to (..., N width)."""
        return values if self.width == 1 else values.index_select(-1, self._slot_owner)

    def sum_inputs(self, values: Tensor) -> Tensor:
        """(..., m) to (..., N)."""
        return values if self.width == 1 else values @ self._members

    def sum_slots(self, values: Tensor) -> Tensor:
        """(..., N width) to (..., N)."""
        return values if self.width == 1 else values.unflatten(-1, (-1, self.width)).sum(-1)  # type: ignore[no-untyped-call]


def input_bounds(plant: Plant) -> Bounds | None:
    """The limits on the control less the trim, or None for a plant without any."""
    if not plant.limited:
        return None
    return torch.tensor(plant.input_min - plant.trim), torch.tensor(plant.input_max - plant.trim)


def user_control(u: Tensor, plant: Plant) -> Tensor:
    """A control less the trim, in the user's units. Rounding cannot take it past a limit."""
    if plant.trim.any():
        u = u + torch.tensor(plant.trim)
    if plant.limited:
        u = u.clamp(torch.tensor(plant.input_min), torch.tensor(plant.input_max))
    return u


def miss_chances(served: Tensor, loss: Tensor, actuators: int) -> Tensor:
    """(episodes, N) `1 − q`: the product of `loss` over the channels that serve each actuator."""
    ones = torch.ones(len(served), actuators, dtype=loss.dtype)
    return ones.scatter_reduce(1, served, loss, "prod")
