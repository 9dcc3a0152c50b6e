"""What the rows of a simulation's arrays stand for. By default each is one episode of the plant."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.plant import Plant
from dira_protocol.arrays import Array

ByRows = Callable[..., Array]  # from arrays to an array, each with a row for each episode


@dataclass(frozen=True)
class Batch:
    varied: bool = False  # whether the episodes take turns among the plant and its variants
    copies: int = 1  # of all the episodes, one block below the other; they share their draws
    torch: ModuleType | None = None  # to hold states and inputs, for gradients, in place of NumPy

    def array(self, values: ArrayLike) -> Array:
        """A copy in this batch's library, in double precision."""
        copy = np.array(values, float, order="C")
        return self.torch.from_numpy(copy) if self.torch else copy

    def copied(self, episodes: Array) -> Array:
        """With the same rows for every copy."""
        return episodes if self.copies == 1 else np.concatenate([episodes] * self.copies)

    def plants(self, plant: Plant) -> list[Plant]:
        """Row k belongs to the k-th of these, modulo their number."""
        return [plant, *plant.varied.values()] if self.varied else [plant]

    def by_plant(self, plant: Plant, make: Callable[[Plant], ByRows]) -> ByRows:
        """A function of all rows, from one that is made for each plant's own."""
        functions = [make(each) for each in self.plants(plant)]
        return functions[0] if len(functions) == 1 else partial(self._in_turn, functions)

    def _in_turn(self, functions: Sequence[ByRows], *arrays: Array) -> Array:
        rows, count = len(arrays[0]), len(functions)
        parts = (a.reshape(rows // count, count, a.shape[1]).swapaxes(0, 1) for a in arrays)
        results = [function(*own) for function, *own in zip(functions, *parts, strict=True)]
        library = self.torch if self.torch and self.torch.is_tensor(results[0]) else np
        return library.stack(results, 1).reshape(rows, *results[0].shape[1:])


PLAIN = Batch()
