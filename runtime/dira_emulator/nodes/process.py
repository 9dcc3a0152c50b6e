"""Emulated actuators or sensors. They lose packets as the channels say, and obey the rest."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from dira_emulator.nodes.inlet import Arrival, Inlet
from dira_plant import Scenario
from dira_plant.channel import node_reach
from dira_protocol import Keys, RunError
from dira_protocol.transport.link import Link, wait
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed, Message


@dataclass(frozen=True)
class NodeReport:
    received: int  # packets that came in their own step
    delivered: int  # those of them that the channels let through
    late: int  # messages that were old or repeated, or datagrams that missed their step
    datagrams: dict[str, int]  # behind a gateway: how many had each of the receiver's verdicts


class _Ticks:
    """The `Physics` that a node is told of."""

    def __init__(self, scenario: Scenario, sensing: bool) -> None:
        plant, self._layout = scenario.plant, scenario.layout
        self._reach = node_reach(scenario.channels, plant.actuators, plant.nodes).tolist()
        self._size = len(self._reach) + sensing * len(self._layout.measured)
        self._fades: dict[int, list[float]] = {}  # of the steps whose packets may still be in force
        self._outputs: list[float] = []
        self.run = self.step = 0

    def take(self, tick: Message) -> None:
        values, M = messages.unpack_floats(tick.body, self._size).tolist(), len(self._reach)
        self.run, self.step = tick.run, tick.step
        self._fades[tick.step], self._outputs = values[:M], values[M:]
        self._fades.pop(tick.step - self._layout.packet_life, None)

    def passes(self, step: int, channel: int, node: int) -> bool:
        if self._outputs and all(map(math.isnan, self.reading(node))):
            return False  # a sensor with nothing to read stands for a dead one
        return step in self._fades and bool(self._fades[step][channel] < self._reach[channel][node])

    def reading(self, node: int) -> tuple[float, ...]:
        return tuple(self._outputs[self._layout.outputs_of(node - len(self._layout.actuators))])


def run_nodes(
    scenario: Scenario,
    inlet: Inlet,
    plant: tuple[str, Keys | None],
    timeout: float,
    stopping: Callable[[], bool],
) -> NodeReport:
    """Serve some actuators, or some sensors, until the plant ends its run, or `stopping()`."""
    ticks = _Ticks(scenario, sensing := bool(inlet.hello.sensors))
    received = delivered = 0
    with closing(Link(plant[0], inlet.hello, plant[1], "the plant")) as to_plant:
        awaited = links = [*inlet.links, to_plant]
        deadline, ended = time.monotonic() + timeout, False
        while not (ended or stopping()):
            wait(links, 0.1, inlet.files)
            inlet.read()
            to_plant.keep_alive()
            while message := to_plant.read():  # last, so that a packet is judged by the newest tick
                ended |= message.kind == messages.BYE
                try:
                    if message.kind == messages.TICK:
                        ticks.take(message)
                        inlet.tick(message)
                except Malformed:
                    to_plant.refused += 1
            for arrival in inlet.release(ticks):
                if not sensing:
                    to_plant.send(_drive(arrival, ticks.run))
                if arrival.step == ticks.step:
                    received += len(arrival.taken) + len(arrival.lost)
                    delivered += len(arrival.taken)
            if awaited:
                awaited = [link for link in awaited if link.welcome is None]
                if awaited and time.monotonic() > deadline:
                    raise RunError(awaited[0].silence(timeout))
    return NodeReport(received, delivered, inlet.late, inlet.datagrams)


def _drive(arrival: Arrival, run: int) -> bytes:
    body = messages.pack_packets(arrival.taken + ([] if arrival.whole else arrival.lost))
    flags = 0 if arrival.whole else messages.PARTIAL
    return messages.encode(messages.DRIVE, body, run, arrival.step, flags)
