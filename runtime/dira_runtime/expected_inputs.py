"""The inputs that actuators are expected to apply, from the packets sent and their chances."""

from collections.abc import Sequence

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Decision
from dira_runtime.input_limits import input_slews


def miss_chances(sent: Sequence[Decision], chances: Floats) -> Floats:
    """(steps, N) that no packet reached an actuator, from the `chances` (M, N) of each."""
    schedules = np.array([each.schedule for each in sent])
    missed, steps = np.ones((len(sent), chances.shape[1])), np.arange(len(sent))[:, None]
    arrives = chances[np.arange(len(chances)), schedules] * (schedules >= 0)
    np.multiply.at(missed, (steps, schedules), 1 - arrives)
    return missed


class ExpectedInputs:
    """Every input is less the trim, and arrays are (steps, m)."""

    def __init__(self, layout: Layout, delay: int = 0) -> None:
        self.slew, self._layout, self._delay = input_slews(layout), layout, delay
        # Those on their way to the plant, and then those queued. Beside each stands the chance
        # that it comes from a packet, and is not the trim.
        self._queue: Floats = np.zeros((delay + layout.packet_life, 2 * len(layout.trim)))
        self.applied: Floats = np.zeros(len(layout.trim))  # by slow actuators

    def hold(self, inputs: Floats) -> None:
        self.applied = inputs
        self._queue[:] = [*inputs, *np.ones(len(inputs))]

    def queued(self, sent: Sequence[Decision], missed: Floats) -> list[Floats]:
        """What the packets ask for in the next steps, and the chance that one is in force."""
        layout = self._layout
        missed = np.tile(missed.repeat(layout.inputs_per_actuator, axis=1), 2)
        plans = np.array([each.plan for each in sent]) - layout.trim
        arriving = np.concatenate([plans, np.ones_like(plans)], 2) * (1 - missed[:, None])
        inputs, life = np.vstack([self._queue, np.zeros_like(missed)]), layout.packet_life
        for k, (kept, new) in enumerate(zip(missed, arriving, strict=True), self._delay):
            inputs[k : k + life] = inputs[k : k + life] * kept + new
        self._queue = inputs[len(sent) :]
        return np.hsplit(inputs[: len(sent)], 2)

    def ramped(self, queued: Floats, in_force: Floats) -> Floats:
        """An actuator ramps towards its packet's input if it has one, and else towards the trim."""
        if (slew := self.slew) is None:
            return queued
        inputs = [self.applied]
        for goal, chance in zip(queued / in_force.clip(1e-12), in_force, strict=True):
            low, high = inputs[-1] - slew, inputs[-1] + slew
            inputs.append(chance * goal.clip(low, high) + (1 - chance) * np.clip(0, low, high))
        self.applied = inputs[-1]
        return np.array(inputs[1:])
