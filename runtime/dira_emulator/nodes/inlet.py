"""How packets reach emulated actuators and sensors, which tell the step by the plant's ticks.

A sensor's tick comes when the step ends, with what it reads then. So a poll waits for its tick as
a command may, and is answered at once when it is let through.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from dira_protocol import Keys, Layout
from dira_protocol.clients.actuator import acknowledge
from dira_protocol.clients.newest_command import own_packets, own_polls, send_readings
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, SENSOR, Claim, Hello, SensorClaim
from dira_protocol.wire.messages import Malformed, Message, Packet, Reading


class Physics(Protocol):
    """What the plant's ticks have told."""

    def passes(self, step: int, channel: int, node: int) -> bool:
        """Whether a step's packet on a channel reaches its node, and a poll's answer comes back."""

    def reading(self, node: int) -> tuple[float, ...]: ...


class Arrival(NamedTuple):
    """Packets of the current step, or of an earlier one whose plan or hold is not yet over."""

    step: int
    taken: list[Packet]  # a poll is one with no inputs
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

    def release(self, physics: Physics) -> list[Arrival]:
        """What has come, the oldest first. It sends the ACKs and readings that are asked for."""

    def close(self) -> None: ...


def nodes_of(layout: Layout, role: str) -> tuple[int, ...]:
    N = len(layout.actuators)
    return layout.wireless_nodes[N:] if role == SENSOR else layout.wireless_nodes[:N]


def hello_of(layout: Layout, nodes: Sequence[int]) -> Hello:
    """They are all actuators, or all sensors."""
    if min(nodes) >= (N := len(layout.actuators)):
        sensors = (SensorClaim(layout.nodes[i], layout.outputs_per_sensor[i - N]) for i in nodes)
        return Hello(SENSOR, sensors=tuple(sensors), layout=layout)
    claims = tuple(Claim(layout.actuators[i], layout.inputs_per_actuator[i]) for i in nodes)
    return Hello(ACTUATOR, actuators=claims, layout=layout, plans=True)


class StepFilter:
    """Lets messages through in order, once each, from their step's tick for `life` steps."""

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
    """Commands or polls straight from the runtime."""

    def __init__(self, layout: Layout, nodes: Sequence[int], address: str, keys: Keys | None):
        self.hello, self._first_sensor = hello_of(layout, nodes), len(layout.actuators)
        self._link = Link(address, self.hello, keys)
        self._kind = messages.POLL if self.hello.sensors else messages.COMMAND
        self._filter = StepFilter(1 if self.hello.sensors else layout.packet_life)
        self.links = [self._link]
        self.files: list[int] = []
        self.datagrams: dict[str, int] = {}

    @property
    def late(self) -> int:
        return self._filter.late

    def read(self) -> None:
        self._link.keep_alive()
        while message := self._link.read():
            if message.kind == self._kind:
                self._filter.offer(message)

    def tick(self, tick: Message) -> None:
        self._filter.tick(tick.run, tick.step)

    def release(self, physics: Physics) -> list[Arrival]:
        arrivals = []
        while message := self._filter.release():
            arrival = Arrival(step := message.step, [], [], whole=True)
            try:
                for packet in self._packets(message):
                    passed = physics.passes(step, *packet[:2])
                    (arrival.taken if passed else arrival.lost).append(packet)
            except (Malformed, IndexError):
                self._link.refused += 1
                continue
            if message.kind == messages.POLL:
                self._answer(message, arrival, physics)
            elif step == self._filter.now[1]:
                acknowledge(self._link, message, arrival.taken)
            arrivals.append(arrival)
        return arrivals

    def _packets(self, message: Message) -> list[Packet]:
        if message.kind == messages.COMMAND:
            return own_packets(self._link, message)
        return [Packet(j, self._first_sensor + s, ()) for j, s, _ in own_polls(self._link, message)]

    def _answer(self, poll: Message, arrival: Arrival, physics: Physics) -> None:
        first = self._first_sensor
        readings = [Reading(j, i - first, physics.reading(i)) for j, i, _ in arrival.taken]
        lost = [Reading(j, i - first) for j, i, _ in arrival.lost]
        send_readings(self._link, (poll.run, poll.step), readings + lost)

    def close(self) -> None:
        self._link.close()
