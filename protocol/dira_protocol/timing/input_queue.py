"""An actuator's queue of inputs, played by the clock."""

from collections.abc import Sequence

from dira_protocol.timing.clocks import drift

Inputs = tuple[float, ...]


class InputQueue:
    """A packet overwrites it. Each step has its own entry, and after the last comes the trim.

    The last entry outlasts its step until the next packet is a quarter of a period overdue, so that
    jitter opens no gap of trim. That is three quarters of a period at most, which leaves one
    quarter for the error in `began`.
    """

    def __init__(self, trim: Sequence[float], period: int, steps: int) -> None:
        """`steps` is how many a packet covers: those of its plan, or its own and the hold's."""
        self.trim, self._period, self._steps = tuple(trim), period, steps
        self.plan: Inputs = ()
        self.began = self._life = 0

    def put(self, plan: Inputs, began: int, now: int) -> int | None:
        """Take the packet of the step that `began` then, and return how many steps late it is.

        None if all of it is past. The queue then stays as it was.
        """
        period = self._period
        late, phase = divmod(now - began, period)
        if late >= self._steps:
            return None
        self.plan, self.began = plan, began
        self._life = self._steps * period + min(phase + period // 4, period - period // 4)
        return late

    def clear(self) -> None:
        self._life = 0

    def entry(self, now: int) -> int | None:
        """The place in the plan of what to apply now, or None for the trim."""
        age = now - self.began
        age += drift(age)
        if not 0 <= age < self._life:
            return None
        return min(age // self._period, len(self.plan) // len(self.trim) - 1)

    def inputs(self, now: int) -> Inputs:
        k, size = self.entry(now), len(self.trim)
        return self.trim if k is None else self.plan[k * size : (k + 1) * size]

    def next_change(self, now: int) -> int | None:
        """When `entry` will next change, or a moment before. None while it is the trim."""
        if (k := self.entry(now)) is None:
            return None
        last = (k + 1) * len(self.trim) == len(self.plan)
        age = self._life if last else (k + 1) * self._period
        return self.began + age - drift(age)
