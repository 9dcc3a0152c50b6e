"""Keeping the actuators at inputs that no model chose: those of manual mode, or a stop's trim.

An input off the trim is renewed for ever. The trim is repeated only while an older packet may be
in force, and after that an actuator applies it by itself. Wireless sensors get half of the
slots that those inputs can spare, so that the estimator goes on.
"""

import math

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import BOTH
from dira_runtime.controller import Decision

_FIRST_REPEAT = 0.1  # seconds, so that a slow loop does not wait a period for a lost stop
_OVERDUE = 1.2  # periods without a packet; an actuator with no hold waits for 1.25


class FixedInputs:
    """Its methods take the `chances` (M, N) of a packet, which are 0 where none may be sent."""

    def __init__(self, layout: Layout, inputs: Floats, before: Floats, now: float) -> None:
        """`before` are the inputs that the actuators were given until now."""
        self.inputs = inputs
        self.due = now  # when to send without a state; infinite once there is no more need
        self._layout, self._plan = layout, np.tile(inputs, (layout.plan_steps, 1))
        self._off_trim = differing_actuators(layout, inputs, np.array(layout.trim))
        self._steps_left = layout.packet_life - 1
        self._until = now + (layout.packet_life + 1) * layout.period
        self._pause, self._rounds = _FIRST_REPEAT / 2, 0
        # The expected steps since each had a packet. One with another input counts as far behind.
        self._age = 2.0 * layout.packet_life * differing_actuators(layout, inputs, before)
        self._random = np.random.default_rng(0)
        self._shared = [j for j, kind in enumerate(layout.carries) if kind == BOTH]
        self._owed_to_polls = 0.0  # slots

    def for_step(self, chances: Floats, now: float) -> Decision:
        """One packet on each channel, where it lowers the expected age the most."""
        self._age = age = (self._age + 1) * (self._off_trim | (self._steps_left > 0))
        self._steps_left -= 1
        schedule = np.full(len(chances), -1)
        if age.any():
            # In a random order, or an actuator could be left on a dead channel for good.
            order = self._random.permutation(len(chances)).tolist()
            for j in self._less_polls([j for j in order if chances[j].any()]):
                if (gains := age * chances[j]).any():
                    schedule[j] = i = gains.argmax()
                    age[i] -= gains[i]
            self._put_off(now)
        return Decision.from_plan(schedule, self._plan)

    def between_steps(self, chances: Floats, now: float) -> tuple[list[tuple[int, int]], Decision]:
        """A channel for every actuator that needs a packet. Each round moves both on by one."""
        needy = np.flatnonzero(self._off_trim | (now < self._until) | (not self._rounds))
        packets = []
        for i in np.roll(needy, self._rounds).tolist():
            if len(sound := np.flatnonzero(chances[:, i] > chances[:, i].max() / 4)):
                packets.append((int(sound[(i + self._rounds) % len(sound)]), i))
        self._rounds += 1
        self._pause *= 2 if self._pause < self._layout.period * _OVERDUE else 1
        self._put_off(now)
        return packets, Decision.from_plan(np.full(len(chances), -1), self._plan)

    def _less_polls(self, channels: list[int]) -> list[int]:
        """Those of these channels that are not left to the sensors in this step."""
        shared = [j for j in channels if j in self._shared]
        spare = len(channels) - np.count_nonzero(self._age) / self._layout.packet_life
        left, self._owed_to_polls = divmod(
            self._owed_to_polls + max(0, min(spare, len(shared))) / 2, 1
        )
        return [j for j in channels if j not in shared[: int(left)]]

    def _put_off(self, now: float) -> None:
        due = now + min(self._pause, _OVERDUE * self._layout.period)
        self.due = due if due < self._until or self._off_trim.any() else math.inf


def differing_actuators(layout: Layout, inputs: Floats, others: Floats) -> Bools:
    starts = np.cumsum((0, *layout.inputs_per_actuator[:-1]))
    return np.logical_or.reduceat(inputs != others, starts)
