"""How another host's clock reads on this one. An offset is the local time less the remote time.

docs/deploy.md#timing gives the reasons. datagrams/c/dira_receiver.c has `OneWayClock` in C.
"""

import time

DRIFT_BITS = 12  # two clocks may differ in rate by one part in 2**12, which is 244 ppm
HORIZON = 512  # periods, in which that drift and the allowance for it add up to a quarter of one
# How long a delay must last to be taken for a change of the offset. It is half of the second for
# which an actuator may be deaf, so that there is time to begin again after a stray quick message.
PATIENCE = 500_000


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def period_us(seconds: float) -> int:
    return max(1, microseconds(seconds))


def now() -> int:
    """On a clock that no time daemon slews, as one does Linux's plain monotonic clock."""
    if hasattr(time, "CLOCK_MONOTONIC_RAW"):
        return time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW) // 1000
    return time.perf_counter_ns() // 1000


def seconds() -> float:
    """`now`, in seconds."""
    return now() / 1e6


def drift(span: int) -> int:
    """The most that two clocks can part in this time."""
    return max(0, span) >> DRIFT_BITS


class SteadyRun:
    """Messages whose *transit*, which is arrival less sending, stays the same.

    A live stream is steady. A backlog that drains or grows is not, nor are stragglers.
    """

    def __init__(self, fall: int, rise: int, span: int, needed: int) -> None:
        """A run is complete when `needed` messages agree, over `span`.

        Their transits may `fall` below the first, and `rise` above the least, by so much.
        """
        self._fall, self._rise, self._span, self._needed = fall, rise, span, needed
        self.count = self.least = self._first = self._since = self._agreed = 0

    def completed_by(self, transit: int, now: int) -> bool:
        """If so, the next run begins with this message."""
        slower = transit > self.least + self._rise
        if self.count and slower and now - self._agreed <= PATIENCE // 2:
            return False  # jitter, unless it goes on
        agrees = self.count > 0 and not slower and transit >= self._first - self._fall
        self.count, self._agreed = self.count + 1, now
        complete = agrees and self.count >= self._needed and now - self._since >= self._span
        self.least = min(self.least, transit) if agrees else transit
        if complete or not agrees:
            self.count, self._first, self._since = 1, self.least, now
        return complete


class OffsetBound:
    """An upper bound on the offset, from the fact that no message arrives before it was sent.

    It exceeds the offset by the delay of the quickest recent message, which nothing that travels
    one way can measure. So a lasting delay looks just like a sender whose clock has halted. It is
    taken for a delay while any message is still of use, and else, once it is steady, for a halt.
    """

    def __init__(self, period: int, life: int) -> None:
        """`life` is the age at which a message is of no more use."""
        self.resets = 0  # how often the bound was given up
        self._life = life
        self._least: tuple[int, int] | None = None  # the transit, and when that was
        # A working link may jitter by half of a packet's life, but a steady 6% is a growing queue.
        tolerance = max(period // 2, min(life // 2, PATIENCE // 16))
        needed = min(4, max(2, 1 + 2 * PATIENCE // period))  # as many as a second holds
        self._useless = SteadyRun(tolerance, tolerance, max(PATIENCE, period // 2), needed)

    def excess(self, sent: int, now: int) -> int:
        """A message's transit over the bound, which stays as it is. 0 if there is none yet."""
        if self._least is None:
            return 0
        offset, seen = self._least
        return now - sent - offset - drift(now - seen)

    def lag(self, sent: int, now: int, spent: int = 0) -> int:
        """How much slower than the quickest a message was. Below 0, it is the new quickest.

        `spent` is the part of its life that goes on other hops.
        """
        transit, lag = now - sent, self.excess(sent, now)
        if lag <= 0:
            self._least = transit, now
        elif spent + lag >= self._life:
            if not self._useless.completed_by(transit, now):
                return lag
            self._least, lag = (self._useless.least, now), transit - self._useless.least
            self.resets += 1
        self._useless.count = 0
        return lag


class OneWayClock:
    """An `OffsetBound` that counts only once other messages have borne it out.

    One message alone may have been held up, and so may a burst. But each of a burst is quicker
    than the last, as they were sent a period apart. A short run that is very steady rules that
    out. On a link with too much jitter for that, a longer one does that only has to stop falling.
    """

    def __init__(self, period: int, life: int) -> None:
        self.bound, self._period = OffsetBound(period, life), period
        span = min(period + period // 2, max(PATIENCE, period // 2))
        self._short = SteadyRun(period // 4, period // 4, span, 2)
        self._long = SteadyRun(period // 4, life, PATIENCE // 8, 5)
        self._heard, self._trusted = 0, False

    def agrees(self, sent: int, now: int) -> bool:
        """Whether a sender that has started again still has the same clock."""
        return abs(self.bound.excess(sent, now)) <= self._period // 4

    def lag(self, sent: int, now: int, spent: int) -> int | None:
        """How long a message was held up on its way, or None while that cannot be told."""
        period, lag = self._period, self.bound.lag(sent, now, spent)
        if lag < -(period // 4) or now - self._heard > HORIZON * period:
            self._trusted, self._long.count = False, 0
        self._heard = now
        self._trusted |= self._short.completed_by(now - sent, now)
        self._trusted |= self._long.completed_by(now - sent, now)
        return max(0, lag) if self._trusted else None


class RoundTripClock:
    """A lower bound on the offset, from the fact that no question is answered before it was asked.

    Whatever the delays, `local` is at most a quarter of a period later than the truth.
    """

    def __init__(self, period: int) -> None:
        self._period = period
        self._best: tuple[int, int, int] | None = None  # the bound, when it held, the round trip

    @property
    def vague(self) -> bool:
        """Whether a quicker round trip would be worth having."""
        return self._best is None or self._best[2] > self._period // 2

    def observe(self, asked: int, answered: int, now: int) -> None:
        """`answered` is by the remote clock."""
        if self._best:
            offset, then, _ = self._best
            # The offset lies between these two. A bound above both dates from before a halt.
            if asked - answered < offset - drift(now - then) <= now - answered:
                return
        self._best = asked - answered, asked, now - asked

    def local(self, remote: int, now: int) -> int | None:
        """When the remote clock read `remote`. None before the first answer."""
        if self._best is None:
            return None
        offset, asked, round_trip = self._best
        outward = min(round_trip // 2, self._period // 4)
        return min(now, remote + offset - drift(now - asked) + outward)
