"""The search for a certificate, within a budget of arithmetic so that every machine agrees."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dira_plant import Channel, Plant
from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Bools
from dira_protocol.model_file import IDLE
from dira_trainer.stabilisability import fading, schedules
from dira_trainer.stabilisability.certificate import Certificate, certify, step_work
from dira_trainer.stabilisability.jump_system import Loop, loop_size, scaled

_MOST_STATES = 256  # of the channels' joint chain
_LEAST_STEPS = 100  # that a budget must pay for, or fewer channels with memory are used
_MOST_STEPS = 3000  # for one schedule


class Search:
    """Tries schedules for one plant, on any set of channels."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._units = plant, scaled(plant)
        self.need = schedules.needs(self._units, plant.owner, radius=0.999)
        self.spent = 0.0  # in floating-point operations
        self.shortfall: str | None = None  # what kept the last search from being a full one

    def unaided(self) -> bool:
        """Whether the plant is shown to be stable with no packet at all."""
        A = self._units.A
        if np.abs(np.linalg.eigvals(A)).max() > 1 - 1e-10:
            return False
        P = Lyapunov(A.T).solve(np.eye(len(A)))
        rounding = 16 * np.finfo(float).eps * len(A) * (1 + np.vdot(A, A)) * np.linalg.norm(P)
        return bool(np.linalg.eigvalsh([P, P - A.T @ P @ A]).min() > rounding)

    def run(self, channels: Sequence[Channel], budget: float) -> Certificate | None:
        """A certificate whose schedule has a column for each of these channels."""
        plant, limit = self._plant, self.spent + budget
        size, inputs = loop_size(plant), len(plant.trim) * (1 + plant.hold_steps)
        self.shortfall = None
        if step_work(size, inputs, 1) * 8 > budget:
            self.shortfall = f"with its delay and hold the loop has {size} states, too many to test"
            return None
        most = _MOST_STATES
        while most > 1 and step_work(size, inputs, most) * _LEAST_STEPS > budget:
            most -= 1
        capacity = fading.capacity(channels, plant.actuators)
        worth = capacity @ (self.need + 1e-9)
        used = fading.affordable(channels, worth, most)
        if left_out := int((worth > 0).sum()) - len(used):
            self.shortfall = f"the fades of {left_out} more channels were too many to test at once"
        if not len(used):
            return None
        chain = fading.joint_chain([channels[j] for j in used], plant.actuators)
        work = step_work(size, inputs, len(chain.stationary))
        fades = np.array([len(channels[j].loss) > 1 for j in used])
        most_steps = min(int(0.6 * budget / work), _MOST_STEPS)
        tried = schedules.candidates(self.need, self._vital, capacity[used], fades, most_steps // 3)
        for schedule in tried:
            steps = min(int((limit - self.spent) / work), most_steps)
            found, taken = certify(self._loop, chain, schedule, steps)
            self.spent += taken * work
            if found is not None:
                whole = np.full((len(schedule), len(channels)), IDLE)
                whole[:, used] = schedule
                return replace(found, schedule=whole)
        return None

    @cached_property
    def _loop(self) -> Loop:
        return Loop(self._plant, self._units)

    @cached_property
    def _vital(self) -> Bools:
        # A pole on the unit circle needs next to nothing, but not nothing.
        return schedules.needs(self._units, self._plant.owner, radius=0.9) > 0.1
