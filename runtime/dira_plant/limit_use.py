"""How often and how far outputs crossed their kept bounds, and how fast the inputs moved."""

from dataclasses import dataclass

import numpy as np

from dira_plant.plant import Plant
from dira_protocol.arrays import Bools, Floats

SIDES = ("keep_min", "keep_max")


@dataclass(frozen=True)
class Bound:
    output: str
    side: str  # one of `SIDES`
    bound: float
    crossed: float  # the share of steps beyond it
    furthest: float  # the output's nearest value to it, or furthest past it
    reach: float  # the same as a share of the way from the operating point: above 1 is past it


@dataclass(frozen=True)
class Rate:
    input: str
    limit: float  # in a second
    fastest: float
    ramping: float  # the share of steps at the limit


@dataclass(frozen=True)
class LimitUse:
    crossed: float  # the share of steps in which some output was beyond a bound
    bounds: tuple[Bound, ...]
    rates: tuple[Rate, ...]

    @property
    def worst(self) -> Bound | None:
        return max(self.bounds, key=lambda bound: bound.reach, default=None)


class LimitTally:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._last: Floats | None = None
        self._slew = np.full(len(plant.trim), np.inf) if plant.slew is None else plant.slew
        self._outwards = np.array([[-1.0], [1.0]])
        self._crossed, self._furthest = np.zeros_like(plant.kept), np.full_like(plant.kept, -np.inf)
        self._fastest, self._ramping = np.zeros((2, len(plant.trim)))
        self._steps = self._any_crossed = self._moves = 0

    def add(self, outputs: Floats, inputs: Floats, counted: Bools | None = None) -> None:
        """One step's true outputs and applied inputs, with a row for each episode."""
        rows = slice(None) if counted is None else counted
        out = self._outwards * outputs[rows, None]
        beyond = out > self._outwards * self._plant.kept
        self._crossed += beyond.sum(axis=0)
        self._any_crossed += int(beyond.any(axis=(1, 2)).sum())
        self._furthest = np.maximum(self._furthest, out.max(axis=0, initial=-np.inf))
        self._steps += len(out)
        if self._last is not None:
            moved = np.abs(inputs - self._last)[rows]
            self._fastest = np.maximum(self._fastest, moved.max(axis=0, initial=0))
            self._ramping += (moved >= (1 - 1e-6) * self._slew).sum(axis=0)
            self._moves += len(moved)
        self._last = inputs.copy()

    def result(self) -> LimitUse:
        plant, steps, moves = self._plant, max(self._steps, 1), max(self._moves, 1)
        furthest, point = self._outwards * self._furthest, plant.sensors.point
        bounds = (
            Bound(
                plant.sensors.names[k],
                SIDES[side],
                bound := float(plant.kept[side, k]),
                float(self._crossed[side, k] / steps),
                float(furthest[side, k]),
                float((furthest[side, k] - point[k]) / (bound - point[k])),
            )
            for k, side in np.argwhere(np.isfinite(plant.kept.T))
        )
        figures = np.array([self._slew / plant.dt, self._fastest / plant.dt, self._ramping / moves])
        rates = (
            Rate(plant.input_names[k], *figures[:, k].tolist())
            for k in np.flatnonzero(np.isfinite(self._slew))
        )
        return LimitUse(self._any_crossed / steps, tuple(bounds), tuple(rates))
