"""Keeps a stable plant from coming to rest in a wrong corner of its inputs' limits.

The law counts on later inputs that a limit may not allow. So one input can go on making room for a
move that another, being saturated, never makes. But the inputs at rest always bring a stable plant
back, at the cost `e'Pe` with `P = W + A'PA`. While an input saturates, the departure δ from them is
therefore cut to the share α that adds no more to that cost than noise does:

    α δ'(R + B'PB) δ + 2 δ'B'PA e  ≤  slack.

At any other rest the left side is the stage cost itself, so none that is worse than noise can last.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor

_SLACK = 4.0  # mean stage costs: an error of twice the usual size
_AT_LIMIT = 0.01  # of an input's usual size: far above rounding, in single precision too


class SaturationCut:
    def __init__(self, plant: Plant, P: Floats) -> None:
        best, B = plant.perfect_network, plant.B
        slack, near = _SLACK * best.cost, _AT_LIMIT * best.typical_input
        self._H = tensor((plant.R + B.T @ P @ B) / slack)
        self._G = tensor(-2 * plant.A.T @ P @ B / slack)
        self._gain = tensor(-best.gain.T)
        self._limits = [tensor(limit) for limit in plant.input_room]
        self._low, self._high = self._limits[0] + tensor(near), self._limits[1] - tensor(near)

    @classmethod
    def of(cls, plant: Plant) -> Self | None:
        """None for a plant that has no limits, or is not stable."""
        unit = plant.perfect_network.state_scale
        decay = Lyapunov((plant.A * unit / unit[:, None]).T)
        if not (plant.limited and decay.stable):
            return None
        units = np.outer(unit, unit)
        return cls(plant, decay.solve(plant.W * units) / units)

    def for_schedule(self, z: Tensor, rest: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """`z` with only the share α of its error, and α. Else cut moves take every channel."""
        u = torch.addmm(rest, error, self._gain).clamp(*self._limits)
        share = self._share(u, rest, torch.ones(1, 1, dtype=u.dtype), error)
        cut = (1 - share) * error
        return z - cut @ torch.eye(error.shape[1], z.shape[1], dtype=u.dtype), share

    def for_plan(
        self, u: Tensor, rest: Tensor, chance: Tensor, error: Tensor, scheduled: Tensor | None
    ) -> Tensor:
        """α for the inputs that are sent. It is at most the one that was `scheduled` on, or else
        the served actuator would stay the furthest from its due."""
        share = self._share(u, rest, chance, error)
        return share if scheduled is None else torch.minimum(share, scheduled)

    @torch.no_grad()
    def _share(self, u: Tensor, rest: Tensor, chance: Tensor, error: Tensor) -> Tensor:
        """(episodes, 1) α, for the inputs `u` that each arrive with its `chance`."""
        departure = chance * (u - rest)
        allowed = 1 + ((error @ self._G) * departure).sum(1, True)
        share = allowed / (((departure @ self._H) * departure).sum(1, True) + 1e-30)
        saturated = torch.maximum(self._low - u, u - self._high).amax(1, True) > 0
        return torch.where(saturated, share.clamp(0, 1), 1)
