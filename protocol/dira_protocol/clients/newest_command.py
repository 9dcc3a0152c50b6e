"""An actuator and a gateway both keep only the newest of the runtime's commands, and date it."""

from typing import NamedTuple

from dira_protocol.timing import clocks
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed, Message, Packet


class Command(NamedTuple):
    message: Message
    packets: list[Packet]
    began: int  # its step, by this host's clock


class NewestCommand:
    """Drains a link, and gives the newest of its commands once that can be dated."""

    def __init__(self, link: Link) -> None:
        self.passed_over = 0  # commands that were old, repeated or overtaken
        self._link = link
        self._newest = (0, -1)  # run and step
        self._waiting: tuple[Message, list[Packet], int | None] | None = None

    def take(self) -> Command | None:
        link = self._link
        while message := link.read():
            if message.kind == messages.COMMAND:
                self._offer(message)
            elif message.kind == messages.WELCOME:  # perhaps from a runtime with another clock
                self._drop()
        if self._waiting is None:
            return None
        message, packets, measured = self._waiting
        now = clocks.now()
        if (began := now if measured is None else link.clock.local(measured, now)) is None:
            return None  # the first round trip is still under way
        self._waiting = None
        return Command(message, packets, began)

    def _offer(self, command: Message) -> None:
        try:
            packets, (_, measured) = own_packets(self._link, command), messages.split_time(command)
        except Malformed:
            self._link.refused += 1
            return
        if command.run == self._newest[0] and command.step <= self._newest[1]:
            self._pass_over()
        elif packets:
            self._drop()
            self._waiting, self._newest = (command, packets, measured), (command.run, command.step)

    def _drop(self) -> None:
        if self._waiting:
            self._pass_over()
        self._waiting = None

    def _pass_over(self) -> None:
        self.passed_over += 1
        self._link.misses += 1


def own_packets(link: Link, command: Message) -> list[Packet]:
    """A command's packets, each for one of the link's actuators and of that actuator's size."""
    packets = messages.unpack_packets(messages.split_time(command)[0])
    sizes = link.welcome.sizes if link.welcome else {}
    for _, actuator, inputs in packets:
        if sizes.get(actuator) != len(inputs):
            raise Malformed
    return packets
