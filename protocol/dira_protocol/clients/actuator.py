"""The client of a real actuator, which has a clock of its own and no tick from the plant."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import JOIN_TIMEOUT, Client, Link, wait
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello
from dira_protocol.wire.messages import Malformed, Message, Packet

# In periods. Without it, jitter would open a gap of trim between two commands in a row.
GRACE = 0.25
MIN_STALL = 0.05  # seconds. A shorter pause of this process is not looked for.


class ActuatorClient(Client):
    """Says what one actuator must apply: the newest command until it expires, and then the trim.

    Raises `InputError` if the runtime refuses the name, the number of inputs or a given trim, and
    `RunError` if it does not answer within `timeout` seconds. After a fault it joins again.
    """

    def __init__(
        self,
        name: str,
        address: str = RUNTIME_ADDRESS,
        *,
        inputs: int = 1,
        trim: float | Sequence[float] | None = None,
        keys: Keys | None = None,
        timeout: float = JOIN_TIMEOUT,
    ) -> None:
        claim = Claim(name, inputs, None if trim is None else tuple(map(float, np.ravel(trim))))
        self._link = Link(address, Hello(ACTUATOR, actuators=(claim,)), keys)
        self._terms = self._link.join(timeout)
        told = self._terms.trims[0].inputs
        self._link.hello = Hello(ACTUATOR, actuators=(replace(claim, trim=told),))
        self.trim: Floats = np.array(told)
        self.late = 0  # commands that were old, repeated or overtaken, and so never applied
        self._newest = (0, -1)  # run and step
        self._expires, self._looked = math.inf, time.monotonic()

    @property
    def lifetime(self) -> float:
        """Seconds from a command's arrival to its expiry."""
        self._terms = terms = self._link.welcome or self._terms
        return (terms.hold_steps + 1 + GRACE) * terms.period

    def receive(self, timeout: float = math.inf) -> Floats | None:
        """Wait until the input must change, and return it. None if `timeout` seconds pass first.

        Call it again soon: the command's expiry and the link both depend on that.
        """
        link, deadline = self._link, time.monotonic() + timeout
        while True:
            now, stall = time.monotonic(), max(self.lifetime, MIN_STALL)
            if now - self._looked > stall:
                link.fence()  # what came meanwhile may have expired in the queue
            self._looked = now
            link.keep_alive()
            if (inputs := self._take_newest()) is not None:
                return inputs
            if now >= self._expires:
                self._expires = math.inf
                return self.trim.copy()
            if now >= deadline:
                return None
            wait([link], min(deadline, self._expires, now + stall / 2) - now)

    def __iter__(self) -> Iterator[Floats]:
        """The trim, and then each input as it falls due."""
        inputs: Floats | None = self.trim.copy()
        while inputs is not None:
            yield inputs
            inputs = self.receive()

    def _take_newest(self) -> Floats | None:
        newest: tuple[Message, list[Packet]] | None = None
        while message := self._link.read():
            if message.kind == messages.COMMAND and (packets := self._read(message)):
                fresh = message.run != self._newest[0] or message.step > self._newest[1]
                self.late += not fresh or newest is not None
                if fresh:
                    newest, self._newest = (message, packets), (message.run, message.step)
        if newest is None:
            return None
        acknowledge(self._link, *newest)
        self._expires = time.monotonic() + self.lifetime
        return np.array(newest[1][0].inputs)

    def _read(self, command: Message) -> list[Packet]:
        try:
            return own_packets(self._link, command)
        except Malformed:
            self._link.refused += 1
            return []


def own_packets(link: Link, command: Message) -> list[Packet]:
    """A command's packets, each for one of the link's actuators and of that actuator's size."""
    packets = messages.unpack_packets(command.body)
    sizes = link.welcome.sizes if link.welcome else {}
    if any(sizes.get(packet.actuator) != len(packet.inputs) for packet in packets):
        raise Malformed
    return packets


def acknowledge(link: Link, command: Message, taken: list[Packet]) -> None:
    """Name the channels whose packets were taken, if the command asks for that."""
    if taken and command.flags & messages.WANTS_ACK:
        channels = messages.pack_indices([packet.channel for packet in taken])
        link.send(messages.encode(messages.ACK, channels, command.run, command.step))
