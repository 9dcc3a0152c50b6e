"""How the plant moves. States are less the operating point, and inputs less the trim."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from dira_plant.draws import Seed, Stream
from dira_plant.plant import Plant
from dira_protocol.arrays import Array, Bools, Floats


def forecast(A: Array, B: Array, x: Array, inputs: Iterable[Array]) -> Array:
    """The expected state after these inputs have acted in turn, with a row for each episode."""
    for u in inputs:
        x = x @ A.T + u @ B.T
    return x


class Dynamics(Protocol):
    """The true plant in a simulation, for many episodes at once. It starts at rest."""

    @property
    def x(self) -> Floats:
        """(episodes, n)"""

    def advance(self, u: Floats) -> None:
        """Move on by one period under the inputs (episodes, m)."""

    def place(self, episodes: Bools, x: Floats) -> None:
        """Put some episodes at a state."""


class LinearDynamics:
    """`x' = A x + B u + w`."""

    def __init__(self, plant: Plant, episodes: int, seed: Seed) -> None:
        self._plant, self._rng = plant, Stream.NOISE.generator(seed)
        self.x = np.zeros((episodes, len(plant.A)))

    def advance(self, u: Floats) -> None:
        plant = self._plant
        w = self._rng.standard_normal(self.x.shape) @ plant.noise_root.T
        self.x = forecast(plant.A, plant.B, self.x, [u]) + w

    def place(self, episodes: Bools, x: Floats) -> None:
        self.x = np.where(episodes[:, None], x, self.x)
