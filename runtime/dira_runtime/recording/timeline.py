"""What recorded steps say of the plant: its own time, and the inputs that it is expected to get.

A recording has no ACKs. Each packet counts with its channel's chance of delivery, as the model in
service had measured it.
"""

from collections.abc import Sequence

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.model_file import ModelInfo
from dira_runtime.delivery import Delivery
from dira_runtime.expected_inputs import ExpectedInputs, miss_chances
from dira_runtime.recording.format import Step

# A packet this surely in force counts as certain. Or an input that is only held would seem to move.
_SURE = 0.99


def follows(step: Step, last: Step) -> bool:
    return step.run == last.run and step.step == last.step + 1


class Timeline:
    def __init__(self) -> None:
        self._last: Step | None = None
        self._info: ModelInfo | None = None
        self._tick = -1

    def add(self, info: ModelInfo, steps: Sequence[Step]) -> tuple[Floats, Floats]:
        """Seconds and inputs (steps, m) for steps that follow each other.

        An input is NaN where a packet from before a gap may still be in force.
        """
        layout, first, last = info.layout, steps[0], self._last
        if info is not self._info:
            self._info, self._chances = info, Delivery.of(info, info.name).chances(None)
        if last is None or not follows(first, last):
            self._inputs, self._age = ExpectedInputs(layout), 0
            if first.step:  # a slow actuator is then nearer to its command than to the trim
                self._inputs.applied = first.sent.control - layout.trim
            if last is not None:
                away = first.step - last.step if first.run == last.run else 0
                self._tick += max(1, (away or round((first.time - last.time) / layout.period)) - 1)
        sent, count = [step.sent for step in steps], np.arange(1, len(steps) + 1)
        queued, in_force = self._inputs.queued(sent, miss_chances(sent, self._chances))
        certainty = np.where(sure := in_force > _SURE, in_force, 1)
        inputs = self._inputs.ramped(queued / certainty, in_force / certainty) + layout.trim
        inputs[~sure & (self._age + count < layout.packet_life)[:, None]] = np.nan
        seconds = (self._tick + count) * layout.period
        self._last, self._age, self._tick = (
            steps[-1],
            self._age + len(steps),
            self._tick + len(steps),
        )
        return seconds, inputs
