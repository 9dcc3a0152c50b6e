"""A plant and its variants in torch. Row k of a batch belongs to plant k, modulo their number."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant, disturbances
from dira_plant.dynamics import forecast
from dira_protocol.arrays import Array, Floats
from dira_trainer.export.step import tensor


class PlantBatch:
    def __init__(self, plant: Plant) -> None:
        self._plants = [plant, *plant.varied.values()]
        self._A = [tensor(each.A) for each in self._plants]
        self._B = [tensor(each.B) for each in self._plants]
        self._floors = [
            replace(best, H=cast(Array, tensor(best.H)), gain=cast(Array, tensor(best.gain)))
            for best in (each.perfect_network for each in self._plants)
        ]
        self._C = None if plant.C is None else tensor(plant.C.T)
        self._point = tensor(plant.sensors.point)

    def conditions(self, episodes: int, rng: np.random.Generator) -> list[Tensor]:
        """For each episode: the loads' push, the reference, and the state and input at rest."""
        drawn = []
        for plant in self._plants:
            loads, moves = disturbances.draw(plant, episodes // len(self._plants), rng)
            push, reference = loads @ plant.E.T, plant.sensors.point[list(plant.track)] + moves
            unmoved = [np.zeros((len(push), size)) for size in plant.B.shape]
            rest = plant.equilibrium.at(push, moves) if plant.disturbed else unmoved
            drawn.append([push, reference, *rest])
        return [tensor(np.stack(rows, 1)).flatten(0, 1) for rows in zip(*drawn, strict=True)]

    def measure(self, x: Tensor, noise: Floats) -> Tensor:
        if self._C is None:
            return x + self._point
        return torch.addmm(self._point + torch.from_numpy(noise), x, self._C)

    def forecast(self, x: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        if not inputs:
            return x
        return self._each(lambda k, x, *us: forecast(self._A[k], self._B[k], x, us), x, *inputs)

    def regret(self, x: Tensor, u: Tensor) -> Tensor:
        """Each against its own plant's perfect network."""
        return self._each(lambda k, x, u: self._floors[k].regret(x, u), x, u)

    def _each(self, function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
        if (count := len(self._plants)) == 1:
            return function(0, *batches)
        parts = zip(
            *(batch.reshape(-1, count, batch.shape[1]).unbind(1) for batch in batches), strict=True
        )
        return torch.stack([function(k, *rows) for k, rows in enumerate(parts)], 1).flatten(0, 1)
