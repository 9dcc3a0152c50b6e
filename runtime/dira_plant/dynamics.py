"""How the plant moves. States, outputs and inputs are less their values at rest."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dira_plant.batch import PLAIN, Batch, ByRows
from dira_plant.draws import Noise, Seed, Stream
from dira_plant.plant import Plant
from dira_protocol.arrays import Array, Bools, Floats


def forecast(A: Array, B: Array, x: Array, inputs: Iterable[Array]) -> Array:
    """The expected state after these inputs have acted in turn, with a row for each episode."""
    for u in inputs:
        x = x @ A.T + u @ B.T
    return x


def forecaster(plant: Plant, batch: Batch) -> ByRows:
    """`forecast` as a function of x and each input, with each row's own A and B."""

    def of(each: Plant) -> ByRows:
        # Their transposes are what is multiplied, so those are stored by rows.
        return partial(_forecast, batch.array(each.A.T).T, batch.array(each.B.T).T)

    return batch.by_plant(plant, of)


def _forecast(A: Array, B: Array, x: Array, *inputs: Array) -> Array:
    return forecast(A, B, x, inputs)


def _push(E: Floats, loads: Floats) -> Floats:
    return loads @ E.T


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


@dataclass(frozen=True)
class BlackBox:
    """What is different about `Dynamics` that have only the scenario's inputs and outputs.

    They take inputs as they are applied, since any delay is their own. Their regret is the plain
    cost over `least_cost`, minus 1: the usual one has that mean only on the model's own plant.
    """

    name: str
    noisy: bool  # whether its outputs have the sensors' noise in them
    least_cost: float  # of the perfect network on the model, with that noise if it counts

    @property
    def note(self) -> str:
        return (
            f"{self.name} is matched by its inputs and outputs, and has only its own delay and "
            f"{'noise' if self.noisy else 'process noise'}. The errors of tracked outputs are as "
            "it gave them. Inputs and other outputs count from where the model would rest, and a "
            "ratio is over the perfect network's cost on the model, so 1 is no floor."
        )


def black_box(dynamics: Dynamics) -> BlackBox | None:
    found: BlackBox | None = getattr(dynamics, "black_box", None)
    return found


class LinearDynamics:
    """`x' = A x + B u + E d + w` and `y = C x`."""

    def __init__(self, plant: Plant, episodes: int, seed: Seed, batch: Batch = PLAIN) -> None:
        self._batch, self._forecast = batch, forecaster(plant, batch)
        self._push = batch.by_plant(plant, lambda each: partial(_push, each.E))
        self._noise = Noise(plant.noise_root, episodes, Stream.NOISE.generator(seed))
        self._reading = batch.array(plant.sensors.C.T)
        self.x: Array = batch.array(np.zeros((batch.copies * episodes, len(plant.A))))

    @property
    def y(self) -> Array:
        return self.x @ self._reading

    def advance(self, u: Array, loads: Floats) -> None:
        w = self._batch.copied(self._noise.draw())
        moved = self._forecast(self.x, u)
        self.x = moved + self._batch.array(w + self._push(loads) if loads.size else w)

    def place(self, episodes: Bools, x: Floats) -> None:
        self.x = np.where(episodes[:, None], x, self.x)
