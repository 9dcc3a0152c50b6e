"""How the plant moves. States, outputs and inputs are less their values at rest."""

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

    @property
    def y(self) -> Floats:
        """(episodes, p) the outputs, before the sensors' noise."""

    def advance(self, u: Floats, loads: Floats) -> None:
        """Move on by one period under the inputs (episodes, m) and the loads (episodes, d)."""

    def place(self, episodes: Bools, x: Floats) -> None:
        """Put some episodes at a state."""


class LinearDynamics:
    """`x' = A x + B u + E d + w` and `y = C x`."""

    def __init__(self, plant: Plant, episodes: int, seed: Seed) -> None:
        self._plant, self._rng = plant, Stream.NOISE.generator(seed)
        self.x = np.zeros((episodes, len(plant.A)))

    @property
    def y(self) -> Floats:
        return self.x if self._plant.C is None else self.x @ self._plant.C.T

    def advance(self, u: Floats, loads: Floats) -> None:
        plant = self._plant
        w = self._rng.standard_normal(self.x.shape) @ plant.noise_root.T
        self.x = forecast(plant.A, plant.B, self.x, [u]) + (
            w + loads @ plant.E.T if loads.size else w
        )

    def place(self, episodes: Bools, x: Floats) -> None:
        self.x = np.where(episodes[:, None], x, self.x)
