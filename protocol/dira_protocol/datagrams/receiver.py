"""An actuator's side of the datagrams: bytes and the time go in, and the input comes out.

c/dira_receiver.c does the same in C, and a test holds the two equal.
"""

import math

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
    "foreign",  # for another node
    "malformed",
    "beacon",  # it showed the gateway's clock, and has no inputs
)
_RESERVE_US = 500_000  # by default, so that even on a one-way link a restart costs under a second
_MARK_BITS = 16  # a mark counts in units of 2**16 µs
_WRAP = 2**32  # of a microcontroller's count of microseconds


class Receiver:
    """Takes one actuator's datagrams. It has no socket, file or clock: times are microseconds.

    Against replays after a restart, keep `mark` where it outlasts one. Whenever it differs from
    `stored`, store it, and then set `stored` to it. No input passes that the stored mark does not
    cover. The mark runs up to `reserve_us` ahead, so it moves about twice in that time.
    """

    def __init__(self, pairing: Pairing, stored: int, reserve_us: int | None = None) -> None:
        """`stored` is the mark that was last stored, or 0 at the very first start."""
        reserve_us = _RESERVE_US if reserve_us is None else reserve_us
        check_whole(stored=(stored, 0), reserve_us=(reserve_us, 0))
        self.pairing = pairing
        self.mark = self.stored = self._floor = stored
        self.counts = dict.fromkeys(VERDICTS, 0)
        self.ack: bytes | None = None  # to send back for the last datagram: an ACK or a SKIP
        self.in_its_step = False  # whether that one was taken, or a copy of it, in its own step
        self.queue = InputQueue(pairing.trim, pairing.period_us, pairing.packet_life)
        self._period, self._reserve = pairing.period_us, reserve_us >> _MARK_BITS
        self.signer, self._size = fmt.Signer(pairing), fmt.datagram_bytes(pairing.values)
        self.clock_resets = 0  # lasting delays that were taken for a halt of the gateway's clock
        self._clock = self._new_clock()
        self._given = self._wrapped = 0  # the last time, and what its wraps have taken off it
        self._newest = (0, 0)  # the epoch, and when its step began
        self._queued = 0  # the position of the datagram in the queue
        self._step_ends: int | None = None  # the newest's, if it was timely

    @property
    def least_mark(self) -> int:
        """A mark with no reserve. A start that is given the latest has none to wait out."""
        return max(self._floor, _position(*self._newest) + 1)

    @property
    def withheld(self) -> bool:
        """Whether the queue waits for the mark to be stored."""
        return self._queued >= self.stored

    def receive(self, datagram: bytes, now: int) -> str:
        """Returns the verdict, which is one of the keys of `counts`."""
        self.ack, now = None, self._unwrapped(now)
        verdict = self._judge(datagram, now)
        self.counts[verdict] += 1
        in_step = self._step_ends is not None and now < self._step_ends
        self.in_its_step = in_step and verdict in ("timely", "repeated")
        if self.in_its_step and datagram[0] == fmt.COMMAND_FOR_ACK:
            self.ack = self.signer.seal(bytes([fmt.ACK]) + datagram[1 : fmt.HEADER.size])
        elif verdict == "replayed" and self._newest == (0, 0):
            self._ask_to_skip(Header.unpack(datagram))
        return verdict

    def inputs(self, now: int) -> Inputs:
        """What to apply now."""
        if (now := self._unwrapped(now)) < self.queue.began:
            self.queue.clear()  # the clock has gone back, and would come to this packet again
        return self.queue.trim if self.withheld else self.queue.inputs(now)

    def _unwrapped(self, now: int) -> int:
        """A step back by over half of a 32-bit count is that count's wrap."""
        if -_WRAP < now - self._given < -_WRAP // 2:
            self._wrapped += _WRAP
        self._given = now
        return now + self._wrapped

    def _ask_to_skip(self, refused: Header) -> None:
        """Since the start, all has been below the mark. The gateway can skip the reserve."""
        epoch, units = divmod(self._floor, 2**32)
        if refused.epoch == epoch:
            where = refused.channel, refused.node, epoch, units << _MARK_BITS
            self.ack = self.signer.seal(fmt.pack_header(fmt.SKIP, *where, 0))

    def _judge(self, datagram: bytes, now: int) -> str:
        if not fmt.is_datagram(datagram):
            return "malformed"
        kind, _, actuator, epoch, began, age = Header.unpack(datagram)
        if fmt.ACK <= kind <= fmt.READING or actuator != self.pairing.index:
            return "foreign"
        if len(datagram) != (fmt.OVERHEAD if kind == fmt.BEACON else self._size):
            return "malformed"
        if not self.signer.proves(datagram):
            return "forged"
        plan = fmt.unpack_values(datagram)
        if not all(map(math.isfinite, plan)):
            return "malformed"
        if (epoch, began) < self._newest or _position(epoch, began) < self._floor:
            return "replayed"
        if (epoch, began) == self._newest:
            return "repeated"
        age = age * self._period // fmt.AGE_STEPS
        if epoch != self._newest[0] and not self._clock.agrees(began + age, now):
            self._clock = self._new_clock()
        self._advance(epoch, began)
        if kind == fmt.BEACON:
            self._lag(began + age, now, 0)
            return "beacon"
        if (lag := self._lag(began + age, now, age)) is None:
            return "unsynchronised"
        if (late := self.queue.put(plan, now - lag - age, now)) is None:
            return "expired"
        self._queued = _position(epoch, began)
        if late:
            return "entered_late"
        self._step_ends = now - lag - age + self._period
        return "timely"

    def _advance(self, epoch: int, began: int) -> None:
        self._newest, self._step_ends = (epoch, began), None
        if _position(epoch, began, self._reserve // 2) >= self.mark:
            self.mark = _position(epoch, began, self._reserve + 1)

    def _new_clock(self) -> OneWayClock:
        return OneWayClock(self._period, self.pairing.packet_life * self._period)

    def _lag(self, sent: int, now: int, age: int) -> int | None:
        before = self._clock.bound.resets
        lag = self._clock.lag(sent, now, age)
        self.clock_resets += self._clock.bound.resets - before
        return lag


def _position(epoch: int, began: int, ahead: int = 0) -> int:
    """On the scale of the marks."""
    return epoch << 32 | min((began >> _MARK_BITS) + ahead, 2**32 - 1)
