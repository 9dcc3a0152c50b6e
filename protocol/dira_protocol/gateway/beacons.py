"""Which actuator needs a beacon, and when. Times are microseconds.

An actuator that has heard nothing for long cannot tell the drift of its clock from a delay, and
would refuse the rare command that is worth its price. Beacons keep it in step.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dira_protocol.datagrams.sender import BEACON_PERIODS


class Beacons:
    def __init__(self, channels: Mapping[int, Sequence[int]], period: int, now: int) -> None:
        """`channels` are those that reach each actuator. They take turns, as one may be dead."""
        self._channels = {i: deque(reach) for i, reach in channels.items() if reach}
        self._served = dict.fromkeys(self._channels, now)  # the longest ago comes first
        self._period, self._last = period, now

    @property
    def due(self) -> float:
        """Two are a period apart at least, so that no burst of them holds up a step."""
        first = next(iter(self._served.values()), float("inf"))
        return max(first + BEACON_PERIODS * self._period, self._last + self._period)

    def note(self, actuator: int, now: int) -> None:
        """A datagram has gone to this actuator."""
        with suppress(KeyError):
            del self._served[actuator]
            self._served[actuator] = now

    def take(self, now: int) -> tuple[int, int]:
        """The channel and the actuator of the one that is `due`."""
        actuator, self._last = next(iter(self._served)), now
        self.note(actuator, now)
        self._channels[actuator].rotate()
        return self._channels[actuator][0], actuator
