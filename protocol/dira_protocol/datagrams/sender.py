"""A gateway's side of commands and ACKs. It has no socket or clock: times are microseconds."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.stamps import Stamps
from dira_protocol.timing.clocks import HORIZON
from dira_protocol.wire.messages import WANTS_ACK, Packet

# Of silence before a beacon: the horizon holds two, with time to spare, so that one may be lost.
BEACON_PERIODS = HORIZON // 2 - 6
_ACK_PATIENCE_US = 500_000  # the runtime's own


class Awaited(NamedTuple):
    """A packet whose ACK may yet come."""

    run: int
    step: int
    channel: int
    actuator: int
    until: int


class Sender(Stamps):
    def __init__(self, pairings: Sequence[Pairing], epoch: int, now: int, period: int = 0):
        """The pairings are of one loop, whose `period` is needed only if there are none."""
        super().__init__(period or pairings[0].period_us, epoch, now)
        self._signers = {pairing.index: fmt.Signer(pairing) for pairing in pairings}
        life = max((pairing.packet_life for pairing in pairings), default=0)
        self._oldest = min(life * fmt.AGE_STEPS, 2**fmt.AGE_BITS)
        self._skipped = dict.fromkeys(self._signers, 0)  # what each actuator's `began` is ahead by
        self.awaited: OrderedDict[bytes, Awaited] = OrderedDict()  # by header, less its kind

    def seal(self, packet: Packet, arrives: int) -> bytes | None:
        """The datagram that arrives then at the earliest. None if that is after its last step."""
        channel, actuator, inputs = packet
        if (age := self._age(self._began, arrives)) >= self._oldest:
            return None
        kind = fmt.COMMAND_FOR_ACK if self._flags & WANTS_ACK else fmt.COMMAND
        header = self._header(kind, channel, actuator, self._began + self._skipped[actuator], age)
        if kind == fmt.COMMAND_FOR_ACK:
            until = arrives + _ACK_PATIENCE_US
            self.awaited[header[1:]] = Awaited(self._run, self._step, channel, actuator, until)
        return self._signers[actuator].seal(header + fmt.pack_values(inputs))

    def beacon(self, channel: int, actuator: int, arrives: int) -> bytes:
        """Its `began` lies half-way back in the silence, and so before that of the next command."""
        back = BEACON_PERIODS // 2
        began = arrives - self.origin - back * self._period + self._skipped[actuator]
        header = self._header(fmt.BEACON, channel, actuator, began, back * fmt.AGE_STEPS)
        return self._signers[actuator].seal(header)

    def acknowledged(self, datagram: bytes) -> Awaited | None:
        """The packet that this is a true ACK of, the first time that it comes."""
        key = datagram[1 : fmt.HEADER.size]
        awaited = self.awaited.get(key)
        if not awaited or len(datagram) != fmt.OVERHEAD or datagram[0] != fmt.ACK:
            return None
        return self.awaited.pop(key) if self._signers[awaited.actuator].proves(datagram) else None

    def skip(self, datagram: bytes) -> bool:
        """Whether this is a true SKIP. That actuator's `began` then goes on from the one asked for.

        It only ever moves forward, so a replay of the request changes nothing.
        """
        if len(datagram) != fmt.OVERHEAD or datagram[0] != fmt.SKIP:
            return False
        _, _, actuator, epoch, wanted, _ = fmt.Header.unpack(datagram)
        signer = self._signers.get(actuator)
        # With half of the epoch left, no reserve that is absurdly long can end it for the others.
        if epoch != self._epoch or wanted >> fmt.BEGAN_BITS - 1 or not signer:
            return False
        if proven := signer.proves(datagram):
            ahead = wanted - self._began
            ahead += -ahead % fmt.LOCKSTEP_MODULUS  # so that `began` still tells the step
            self._skipped[actuator] = max(self._skipped[actuator], ahead)
        return proven

    def expire(self, now: int) -> None:
        while self.awaited and next(iter(self.awaited.values())).until < now:
            self.awaited.popitem(last=False)
