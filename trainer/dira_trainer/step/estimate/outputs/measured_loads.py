"""Feedforward: loads whose values are given, and act on the forecast before their effect shows.

The filter still estimates each of them, as what is left over beside the value in force. That takes
up a sensor's bias, a wrong E, and all that changes while no value comes. So a new value is news
only in so far as the filter has not learned it already. For the rest, the filter's mean is moved to
where it would be had the value always been so, which leaves its forecast of the outputs as it was.

Loads are counted from `load_point`, in `load_size`s.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_protocol import model_file
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.observer import LOAD_QUICKNESS, ObserverModel

# How far a value may lie beyond both the operating point and the filter's own estimate. It is well
# over a swing from one large load to the opposite one, and under a thermometer's error codes.
_GATE = 5.0
# Deviations of the sensor's noise, past which a change is taken at once. A lesser one is taken at
# the pace at which the filter learns loads.
_BEYOND_NOISE = 4.0
_NOISE_VALUES = 50.0  # over which the noise's variance is averaged: it is then known to a fifth
_ZIGZAG = 0.68  # of white noise's variance: the mean square of the lesser of two opposed changes
_LEAST_NOISE = 0.1  # a noise of up to this size is learned at once, and a greater one by degrees


@dataclass(frozen=True)
class LoadMemory:
    """(episodes, measured loads)"""

    in_force: Tensor
    load_age: Tensor  # the steps since the last value that was believed
    values_seen: Tensor  # up to `_NOISE_VALUES`
    left_over: Tensor  # the filter's own estimate, just after that value
    last_value: Tensor
    last_change: Tensor
    value_noise: Tensor  # a variance


class MeasuredLoads:
    def __init__(self, plant: Plant, model: ObserverModel) -> None:
        self._point, self._size = tensor(plant.load_units[:, list(plant.measured_loads)])
        self._learning = plant.settle_steps / LOAD_QUICKNESS  # the filter's time constant
        self._at_rest = tensor(model.at_rest_by_loads.T)
        # Each load by itself, as the filter's loads would stand in for it. They may not at all.
        stand_in = -model.loads @ model.loads.T @ model.at_rest_by_loads
        self._left_over = tensor(stand_in / np.maximum((stand_in**2).sum(axis=0), 1e-6))

    def blank_memory(self, episodes: int) -> LoadMemory:
        return LoadMemory(*(zeros(episodes, len(self._size)) for _ in range(7)))

    @torch.no_grad()
    def step(
        self, memory: LoadMemory, given: Tensor | None, mean: Tensor
    ) -> tuple[Tensor, LoadMemory]:
        """What to add to the filter's `mean`. `given` is in the user's units, NaN if missing."""
        held, age, left_over = memory.in_force, memory.load_age, mean @ self._left_over
        given = torch.full_like(held, np.nan) if given is None else given
        value, whole = (given - self._point) / self._size, held + left_over
        low, high = whole.clamp(max=0) - _GATE, whole.clamp(min=0) + _GATE
        believed = torch.where(value > low, value, high) < high  # and so not NaN
        value, heard = torch.where(believed, value, held), memory.values_seen.clamp(max=1)

        # A step or a ramp goes one way, and only noise turns back at once.
        change = heard * (value - memory.last_value)
        back = _shared(change, -memory.last_change)
        most = _BEYOND_NOISE**2 * memory.value_noise + _LEAST_NOISE**2
        zigzag = torch.minimum(back * back / _ZIGZAG, most)
        seen = (memory.values_seen + 1).clamp(max=_NOISE_VALUES)
        noise = memory.value_noise + (zigzag - memory.value_noise) / seen
        error = value - held
        clear = 1 - _BEYOND_NOISE**2 * noise / (error * error + 1e-30)
        gap = (age + 1) / self._learning
        move = error * torch.maximum(clear, torch.maximum(gap, 1 - heard)).clamp(max=1)

        # Over a long gap, the load is unlikely to have changed so late that it does not yet show.
        learned = _shared(move, left_over - memory.left_over) * age.clamp(max=1)
        news = (move - learned) * heard / gap.clamp(min=1)
        shift = (move - news) @ self._at_rest
        return shift, LoadMemory(
            held + move,
            torch.where(believed, 0, age + 1),
            torch.where(believed, seen, memory.values_seen),
            # Another load's shift is nothing that the filter has learned.
            torch.where(believed, left_over, memory.left_over) + shift @ self._left_over,
            torch.where(believed, value, memory.last_value),
            torch.where(believed, change, memory.last_change),
            torch.where(believed, noise, memory.value_noise),
        )

    def reports(self, memory: LoadMemory) -> dict[str, Tensor]:
        return {
            model_file.LOADS_IN_FORCE: self._point + self._size * memory.in_force,
            model_file.LOAD_AGE: memory.load_age,
        }


def _shared(a: Tensor, b: Tensor) -> Tensor:
    """The lesser of the two if they have one sign, and else 0."""
    return b.clamp(a.clamp(max=0), a.clamp(min=0))
