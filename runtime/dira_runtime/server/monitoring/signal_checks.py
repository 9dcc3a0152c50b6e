"""Checks of each measured signal on its own. docs/operate.md says what each is for.

All but the limits look at a block of steps at once, which costs a step next to nothing. In a
block, a row is a step and NaN is a missing reading.
A wireless signal's time passes in the steps in which its sensor answers.
"""

from collections.abc import Sequence

import numpy as np

from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.layout import Limits
from dira_runtime.server.monitoring.alarms import Findings

BLOCK_STEPS = 25

_CLEAR_STEPS = 20  # inside its limits, so that noise on a limit raises one alarm and not many
_LIVELY_BLOCKS = 3  # in which a signal has changed, before it is expected to go on changing
_ROUNDING = 1e-6  # of a signal's scale: one whose last change was smaller has just converged
_COARSE = 10  # times the longest pause that a signal has come out of
_PUSHED = 3.0  # scales from its target, where even a signal that never moved ought to


class LimitCheck:
    def __init__(self, signals: int) -> None:
        self.limits: list[Limits] = [(None, None)] * signals
        self.active = False
        self._low, self._high = np.full(signals, -np.inf), np.full(signals, np.inf)
        self._found: dict[int | None, str] = {}
        self._inside: Ints = np.zeros(signals, np.int64)

    def set(self, limits: Sequence[Limits], in_service: Bools) -> Findings:
        """Forgets the alarms of signals that have new limits or are out of service."""
        for k, (old, new) in enumerate(zip(self.limits, limits, strict=True)):
            if old != new or not in_service[k]:
                self._found.pop(k, None)
        self.limits = list(limits)
        self._low, self._high = np.array(limits, float).T  # None becomes NaN, which nothing passes
        self.active = any(pair != (None, None) for pair in limits)
        return self._found

    def see(self, y: Floats) -> Findings | None:
        """None while there is nothing to report."""
        beyond = (y < self._low) | (y > self._high)
        if not (self._found or beyond.any()):
            return None
        self._inside = np.where(beyond, 0, self._inside + ~np.isnan(y))
        self._found = {k: v for k, v in self._found.items() if self._inside[k] < _CLEAR_STEPS}
        for k in self._found:
            if k is not None and not (beyond[k] or np.isnan(y[k])):
                self._found[k] = f"is {y[k]:.6g}, only just back within its limits"
        for k in np.flatnonzero(beyond).tolist():
            side, limit = (
                ("below", self._low[k]) if y[k] < self._low[k] else ("above", self._high[k])
            )
            self._found[k] = f"is {y[k]:.6g}, {side} its limit of {limit:.6g}"
        return self._found


class RunawayCheck:
    """A plant that swings through its target as it runs away is still one alarm."""

    def __init__(self, steps: int) -> None:
        """It clears after this many steps in a row within bounds."""
        self.signal: int | None = None  # the one that was furthest off, while the alarm stands
        self._steps, self._within = steps, 0

    def see(self, y: Floats, scaled: Floats, beyond: bool) -> Findings:
        """`scaled` is in proportion to each signal's distance from its target, in its scales."""
        self._within = 0 if beyond else self._within + 1
        furthest = int(np.fmax(np.abs(scaled), 0).argmax())
        k = self.signal = furthest if self.signal is None else self.signal
        if self._within >= self._steps:
            self.signal = None
            return {}
        if not beyond:
            return {k: f"is {y[k]:.6g}, and the plant has only just come back"}
        return {k: f"is {y[k]:.6g}" + ", the furthest from its target" * (k == furthest)}


class StuckCheck:
    """A signal that has stopped changing, or arriving.

    A coarse sensor, whose smallest step is above its scale, rightly rests next to its target.
    """

    def __init__(self, scale: Floats, steps: Sequence[int]) -> None:
        """`steps` is each signal's longest pause, or 0 for no check."""
        self._scale, self._steps = scale, np.where(steps, steps, np.inf)
        self._value, self._resolution = np.full((2, len(scale)), np.nan)
        self.resting = np.zeros(len(scale), bool)  # the coarse ones within a step of their target
        self._pause, self._longest, self._lively, self._last_change = np.zeros((4, len(scale)))
        self._stuck, self._missing = np.zeros((2, len(scale)), bool)

    def clear(self) -> None:
        self._pause.fill(0)

    def see(
        self, block: Floats, target: Floats, steps: Ints, in_service: Bools, driven: bool
    ) -> Findings:
        """`steps` counts those of the block in which each signal could have been read.

        A plant that is not `driven` may come to rest, so then only silence makes a pause.
        """
        low, high = np.fmin.reduce(block), np.fmax.reduce(block)
        gaps = np.diff(np.sort(np.vstack([self._value, block]), axis=0), axis=0)
        least = np.fmin.reduce(np.where(gaps > 0, gaps, np.nan))
        self._resolution, change = np.fmin(self._resolution, least), high - low
        if np.count_nonzero(change > 0) == len(change) and not np.count_nonzero(self._pause):
            self._value, self._last_change, self._lively = high, change, self._lively + 1
            self.resting.fill(False)
            return {}
        change = np.fmax(change, np.abs(high - self._value))
        changed = change > 0
        self._lively += changed
        self._value = np.where(np.isnan(high), self._value, high)
        self._last_change = np.where(changed, change, self._last_change)
        ended = changed & ~self._stuck & (self._lively > 1)
        self._longest = np.where(ended, np.maximum(self._longest, self._pause), self._longest)
        counts = driven | np.isnan(high)
        lively, error = self._lively >= _LIVELY_BLOCKS, np.abs(self._value - target)
        halted = lively & (self._last_change > _ROUNDING * self._scale)
        pushed = error > _PUSHED * self._scale
        self.resting = lively & (self._resolution > np.maximum(self._scale, error)) & (high == low)
        excused = changed | self.resting | ~in_service
        self._pause = np.where(excused, 0, self._pause + counts * steps)
        overdue = self._pause >= np.maximum(self._steps, _COARSE * self._longest)
        self._missing = np.where(steps, np.isnan(high), self._missing)
        self._stuck = overdue & (halted | pushed | self._missing)
        return {
            k: f"has had no reading for {self._pause[k]:.0f} steps"
            if self._missing[k]
            else f"has read {self._value[k]:.6g} for {self._pause[k]:.0f} steps"
            for k in np.flatnonzero(self._stuck).tolist()
        }


class Spell:
    """For each signal, whether a fault has lasted. A step without it takes one off the count."""

    def __init__(self, signals: int, steps: int) -> None:
        self.steps = steps
        self.count, self.lasting = np.zeros(signals), np.zeros(signals, bool)

    def clear(self, signals: Bools | slice = slice(None)) -> None:
        self.count[signals], self.lasting[signals] = 0, False

    def see(self, fault: Bools, steps: Ints | int = BLOCK_STEPS) -> list[int]:
        """Returns the signals whose count has reached the top, and not been back to 0 since."""
        if not (fault.any() or self.count.any()):
            return []
        self.count = np.clip(self.count + np.where(fault, steps, -steps), 0, self.steps)
        self.lasting = (self.lasting | (self.count == self.steps)) & (self.count > 0)
        found: list[int] = np.flatnonzero(self.lasting).tolist()
        return found


class OffTargetCheck:
    """A signal that stays far from its target, and is not on its way back."""

    def __init__(self, scale: Floats, factor: float, steps: int) -> None:
        self.spell = Spell(len(scale), steps)
        self._scale, self._factor = scale, factor or np.inf
        self._peak = np.zeros(len(scale))

    def see(self, block: Floats, target: Floats, transient: float) -> Findings:
        """`transient` is the distance, in scales, that a start or a move accounts for."""
        gap = np.fmax.reduce(np.abs(block - target))  # the peak, since it may swing through
        far = gap > (self._factor + transient) * self._scale
        if not (np.count_nonzero(far) or np.count_nonzero(self.spell.count)):
            return {}
        self._peak = np.fmax(gap, np.where(self.spell.count > 0, self._peak, 0))
        self.spell.clear((gap < self._peak / 2) & far & ~self.spell.lasting)
        self._peak = np.where(self.spell.count > 0, self._peak, gap)
        return {
            k: f"stays {gap[k]:.3g} from its target, {gap[k] / self._scale[k]:.0f} times the usual"
            for k in self.spell.see(far, np.where(np.isnan(gap), 0, BLOCK_STEPS))
        }


class MisfitCheck:
    """Readings that the model keeps failing to forecast."""

    def __init__(self, signals: int, factor: float, steps: int) -> None:
        self.spell = Spell(signals, steps)
        self._factor = factor or np.inf

    def see(self, block: Floats, innovations: Floats) -> Findings:
        readings = len(block) - np.isnan(block).sum(0)
        level = np.sqrt(np.square(innovations).sum(0) / np.maximum(readings, 1))
        return {
            k: f"misses the model's forecast by {level[k]:.1f} standard deviations"
            for k in self.spell.see(level > self._factor, np.where(readings, len(block), 0))
        }
