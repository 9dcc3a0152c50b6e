"""How another host's clock reads on this one. An offset is the local time less the remote time."""

import time

DRIFT_BITS = 12  # two clocks may differ in rate by one part in 2**12, which is 244 ppm
HORIZON = 512  # periods, in which that drift and the allowance for it add up to a quarter of one


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def period_us(seconds: float) -> int:
    return max(1, microseconds(seconds))


def now() -> int:
    return time.monotonic_ns() // 1000


def drift(span: int) -> int:
    """The most that two clocks can part in this time."""
    return max(0, span) >> DRIFT_BITS


class OffsetBound:
    """An upper bound on the offset, from the fact that no message arrives before it was sent.

    It exceeds the offset by the delay of the quickest recent message, which nothing that travels
    one way can measure.
    """

    def __init__(self) -> None:
        self._least: tuple[int, int] | None = None  # arrival less sending, and when that was

    def lag(self, sent: int, now: int) -> int:
        """How much slower than the quickest a message was. Below 0, it is the new quickest."""
        lag = 0
        if self._least:
            offset, seen = self._least
            lag = now - sent - offset - drift(now - seen)
        if lag <= 0:
            self._least = now - sent, now
        return lag


class OneWayClock:
    """An `OffsetBound` that counts only while several messages bear it out.

    One message alone may have been held up, and so may a burst. But those of a burst disagree, as
    they were sent a period apart.
    """

    def __init__(self, period: int) -> None:
        self._period, self._bound = period, OffsetBound()
        self._prompt: int | None = None  # when a message last agreed with the bound
        self._since = self._fallen = 0  # when agreement began, and the bound's fall from then on
        self._heard, self._trusted = 0, False

    def lag(self, sent: int, now: int) -> int | None:
        """How long a message was held up on its way, or None while that cannot be told."""
        period, lag = self._period, self._bound.lag(sent, now)
        doubt = -1 if self._prompt is None else now - self._prompt
        recent = 0 <= doubt <= HORIZON * period
        self._trusted &= now - self._heard <= HORIZON * period
        self._heard = now
        if lag <= period // 4:
            self._fallen = (0 if self._trusted else self._fallen) + max(0, -lag)
            if not recent or self._fallen > period // 4:
                self._since, self._fallen, self._trusted = now, 0, False
            elif now - self._since >= period + period // 2:
                self._trusted = True
            self._prompt = now
        if not self._trusted or doubt < 0:
            return None
        # Only slow messages have come for long. The clocks may have drifted against the allowance.
        return max(0, lag) if recent else lag + 2 * drift(doubt)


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
        best = self._best
        if best is None or asked - answered >= best[0] - drift(asked - best[1]):
            self._best = asked - answered, asked, now - asked

    def local(self, remote: int, now: int) -> int | None:
        """When the remote clock read `remote`. None before the first answer."""
        if self._best is None:
            return None
        offset, asked, round_trip = self._best
        outward = min(round_trip // 2, self._period // 4)
        return min(now, remote + offset - drift(now - asked) + outward)
