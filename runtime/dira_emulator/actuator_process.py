"""Emulated actuators: they lose packets as the channels say, and take only the current step's."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

from dira_plant import Scenario
from dira_plant.channel import reach_matrix
from dira_protocol import Keys, RunError
from dira_protocol.clients.actuator import acknowledge, own_packets
from dira_protocol.transport.link import Link, wait
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello
from dira_protocol.wire.messages import Malformed, Message


@dataclass(frozen=True)
class ActuatorReport:
    received: int  # packets that came in their own step
    delivered: int  # those of them that the channels let through
    late: int  # commands that were old or repeated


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


def run_actuators(
    scenario: Scenario,
    indices: Sequence[int],
    runtime: tuple[str, Keys | None],
    plant: tuple[str, Keys | None],
    timeout: float,
    stopping: Callable[[], bool],
) -> ActuatorReport:
    """Serve some actuators until the plant ends its run, or `stopping()`."""
    layout = scenario.layout
    claims = tuple(Claim(layout.actuators[i], layout.inputs_per_actuator[i]) for i in indices)
    hello = Hello(ACTUATOR, actuators=claims, layout=layout, plans=True)
    reach = reach_matrix(scenario.channels, len(layout.actuators)).tolist()
    step_filter, fade = StepFilter(), [1.0] * len(reach)
    received = delivered = 0
    with (
        closing(Link(runtime[0], hello, runtime[1])) as to_runtime,
        closing(Link(plant[0], hello, plant[1], "the plant")) as to_plant,
    ):
        awaited, deadline, ended = [to_runtime, to_plant], time.monotonic() + timeout, False
        while not (ended or stopping()):
            wait([to_runtime, to_plant], 0.1)
            to_runtime.keep_alive()
            to_plant.keep_alive()
            # Ticks are read last, so that a command is judged by the newest.
            for link in (to_runtime, to_plant):
                while message := link.read():
                    try:
                        if link is to_runtime and message.kind == messages.COMMAND:
                            step_filter.offer(message)
                        elif link is to_plant and message.kind == messages.TICK:
                            fade = messages.unpack_floats(message.body, len(reach)).tolist()
                            step_filter.tick(message.run, message.step)
                        elif link is to_plant and message.kind == messages.BYE:
                            ended = True
                    except Malformed:
                        link.refused += 1
            if command := step_filter.release():
                try:
                    packets = own_packets(to_runtime, command)
                    taken = [p for p in packets if fade[p.channel] < reach[p.channel][p.actuator]]
                except (Malformed, IndexError):
                    to_runtime.refused += 1
                    continue
                body = messages.pack_packets(taken)
                to_plant.send(messages.encode(messages.DRIVE, body, command.run, command.step))
                acknowledge(to_runtime, command, taken)
                received, delivered = received + len(packets), delivered + len(taken)
            if awaited:
                awaited = [link for link in awaited if link.welcome is None]
                if awaited and time.monotonic() > deadline:
                    raise RunError(awaited[0].silence(timeout))
    return ActuatorReport(received, delivered, step_filter.late)
