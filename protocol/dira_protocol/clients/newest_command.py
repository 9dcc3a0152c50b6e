"""Nodes and gateways keep only the newest of the runtime's commands and polls, and date them."""

from typing import Generic, NamedTuple, TypeVar

from dira_protocol.timing import clocks
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.messages import COMMAND, POLL, Malformed, Message, Packet, Reading

P = TypeVar("P", Packet, Reading)


class Command(NamedTuple):
    message: Message
    packets: list[Packet]
    began: int  # its step, by this host's clock


class Poll(NamedTuple):
    message: Message
    packets: list[Reading]  # with no values
    began: int  # its step, by this host's clock. The readings are due a period later.


class _Newest(Generic[P]):
    """The newest message of one kind, until it can be dated."""

    def __init__(self, link: Link) -> None:
        self.passed_over = 0
        self._link = link
        self._newest = (0, -1)  # run and step
        self._waiting: tuple[Message, list[P], int | None] | None = None

    def offer(self, message: Message, packets: list[P]) -> None:
        if message.run == self._newest[0] and message.step <= self._newest[1]:
            self._pass_over()
        elif packets:
            self.drop()
            self._waiting = message, packets, messages.split_time(message)[1]
            self._newest = message.run, message.step

    def take(self) -> tuple[Message, list[P], int] | None:
        if self._waiting is None:
            return None
        message, packets, measured = self._waiting
        now = clocks.now()
        if (began := now if measured is None else self._link.clock.local(measured, now)) is None:
            return None  # the first round trip is still under way
        self._waiting = None
        return message, packets, began

    def drop(self) -> None:
        if self._waiting:
            self._pass_over()
        self._waiting = None

    def _pass_over(self) -> None:
        self.passed_over += 1
        self._link.misses += 1


class NewestCommand:
    """Drains a link, and gives the newest of its commands, and of its polls, each once."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._commands, self._polls = _Newest[Packet](link), _Newest[Reading](link)

    @property
    def passed_over(self) -> int:
        """Commands and polls that were old, repeated or overtaken."""
        return self._commands.passed_over + self._polls.passed_over

    def take(self) -> Command | None:
        return self.take_both()[0]

    def take_both(self) -> tuple[Command | None, Poll | None]:
        self._drain()
        command, poll = self._commands.take(), self._polls.take()
        return Command(*command) if command else None, Poll(*poll) if poll else None

    def _drain(self) -> None:
        link = self._link
        while message := link.read():
            try:
                if message.kind == COMMAND:
                    self._commands.offer(message, own_packets(link, message))
                elif message.kind == POLL:
                    self._polls.offer(message, own_polls(link, message))
                elif message.kind == messages.WELCOME:  # perhaps from a runtime with another clock
                    self._commands.drop()
                    self._polls.drop()
            except Malformed:
                link.refused += 1


def own_packets(link: Link, command: Message) -> list[Packet]:
    """A command's packets, each for one of the link's actuators and of that actuator's size."""
    packets = messages.unpack_packets(messages.split_time(command)[0])
    sizes = link.welcome.sizes if link.welcome else {}
    for _, actuator, inputs in packets:
        if sizes.get(actuator) != len(inputs):
            raise Malformed
    return packets


def own_polls(link: Link, poll: Message) -> list[Reading]:
    """A poll's packets, each for one of the link's sensors."""
    packets = messages.unpack_readings(messages.split_time(poll)[0])
    names = link.welcome.layout.sensors if link.welcome and link.welcome.layout else ()
    own = {claim.name for claim in link.hello.sensors}
    if any(values or s >= len(names) or names[s] not in own for _, s, values in packets):
        raise Malformed
    return packets


def send_readings(link: Link, key: tuple[int, int], readings: list[Reading]) -> bool:
    """Answer some packets of the poll with this run and step. One left as it came was lost."""
    return link.send(messages.encode(messages.READING, messages.pack_packets(readings), *key))
