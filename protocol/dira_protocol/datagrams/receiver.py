"""An actuator's side of the datagrams: bytes and the time go in, and the input comes out.

c/dira_receiver.c does the same in C, and a test holds the two equal.
"""

import math
import struct

from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.format import Header
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.errors import check_whole
from dira_protocol.timing.clocks import OneWayClock
from dira_protocol.timing.input_queue import InputQueue, Inputs

VERDICTS = (
    "timely",  # taken in its own step
    "entered_late",  # taken from a later step on
    "repeated",  # another copy of the newest
    "expired",  # all of its steps were past
    "unsynchronised",  # the receiver cannot yet tell how old it is
    "replayed",  # older than the newest, or than the mark
    "forged",  # or damaged, or made under another pairing
    "foreign",  # for another actuator
    "malformed",
)
_RESERVE_US, _RESERVE_PERIODS = 2_000_000, 20  # by default, the longer of the two
_MARK_BITS = 16  # a mark counts in units of 2**16 µs


class Receiver:
    """Takes one actuator's datagrams. It has no socket, file or clock: times are microseconds.

    Against replays after a restart, keep `mark` where it outlasts one. Whenever it differs from
    `stored`, store it, and then set `stored` to it. No input passes that the stored mark does not
    cover. The mark runs up to `reserve_us` ahead, so it moves about twice in that time.
    """

    def __init__(self, pairing: Pairing, stored: int, reserve_us: int | None = None) -> None:
        """`stored` is the mark that was last stored, or 0 at the very first start."""
        if reserve_us is None:
            reserve_us = max(_RESERVE_US, _RESERVE_PERIODS * pairing.period_us)
        check_whole(stored=(stored, 0), reserve_us=(reserve_us, 0))
        self.pairing = pairing
        self.mark = self.stored = self._floor = stored
        self.counts = dict.fromkeys(VERDICTS, 0)
        self.ack: bytes | None = None  # to send back, for the last datagram
        self.in_its_step = False  # whether that one was taken, or a copy of it, in its own step
        self.queue = InputQueue(pairing.trim, pairing.period_us, pairing.packet_life)
        self._period, self._reserve = pairing.period_us, reserve_us >> _MARK_BITS
        self.signer, self._size = fmt.Signer(pairing), fmt.command_bytes(pairing)
        self._plan = struct.Struct(f"<{len(pairing.trim) * pairing.plan_steps}d")
        self._clock = OneWayClock(self._period)
        self._newest = (0, 0)  # the epoch, and when its step began
        self._queued = 0  # the position of the datagram in the queue
        self._step_ends: int | None = None  # the newest's, if it was timely

    @property
    def least_mark(self) -> int:
        """A mark with no reserve. Stored at an orderly end, it spares the next start its wait."""
        return max(self._floor, _position(*self._newest) + 1)

    @property
    def withheld(self) -> bool:
        """Whether the queue waits for the mark to be stored."""
        return self._queued >= self.stored

    def receive(self, datagram: bytes, now: int) -> str:
        """Returns the verdict, which is one of the keys of `counts`."""
        self.ack = None
        verdict = self._judge(datagram, now)
        self.counts[verdict] += 1
        in_step = self._step_ends is not None and now < self._step_ends
        self.in_its_step = in_step and verdict in ("timely", "repeated")
        if self.in_its_step and datagram[0] == fmt.COMMAND_FOR_ACK:
            self.ack = self.signer.seal(bytes([fmt.ACK]) + datagram[1 : fmt.HEADER.size])
        return verdict

    def inputs(self, now: int) -> Inputs:
        """What to apply now."""
        return self.queue.trim if self.withheld else self.queue.inputs(now)

    def _judge(self, datagram: bytes, now: int) -> str:
        if len(datagram) < fmt.OVERHEAD or not fmt.COMMAND <= datagram[0] <= fmt.ACK:
            return "malformed"
        kind, _, actuator, epoch, began, age = Header.unpack(datagram)
        if kind == fmt.ACK or actuator != self.pairing.index:
            return "foreign"
        if len(datagram) != self._size:
            return "malformed"
        if not self.signer.proves(datagram):
            return "forged"
        plan = self._plan.unpack_from(datagram, fmt.HEADER.size)
        if not all(map(math.isfinite, plan)):
            return "malformed"
        if (epoch, began) < self._newest or _position(epoch, began) < self._floor:
            return "replayed"
        if (epoch, began) == self._newest:
            return "repeated"
        self._advance(epoch, began)
        age = age * self._period // fmt.AGE_STEPS
        if (lag := self._lag(began + age, now)) is None:
            return "unsynchronised"
        if (late := self.queue.put(plan, now - lag - age, now)) is None:
            return "expired"
        self._queued = _position(epoch, began)
        if late:
            return "entered_late"
        self._step_ends = now - lag - age + self._period
        return "timely"

    def _advance(self, epoch: int, began: int) -> None:
        if epoch != self._newest[0]:
            self._clock = OneWayClock(self._period)
        self._newest, self._step_ends = (epoch, began), None
        if _position(epoch, began, self._reserve // 2) >= self.mark:
            self.mark = _position(epoch, began, self._reserve + 1)

    def _lag(self, sent: int, now: int) -> int | None:
        return self._clock.lag(sent, now)


def _position(epoch: int, began: int, ahead: int = 0) -> int:
    """On the scale of the marks."""
    return epoch << 32 | min((began >> _MARK_BITS) + ahead, 2**32 - 1)
