"""What actuators do with packets, for the simulator, the emulators, the baselines and training.

An actuator is a queue of inputs. A packet overwrites it with its input, repeated `hold_steps` more
times. Each step takes the front, and an empty queue gives the trim. A delay is a shift after that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dira_plant.plant import Plant
from dira_protocol.arrays import Array


@dataclass(frozen=True)
class Actuators:
    """The queues between two steps. Arrays are (episodes, m), and inputs are less the trim."""

    hold_steps: int
    left: Array  # how many times the queue still repeats `applied`
    delayed: tuple[Array, ...]  # the last `delay + 1` that were applied, the oldest first

    @classmethod
    def at_rest(cls, plant: Plant, episodes: int) -> Self:
        trim = np.zeros((episodes, len(plant.trim)))
        return cls(plant.hold_steps, trim, (trim,) * (plant.delay + 1))

    @property
    def applied(self) -> Array:
        """What the last step took from the queue."""
        return self.delayed[-1]

    @property
    def acting(self) -> Array:
        """What the plant felt in that step."""
        return self.delayed[0]

    @property
    def held(self) -> Array:
        """What the next step applies if no packet arrives."""
        return self.applied * (self.left > 0)

    @property
    def under_way(self) -> tuple[Array, ...]:
        """The inputs that were applied and that the plant has yet to feel, the oldest first."""
        return self.delayed[1:]

    def step(self, control: Array, arrived: Array) -> Self:
        """`arrived` is 1 or 0 for each input. A chance in between gives the expected input."""
        applied, left = arrived * control, self.left
        if self.hold_steps:
            applied = applied + (1 - arrived) * self.held
            left = (arrived > 0) * self.hold_steps + (arrived == 0) * (left - 1)
        return type(self)(self.hold_steps, left, (*self.under_way, applied))

    def map(self, change: Callable[[Array], Array]) -> Self:
        """With every array changed alike: to a tensor, say, or with some episodes cleared."""
        delayed = tuple(map(change, self.delayed))
        return replace(self, left=change(self.left), delayed=delayed)
