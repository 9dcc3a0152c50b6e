"""How much of a loop's distance from its target is no fault of the model's.

Distances are roots of the deviation, so 1 is usual. A start far away, or a move of the target,
leaves a *transient* that takes an unknown time to pass. It is allowed for as long as the distance
keeps shrinking, and otherwise halves with each window of steps.
"""

import math

_ARRIVED = 2.0  # a window's mean distance at which the transient is over
_PROGRESS = 0.99  # of the last window's mean


class Settling:
    def __init__(self, window: int) -> None:
        self.window = window
        self.transient = 0.0  # the distance that is allowed for
        self.restart()

    def restart(self) -> None:
        """Allow for whatever distance comes next."""
        self.steps = 0  # since then
        self._carried = self._moved = self._total = self._peak = 0.0
        self._last_mean = math.inf

    @property
    def window_begins(self) -> bool:
        return self.steps % self.window == 0

    def moved(self, distance: float) -> None:
        """The reference has taken the target this far from where it was when the window began."""
        self._moved = max(self._moved, distance)
        self.transient = self._carried + self._moved

    def allow(self, distance: float) -> None:
        self._carried = max(self._carried, distance)
        self.transient = self._carried + self._moved

    def see(self, distance: float) -> None:
        if not self.steps % self.window:
            self._begin_window(distance)
        self.steps += 1
        self._total += distance
        if distance > self._peak:
            self._peak = distance

    def _begin_window(self, distance: float) -> None:
        mean, left = self._total / self.window, min(self.transient, self._peak)
        if not self.steps:
            left = distance
        else:
            if mean <= _ARRIVED:
                left = min(left, self._moved)
            elif mean >= _PROGRESS * self._last_mean + self._moved:
                left /= 2
            self._last_mean = mean + self._moved
        self.transient = self._carried = left
        self._moved = self._total = self._peak = 0.0
