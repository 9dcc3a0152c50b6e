"""How packets reach emulated actuators, which tell the step by the plant's ticks."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from dira_protocol import Keys, Layout
from dira_protocol.clients.actuator import acknowledge
from dira_protocol.clients.newest_command import own_packets
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello
from dira_protocol.wire.messages import Malformed, Message, Packet

Passes = Callable[[int, int, int], bool]  # whether a step's packet on a channel reaches an actuator


class Arrival(NamedTuple):
    """Packets of the current step, or of an earlier one whose plan or hold is not yet over."""

    step: int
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

    def release(self, passes: Passes) -> list[Arrival]:
        """What has come, the oldest first. It sends the ACKs that are asked for."""

    def close(self) -> None: ...


def hello_of(layout: Layout, indices: Sequence[int]) -> Hello:
    claims = tuple(Claim(layout.actuators[i], layout.inputs_per_actuator[i]) for i in indices)
    return Hello(ACTUATOR, actuators=claims, layout=layout, plans=True)


class StepFilter:
    """Lets commands through in order, once each, from their step's tick for `life` steps."""

    def __init__(self, life: int) -> None:
        self._life, self._offered, self._timely = life, 0, 0
        self.now, self._passed = (0, -1), -1  # the tick's run and step; the last step let through
        # A command may come before its tick, since the two race each other.
        self._recent: deque[Message] = deque(maxlen=16)

    @property
    def late(self) -> int:
        return self._offered - self._timely

    def tick(self, run: int, step: int) -> None:
        if run != self.now[0]:
            self.now, self._passed = (run, step), -1
        self.now = max(self.now, (run, step))

    def offer(self, command: Message) -> None:
        self._offered += 1
        self._recent.append(command)

    def release(self) -> Message | None:
        """The command to apply now, if there is one."""
        run, step = self.now
        for command in self._recent:
            if command.run == run and max(self._passed, step - self._life) < command.step <= step:
                self._recent.remove(command)
                self._passed, self._timely = command.step, self._timely + (command.step == step)
                return command
        return None


class ZeroMqInlet:
    """Commands straight from the runtime."""

    def __init__(
        self, layout: Layout, indices: Sequence[int], address: str, keys: Keys | None
    ) -> None:
        self.hello = hello_of(layout, indices)
        self._link = Link(address, self.hello, keys)
        self._filter = StepFilter(layout.plan_steps + layout.hold_steps)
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

    def release(self, passes: Passes) -> list[Arrival]:
        arrivals = []
        while command := self._filter.release():
            arrival = Arrival(step := command.step, [], [], whole=True)
            try:
                for packet in own_packets(self._link, command):
                    (arrival.taken if passes(step, *packet[:2]) else arrival.lost).append(packet)
            except (Malformed, IndexError):
                self._link.refused += 1
                continue
            if step == self._filter.now[1]:
                acknowledge(self._link, command, arrival.taken)
            arrivals.append(arrival)
        return arrivals

    def close(self) -> None:
        self._link.close()
