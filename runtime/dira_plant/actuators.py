"""What actuators do with packets, for the simulator, the emulators, the baselines and training.

An actuator is a queue of inputs. A packet overwrites it: with a plan, or with one input that is
repeated for the packet's life. Each step takes the front, and an empty queue gives the trim. A
slow actuator ramps towards that input, and a delay is a shift after that.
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

    packet_life: int
    plan: Array  # (episodes, plan_steps, m) from the last step on; its last row stands for the rest
    left: Array  # how many inputs the queue still has
    delayed: tuple[Array, ...]  # the last `delay + 1` that were applied, the oldest first

    @classmethod
    def at_rest(cls, plant: Plant, episodes: int) -> Self:
        trim = np.zeros((episodes, len(plant.trim)))
        plan = np.zeros((episodes, plant.plan_steps, len(plant.trim)))
        return cls(plant.packet_life, plan, trim, (trim,) * (plant.delay + 1))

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
        return self._rest_of_plan[:, 0]

    @property
    def under_way(self) -> tuple[Array, ...]:
        """The inputs that were applied and that the plant has yet to feel, the oldest first."""
        return self.delayed[1:]

    def step(self, packet: Array, arrived: Array, slew: Array | None = None) -> Self:
        """`packet` is a plan (episodes, plan_steps, m), or one input for all of its life.

        `arrived` is 1 or 0 for each input. A chance in between gives the expected input.
        With a `slew`, the applied input moves towards the queue's by no more than that.
        """
        got = arrived[:, None] if np.ndim(arrived) else arrived
        plan, left = got * as_plan(packet), self.left
        if self.packet_life > 1:
            plan = plan + (1 - got) * self._rest_of_plan
            left = (arrived > 0) * (self.packet_life - 1) + (arrived == 0) * (left - 1)
        u = plan[:, 0]
        if slew is not None:
            u = u.clip(self.applied - slew, self.applied + slew)
        return type(self)(self.packet_life, plan, left, (*self.under_way, u))

    def map(self, change: Callable[[Array], Array]) -> Self:
        """With every array changed alike: to a tensor, say, or with some episodes cleared."""
        delayed = tuple(map(change, self.delayed))
        return replace(self, plan=change(self.plan), left=change(self.left), delayed=delayed)

    @property
    def _rest_of_plan(self) -> Array:
        last = self.plan.shape[1] - 1
        moved_up = self.plan[:, [*range(1, last + 1), last]] if last else self.plan
        return moved_up * (self.left > 0)[:, None]


def as_plan(packet: Array) -> Array:
    """(episodes, steps, m), from that or from one input for each episode."""
    return packet if packet.ndim == 3 else packet[:, None]
