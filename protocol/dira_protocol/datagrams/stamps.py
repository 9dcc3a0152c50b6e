"""The times in a gateway's datagrams: when a step began, and how old it is on arrival."""

from dira_protocol.datagrams import format as fmt
from dira_protocol.errors import RunError
from dira_protocol.wire.messages import LOCKSTEP

_ERA = 2**40  # µs, or 13 days


class Stamps:
    """Of one stream of steps. It has no clock: times are microseconds."""

    def __init__(self, period: int, epoch: int, now: int) -> None:
        """`epoch` is above all that the keys were used in."""
        self._period, self._epoch = period, epoch
        # What `began` counts from. It lies before any step that an age can reach back to. Starts
        # in one era share it, so that after a restart the actuators still know this host's clock.
        reach = 2**fmt.AGE_BITS // fmt.AGE_STEPS * period + fmt.STEP_MODULUS
        self.origin = now - now % _ERA - reach
        self._began = self._run = self._step = self._flags = 0

    def begin(self, run: int, step: int, began: int, flags: int) -> None:
        """Go on to the message with these flags, whose plant was measured at the time `began`."""
        modulus = fmt.LOCKSTEP_MODULUS if flags & LOCKSTEP else fmt.STEP_MODULUS
        began -= self.origin
        began -= (began - step) % modulus
        self._began = max(began, self._began + 1 + (step - self._began - 1) % modulus)
        self._run, self._step, self._flags = run, step, flags

    def _age(self, began: int, arrives: int) -> int:
        span = 0 if self._flags & LOCKSTEP else max(0, arrives - self.origin - began)
        return -(-span * fmt.AGE_STEPS // self._period)

    def _header(self, kind: int, channel: int, node: int, began: int, age: int) -> bytes:
        if began >> fmt.BEGAN_BITS:
            raise RunError("this epoch's nine years are over; start the gateway again")
        return fmt.pack_header(kind, channel, node, self._epoch, began, age)
