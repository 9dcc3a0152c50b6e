"""The client of a real actuator, which has a clock of its own and no tick from the plant."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dira_protocol.clients.newest_command import NewestCommand
from dira_protocol.clients.queued_actuator import QueuedActuator
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks
from dira_protocol.timing.input_queue import InputQueue
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import JOIN_TIMEOUT, Link, wait
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello
from dira_protocol.wire.messages import Message, Packet

MIN_STALL = 0.05  # seconds. A shorter pause of this process is not looked for.


class ActuatorClient(QueuedActuator):
    """Says what one actuator must apply: the newest command's input for the present step.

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
        hello = Hello(ACTUATOR, actuators=(claim,), plans=True, timed=True)
        self._link = Link(address, hello, keys)
        self._terms = self._link.join(timeout)
        told = self._terms.trims[0].inputs
        self._link.hello = replace(hello, actuators=(replace(claim, trim=told),))
        self.entered_late = 0  # commands that were taken, but only from a later step on
        self._queue, self._commands = self._new_queue(), NewestCommand(self._link)
        self._expired, self._misses, self._looked = 0, MissLog(), time.monotonic()

    @property
    def late(self) -> int:
        """Commands that were expired, old, repeated or overtaken, and so never applied."""
        return self._expired + self._commands.passed_over

    @property
    def lifetime(self) -> float:
        """Seconds from a prompt command's arrival to its expiry."""
        self._terms = terms = self._link.welcome or self._terms
        return (terms.plan_steps + terms.hold_steps + 0.25) * terms.period

    def _take(self) -> bool:
        link, now = self._link, time.monotonic()
        if now - self._looked > self._stall:
            link.fence()  # what came meanwhile has expired, which an older runtime does not show
        self._looked = now
        link.keep_alive()
        if (command := self._commands.take()) is None:
            return False
        queue = self._new_queue()
        late = queue.put(command.packets[0].inputs, command.began, clocks.now())
        link.misses += late != 0
        if late is None:
            self._expired += 1
            self._misses.note("a command came after its last step, and was not applied", now)
            return False
        self._queue = queue
        if late:
            self.entered_late += 1
        else:
            acknowledge(link, command.message, command.packets)
        return True

    def _wait(self, seconds: float) -> None:
        wait([self._link], min(seconds, self._stall / 2))

    @property
    def _stall(self) -> float:
        return max(self.lifetime, MIN_STALL)

    def _new_queue(self) -> InputQueue:
        """By the latest terms: the runtime may have come back with another model."""
        self._terms = terms = self._link.welcome or self._terms
        period, life = clocks.period_us(terms.period), terms.plan_steps + terms.hold_steps
        return InputQueue(terms.trims[0].inputs, period, life)


def acknowledge(link: Link, command: Message, taken: list[Packet]) -> None:
    """Name the channels whose packets were taken, if the command asks for that."""
    if taken and command.flags & messages.WANTS_ACK:
        channels = messages.pack_indices([packet.channel for packet in taken])
        link.send(messages.encode(messages.ACK, channels, command.run, command.step))
