"""A gateway's side of the datagrams. It has no socket, file or clock: times are microseconds."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.errors import RunError
from dira_protocol.wire.messages import LOCKSTEP, WANTS_ACK, Packet

_ACK_PATIENCE_US = 500_000  # the runtime's own


class Awaited(NamedTuple):
    """A packet whose ACK may yet come."""

    run: int
    step: int
    channel: int
    actuator: int
    until: int


class Sender:
    def __init__(self, pairings: Sequence[Pairing], epoch: int, now: int) -> None:
        """The pairings are of one loop. `epoch` is above all that their keys were used in."""
        self._signers = {pairing.index: fmt.Signer(pairing) for pairing in pairings}
        self._period, self._epoch = pairings[0].period_us, epoch
        self._oldest = min(pairings[0].packet_life * fmt.AGE_STEPS, 2**fmt.AGE_BITS)
        # What `began` counts from. It lies before any step that an age can reach back to.
        self.origin = now - 2**fmt.AGE_BITS // fmt.AGE_STEPS * self._period - fmt.STEP_MODULUS
        self._began = self._run = self._step = 0
        self._skipped = dict.fromkeys(self._signers, 0)  # what each actuator's `began` is ahead by
        self._kind, self._lockstep = fmt.COMMAND, False
        self.awaited: OrderedDict[bytes, Awaited] = OrderedDict()  # by header, less its kind

    def begin(self, run: int, step: int, began: int, flags: int) -> None:
        """Go on to the COMMAND with these flags, whose plant was measured at the time `began`."""
        self._lockstep = bool(flags & LOCKSTEP)
        modulus = fmt.LOCKSTEP_MODULUS if self._lockstep else fmt.STEP_MODULUS
        began -= self.origin
        began -= (began - step) % modulus
        self._began = max(began, self._began + 1 + (step - self._began - 1) % modulus)
        self._run, self._step = run, step
        self._kind = fmt.COMMAND_FOR_ACK if flags & WANTS_ACK else fmt.COMMAND

    def seal(self, packet: Packet, arrives: int) -> bytes | None:
        """The datagram that arrives then at the earliest. None if that is after its last step."""
        channel, actuator, inputs = packet
        span = 0 if self._lockstep else max(0, arrives - self.origin - self._began)
        if (age := -(-span * fmt.AGE_STEPS // self._period)) >= self._oldest:
            return None
        if (began := self._began + self._skipped[actuator]) >> fmt.BEGAN_BITS:
            raise RunError("this epoch's nine years are over; start the gateway again")
        header = fmt.pack_header(self._kind, channel, actuator, self._epoch, began, age)
        if self._kind == fmt.COMMAND_FOR_ACK:
            until = arrives + _ACK_PATIENCE_US
            self.awaited[header[1:]] = Awaited(self._run, self._step, channel, actuator, until)
        return self._signers[actuator].seal(header + fmt.pack_inputs(inputs))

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
