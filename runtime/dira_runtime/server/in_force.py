"""The inputs that the actuators now apply, if their last packets arrived."""

from typing import NamedTuple

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Decision
from dira_runtime.server.models.plant_model import PlantModel
from dira_runtime.server.operating_state import input_limits


class Sent(NamedTuple):
    decision: Decision
    tick: int
    time: float


class Moment(NamedTuple):
    """The last that was heard of the plant, or sent to it."""

    time: float  # by the server's clock
    step: int
    lockstep: bool  # then its time passes in steps alone


class InForce:
    """A packet grows old by the plant's steps, and by the clock where that is quicker."""

    def __init__(self, layout: Layout) -> None:
        self.last: list[Sent | None] = [None] * len(layout.actuators)
        self.moment = Moment(-np.inf, 0, False)
        self.tick = 0  # the plant's steps, counted on through its runs
        self._layout, self._trim = layout, np.array(layout.trim)
        limits = np.array(input_limits(layout), float).T
        self._low, self._high = np.fmax(limits[0], -np.inf), np.fmin(limits[1], np.inf)
        self._spans = [layout.inputs_of(i) for i in range(len(layout.actuators))]

    def restore(self, inputs: Floats, moment: Moment) -> None:
        """Go on from what an earlier server knew."""
        self.last = [Sent(Decision(np.empty(0, int), inputs), 0, moment.time)] * len(self.last)
        self.moment = moment

    def begin_run(self, first: Moment, plant: PlantModel | None) -> Floats:
        """Returns the inputs under which the plant would rest where it now is.

        Holds that ran out a moment ago have left it where they had it. Only as it settles does the
        trim become the better guess. Without a `plant` that bears loads, the trim counts at once.
        """
        layout, last = self._layout, self.moment
        if first.lockstep and first.step < last.step:  # another emulation, with new actuators
            self.last = [None] * len(self.last)
        before = self.inputs(last.time)
        steps = 0 if first.lockstep else max(0, first.step - last.step - 1)
        self.tick, self.moment = self.tick + steps, first
        away = 0 if first.lockstep else max(steps, (first.time - last.time) / layout.period)
        if plant is None or not plant.bounded or away <= layout.packet_life:
            return self.inputs(first.time)
        share = plant.settled_share(self._trim - before, away - layout.packet_life)
        return np.asarray(self._trim + (1 - share) * (before - self._trim))

    def inputs(self, now: float) -> Floats:
        """Another thread may call it."""
        layout, inputs, lockstep = self._layout, self._trim.copy(), self.moment.lockstep
        for span, sent in zip(self._spans, self.last.copy(), strict=True):
            if sent is None:
                continue
            # The half keeps the input of a step that has only just ended.
            elapsed = 0 if lockstep else (now - sent.time) / layout.period - 0.5
            if (age := max(self.tick - sent.tick, elapsed, 0)) < layout.packet_life:
                plan = sent.decision.plan
                inputs[span] = plan[min(int(age), len(plan) - 1), span]
        return inputs.clip(self._low, self._high)  # single precision may overstep
