"""Emulated actuators: they lose packets as the channels say, and drive the plant with the rest."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from dira_emulator.inlet import Arrival, Inlet
from dira_plant import Scenario
from dira_plant.channel import reach_matrix
from dira_protocol import Keys, RunError
from dira_protocol.transport.link import Link, wait
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed


@dataclass(frozen=True)
class ActuatorReport:
    received: int  # packets that came in their own step
    delivered: int  # those of them that the channels let through
    late: int  # commands that were old or repeated, or datagrams that missed their step
    datagrams: dict[str, int]  # behind a gateway: how many had each of the receiver's verdicts


def run_actuators(
    scenario: Scenario,
    inlet: Inlet,
    plant: tuple[str, Keys | None],
    timeout: float,
    stopping: Callable[[], bool],
) -> ActuatorReport:
    """Serve some actuators until the plant ends its run, or `stopping()`."""
    reach = reach_matrix(scenario.channels, len(scenario.layout.actuators)).tolist()
    fades: dict[int, list[float]] = {}  # of the steps whose packets may still be in force
    life, run, step = scenario.plant.packet_life, 0, 0
    received = delivered = 0

    def passes(step: int, channel: int, actuator: int) -> bool:
        return step in fades and bool(fades[step][channel] < reach[channel][actuator])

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
                        fade = messages.unpack_floats(message.body, len(reach)).tolist()
                        run, step = message.run, message.step
                        fades[step] = fade
                        fades.pop(step - life, None)
                        inlet.tick(message)
                except Malformed:
                    to_plant.refused += 1
            for arrival in inlet.release(passes):
                to_plant.send(_drive(arrival, run))
                if arrival.step == step:
                    received += len(arrival.taken) + len(arrival.lost)
                    delivered += len(arrival.taken)
            if awaited:
                awaited = [link for link in awaited if link.welcome is None]
                if awaited and time.monotonic() > deadline:
                    raise RunError(awaited[0].silence(timeout))
    return ActuatorReport(received, delivered, inlet.late, inlet.datagrams)


def _drive(arrival: Arrival, run: int) -> bytes:
    body = messages.pack_packets(arrival.taken + ([] if arrival.whole else arrival.lost))
    flags = 0 if arrival.whole else messages.PARTIAL
    return messages.encode(messages.DRIVE, body, run, arrival.step, flags)
