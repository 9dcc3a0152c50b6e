"""How packets reach emulated actuators, which take only those of the step that a tick names."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from dira_protocol import Keys, Layout
from dira_protocol.clients.actuator import acknowledge, own_packets
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello
from dira_protocol.wire.messages import Malformed, Message, Packet

Passes = Callable[[int, int], bool]  # whether this step's packet on a channel reaches an actuator


class Arrival(NamedTuple):
    """Packets of the current step."""

    taken: list[Packet]
    lost: list[Packet]  # by the emulated channels
    whole: bool  # whether no more can come in this step


class Inlet(Protocol):
    hello: Hello  # for the plant
    links: list[Link]  # to wait on, with `files`

    @property
    def files(self) -> list[int]: ...

    @property
    def late(self) -> int: ...

    @property
    def datagrams(self) -> dict[str, int]: ...

    def read(self) -> None: ...

    def tick(self, tick: Message) -> None: ...

    def release(self, passes: Passes) -> Arrival | None:
        """What has come for the current step. It sends the ACKs that are asked for."""

    def close(self) -> None: ...


def hello_of(layout: Layout, indices: Sequence[int]) -> Hello:
    claims = tuple(Claim(layout.actuators[i], layout.inputs_per_actuator[i]) for i in indices)
    return Hello(ACTUATOR, actuators=claims, layout=layout, plans=True)


class StepFilter:
    """Lets a command through only in the step that the plant's tick names, and only once."""

    def __init__(self) -> None:
        self._offered = self._passed = 0
        self._now, self._spent = (0, -1), True
        # A command may come before its tick, since the two race each other.
        self._recent: deque[Message] = deque(maxlen=16)

    @property
    def late(self) -> int:
        return self._offered - self._passed

    def tick(self, run: int, step: int) -> None:
        if run != self._now[0] or step > self._now[1]:
            self._now, self._spent = (run, step), False

    def offer(self, command: Message) -> None:
        self._offered += 1
        self._recent.append(command)

    def release(self) -> Message | None:
        """The command to apply now, if there is one."""
        for command in () if self._spent else self._recent:
            if (command.run, command.step) == self._now:
                self._recent.remove(command)
                self._spent, self._passed = True, self._passed + 1
                return command
        return None


class ZeroMqInlet:
    """Commands straight from the runtime."""

    def __init__(
        self, layout: Layout, indices: Sequence[int], address: str, keys: Keys | None
    ) -> None:
        self.hello = hello_of(layout, indices)
        self._link, self._filter = Link(address, self.hello, keys), StepFilter()
        self.links = [self._link]
        self.files: list[int] = []
        self.datagrams: dict[str, int] = {}

    @property
    def late(self) -> int:
        return self._filter.late

    def read(self) -> None:
        self._link.keep_alive()
        while message := self._link.read():
            if message.kind == messages.COMMAND:
                self._filter.offer(message)

    def tick(self, tick: Message) -> None:
        self._filter.tick(tick.run, tick.step)

    def release(self, passes: Passes) -> Arrival | None:
        if (command := self._filter.release()) is None:
            return None
        arrival = Arrival([], [], whole=True)
        try:
            for packet in own_packets(self._link, command):
                (arrival.taken if passes(*packet[:2]) else arrival.lost).append(packet)
        except (Malformed, IndexError):
            self._link.refused += 1
            return None
        acknowledge(self._link, command, arrival.taken)
        return arrival

    def close(self) -> None:
        self._link.close()
