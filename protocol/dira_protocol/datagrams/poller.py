"""A gateway's side of polls and readings. It has no socket or clock: times are microseconds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.pairing import SensorPairing
from dira_protocol.datagrams.stamps import Stamps
from dira_protocol.wire.messages import LOCKSTEP, Reading


class Answer(NamedTuple):
    """A reading that its sensor has truly made."""

    reading: Reading
    timely: bool  # or its poll is over


class Poller(Stamps):
    """A poll is outstanding until it is answered, a later one goes out, or the next step ends."""

    def __init__(self, pairings: Sequence[SensorPairing], epoch: int, now: int, period: int):
        super().__init__(period, epoch, now)
        self._sensors = {each.index: (each.outputs, fmt.Signer(each)) for each in pairings}
        self._outstanding: set[tuple[int, int]] = set()  # channel and sensor
        self._until = 0.0

    @property
    def step(self) -> tuple[int, int]:
        """The run and the step of the outstanding polls."""
        return self._run, self._step

    def begin(self, run: int, step: int, began: int, flags: int) -> None:
        steps, before = step - self._step if run == self._run else 0, self._began
        super().begin(run, step, began, flags)
        # An emulated plant may be slower than its model.
        pace = max(self._period, (self._began - before) // steps if steps > 0 else 0)
        self._until = math.inf if flags & LOCKSTEP else began + 2 * pace
        self._outstanding.clear()

    def seal(self, poll: Reading, arrives: int) -> bytes | None:
        """The datagram that arrives then at the earliest. None if its reading is due before."""
        if (age := self._age(self._began, arrives)) >= fmt.AGE_STEPS:
            return None
        self._outstanding.add((poll.channel, poll.sensor))
        header = self._header(fmt.POLL, poll.channel, poll.sensor, self._began, age)
        return self._sensors[poll.sensor][1].seal(header)

    def take(self, datagram: bytes, now: int) -> Answer | None:
        """None unless this is a true reading, and no second copy of one that was just taken."""
        if len(datagram) < fmt.OVERHEAD:
            return None
        kind, channel, sensor, epoch, began, _ = fmt.Header.unpack(datagram)
        if kind != fmt.READING or sensor not in self._sensors:
            return None
        outputs, signer = self._sensors[sensor]
        if self._flags & LOCKSTEP and len(datagram) == fmt.OVERHEAD:
            outputs = 0  # an emulated channel lost it, and nobody need wait
        if len(datagram) != fmt.datagram_bytes(outputs) or not signer.proves(datagram):
            return None
        # The runtime would refuse an infinite value, and with it the other sensors' readings.
        values = tuple(v if math.isfinite(v) else math.nan for v in fmt.unpack_values(datagram))
        reading = Reading(channel, sensor, values)
        if (epoch, began) != (self._epoch, self._began) or now >= self._until:
            return Answer(reading, timely=False)
        if (channel, sensor) not in self._outstanding:
            return None
        self._outstanding.remove((channel, sensor))
        return Answer(reading, timely=True)
