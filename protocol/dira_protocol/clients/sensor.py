"""The client of a wireless sensor, which has a clock of its own and no tick from the plant."""

from dira_protocol.clients.newest_command import NewestCommand, Poll, send_readings
from dira_protocol.clients.polled_sensor import PolledSensor
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import JOIN_TIMEOUT, Link, wait
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire.handshake import SENSOR, Hello, SensorClaim


class SensorClient(PolledSensor):
    """Says when one sensor must be read, which is a period after a poll's step began.

    Raises `InputError` if the runtime refuses the name or the number of outputs, and `RunError` if
    it does not answer within `timeout` seconds. After a fault it joins again.
    """

    def __init__(
        self,
        name: str,
        address: str = RUNTIME_ADDRESS,
        *,
        outputs: int = 1,
        keys: Keys | None = None,
        timeout: float = JOIN_TIMEOUT,
    ) -> None:
        self.outputs = outputs
        hello = Hello(SENSOR, sensors=(SensorClaim(name, outputs),), timed=True)
        self._link = Link(address, hello, keys)
        self._period = clocks.period_us(self._link.join(timeout).period)
        self._newest = NewestCommand(self._link)
        self._poll: Poll | None = None

    def _take(self) -> int | None:
        link = self._link
        link.keep_alive()
        if (poll := self._newest.take_both()[1]) is None:
            return None
        if link.welcome:  # the runtime may have come back with another model
            self._period = clocks.period_us(link.welcome.period)
        self._poll = poll
        return poll.began

    def _send(self, values: tuple[float, ...]) -> bool:
        poll, self._poll = self._poll, None
        if poll is None:
            return False
        readings = [packet._replace(values=values) for packet in poll.packets]
        return send_readings(self._link, (poll.message.run, poll.message.step), readings)

    def _wait(self, seconds: float) -> None:
        wait([self._link], min(seconds, 1.0))
