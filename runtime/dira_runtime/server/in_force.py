"""The inputs that the actuators now apply, if their last packets arrived."""

from itertools import count
from typing import NamedTuple

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Decision
from dira_runtime.input_limits import input_slews
from dira_runtime.server.models.plant_model import PlantModel


class Sent(NamedTuple):
    decision: Decision
    tick: int
    time: float


class Moment(NamedTuple):
    """The last that was heard of the plant, or sent to it."""

    time: float  # by the server's clock
    step: int
    lockstep: bool  # then its time passes in steps alone


class _Ramps(NamedTuple):
    """Where slow actuators stood at some moment, and the packets that they have followed since."""

    inputs: Floats
    tick: int
    time: float
    packets: list[Sent | None]
    ahead: float = 0.0  # the steps from the tick to the time, for packets between two steps


class InForce:
    """A packet grows old by the plant's steps, and by the clock where that is quicker."""

    def __init__(self, layout: Layout) -> None:
        self.last: list[Sent | None] = [None] * len(layout.actuators)
        self.moment = Moment(-np.inf, 0, False)
        self.tick = 0  # the plant's steps, counted on through its runs
        self._layout, self._trim = layout, np.array(layout.trim)
        limits = np.array(layout.input_limits, float).T
        self._low, self._high = np.fmax(limits[0], -np.inf), np.fmin(limits[1], np.inf)
        self._spans = [layout.inputs_of(i) for i in range(len(layout.actuators))]
        self._slew = input_slews(layout)
        self._ramps = _Ramps(self._trim, 0, -np.inf, self.last.copy())

    def restore(self, inputs: Floats, queued: Floats, moment: Moment) -> None:
        """Go on from what an earlier server knew."""
        self.last = [Sent(Decision(np.empty(0, int), queued), 0, moment.time)] * len(self.last)
        self.moment = moment
        self._ramps = _Ramps(inputs, 1, moment.time + self._layout.period, self.last.copy())

    def follow_ramps(self) -> None:
        """Call it when `last` has this moment's packets."""
        if self._slew is not None:
            ramps, now = self._ramps, self.moment.time
            between = self.tick <= ramps.tick  # then only the clock shows how far they have come
            steps = self._steps_since(ramps, now, not between, ramps.ahead)
            ahead = min(ramps.ahead + steps, 1) * between
            self._ramps = _Ramps(
                self._ramped(ramps, steps), self.tick, now, self.last.copy(), ahead
            )

    def begin_run(self, first: Moment, plant: PlantModel | None) -> Floats:
        """Returns the inputs under which the plant would rest where it now is.

        Holds that ran out a moment ago have left it where they had it. Only as it settles does the
        trim become the better guess. Without a `plant` that bears loads, the trim counts at once.
        """
        layout, last = self._layout, self.moment
        if first.lockstep and first.step < last.step:  # another emulation, with new actuators
            self.last = [None] * len(self.last)
            self._ramps = _Ramps(self._trim, self.tick, -np.inf, self.last.copy())
        before = self.inputs(last.time)
        steps = 0 if first.lockstep else max(0, first.step - last.step - 1)
        self.tick, self.moment = self.tick + steps, first
        away = 0 if first.lockstep else max(steps, (first.time - last.time) / layout.period)
        if plant is None or not plant.bounded or away <= layout.packet_life:
            return self.inputs(first.time)
        after = self._trim if self._slew is None else self.inputs(first.time)
        share = plant.settled_share(after - before, away - layout.packet_life)
        return np.asarray(after + (1 - share) * (before - after))

    def inputs(self, now: float) -> Floats:
        """As `queued`, but a slow actuator may be on its way there. Another thread may call it."""
        if self._slew is None:
            return self.queued(now)
        ramps = self._ramps
        inputs = self._ramped(ramps, self._steps_since(ramps, now, True, ramps.ahead) + 1)
        return inputs.clip(self._low, self._high)

    def queued(self, now: float) -> Floats:
        """What the actuators' packets ask for."""
        layout, inputs = self._layout, self._trim.copy()
        for span, sent in zip(self._spans, self.last.copy(), strict=True):
            if sent and (age := max(self._steps_since(sent, now, True), 0)) < layout.packet_life:
                plan = sent.decision.plan
                inputs[span] = plan[min(int(age), len(plan) - 1), span]
        return inputs.clip(self._low, self._high)  # single precision may overstep

    def _steps_since(
        self, then: Sent | _Ramps, now: float, lenient: bool, ahead: float = 0
    ) -> float:
        """If `lenient`, a step that ends up to half a period late is still one step."""
        ticks = self.tick - then.tick
        if self.moment.lockstep:
            return ticks
        return max(ticks - ahead, (now - then.time) / self._layout.period - 0.5 * lenient)

    def _ramped(self, ramps: _Ramps, steps: float) -> Floats:
        """The inputs after this many steps. A plan's last input, or the trim, lasts for many."""
        assert self._slew is not None
        inputs, layout = ramps.inputs.copy(), self._layout
        for span, sent in zip(self._spans, ramps.packets, strict=True):
            legs, age = [(self._trim, np.inf)], 0.0  # each input, and the age at which it ends
            if sent:
                *first, last = sent.decision.plan
                legs = [*zip(first, count(1)), (last, layout.packet_life), *legs]
                elapsed = 0 if self.moment.lockstep else (ramps.time - sent.time) / layout.period
                age = max(ramps.tick - sent.tick, elapsed - 0.5)
            until = age + steps
            for goal, ends in legs:
                if (lasts := min(ends, until) - age) > 0:
                    u, reach, age = inputs[span], self._slew[span] * lasts, age + lasts
                    inputs[span] = goal[span].clip(u - reach, u + reach)
        return inputs
