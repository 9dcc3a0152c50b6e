"""Judging the loop from its states: the alarms, and the trial of a swapped model.

Both go by the *deviation*: the mean over the states of `((x − setpoint) / scale)²`, where `scale`
is each state's standard deviation with a perfect network. So that network holds it at 1 on average.
"""

import math
import sys

import numpy as np

from dira_protocol.arrays import Floats

RUNAWAY, FROZEN, NON_FINITE = ALARMS = ("runaway", "frozen", "non_finite")
NON_FINITE_STEPS = 10  # in a row; a single bad sample is only counted
TRIAL_STEPS = 2000
SETTLING_STEPS = 200  # after a new run or a set-point move, no model is to blame for the deviation
_MEMORY_STEPS = 1000


class Monitor:
    def __init__(self, scale: list[float], runaway: float, frozen_steps: int) -> None:
        self.alarm: str | None = None  # what the last state showed
        self.deviation = 0.0  # its mean over the last `_MEMORY_STEPS` or so
        self._weights = 1 / (np.array(scale) * math.sqrt(len(scale)))
        self._runaway, self._frozen_steps = runaway, frozen_steps
        self._steps, self._latest = 0, 0.0
        self._trial: _Trial | None = None
        self.restart()

    @property
    def on_trial(self) -> bool:
        return self._trial is not None

    def restart(self) -> None:
        """The next state may be far from the set-point through no fault of the loop's."""
        self._limit: float | None = None
        self._last_state, self._repeats = b"", 0
        self._unusable = 0
        self._settling = SETTLING_STEPS

    def begin_trial(self, factor: float) -> None:
        # The last term keeps a plant that was already running away from failing its rescuer.
        self._trial = _Trial(factor * max(1.0, self.deviation, self._latest / 10))

    def end_trial(self) -> None:
        self._trial = None

    def see_unusable(self) -> None:
        """Take a step whose state or control was not finite."""
        self._unusable += 1
        if self._unusable >= NON_FINITE_STEPS:
            self.alarm = NON_FINITE

    def see(self, x: Floats, setpoint: Floats) -> bool:
        """Take a finite state. Returns whether a model on trial has just failed."""
        self._unusable = 0
        scaled = (x - setpoint) * self._weights
        self._latest = deviation = min(float(scaled.dot(scaled)), sys.float_info.max)
        if self._limit is None:
            self._limit = self._runaway * self._runaway * max(1.0, deviation)
        state = x.tobytes()
        self._repeats = self._repeats + 1 if state == self._last_state else 1
        self._last_state = state
        if deviation > self._limit:
            self.alarm = RUNAWAY
        elif 0 < self._frozen_steps <= self._repeats:
            self.alarm = FROZEN
        else:
            self.alarm = None
        if self._settling:
            self._settling -= 1
            return self._trial is not None and self.alarm == RUNAWAY
        self._steps += 1
        # Capped, or one runaway would still be most of the mean when the next trial begins.
        capped = min(deviation, self._runaway * self._runaway)
        self.deviation += (capped - self.deviation) / min(self._steps, _MEMORY_STEPS)
        if trial := self._trial:
            trial.steps, trial.total = trial.steps + 1, trial.total + deviation
            if trial.total > trial.allowance * max(trial.steps, SETTLING_STEPS):
                return True
            if trial.steps >= TRIAL_STEPS:
                self._trial = None
        return False


class _Trial:
    def __init__(self, allowance: float) -> None:
        self.allowance, self.steps, self.total = allowance, 0, 0.0
