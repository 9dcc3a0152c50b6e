"""The client of a real actuator behind a gateway."""

import time
from contextlib import ExitStack
from copy import copy
from pathlib import Path

from dira_protocol.clients.queued_actuator import QueuedActuator
from dira_protocol.datagrams.counters import RESERVE_US, MarkFile
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.ports import NodePorts
from dira_protocol.datagrams.receiver import Receiver
from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks

_STORE_POLL_SECONDS = 0.0005
_CLOCK_RESET = (
    "every datagram has seemed too old for half a second, and they now count as prompt: "
    "a clock has halted, or the link has a lasting delay, by which the inputs are now late"
)


class DatagramActuator(QueuedActuator):
    """Says what one actuator must apply, as `ActuatorClient` does, from a gateway's datagrams.

    pairing: the actuator's file from `dira pair`.
    addresses: where to listen, such as "udp://0.0.0.0:5760" or "serial:///dev/ttyS0?baud=115200".
    mark: the file that keeps old datagrams out after a restart; by default beside the pairing.
    reserve: seconds. That file is written about twice in this time. On a one-way link, the
        actuator can be deaf until that long after a power cut.
    """

    def __init__(
        self,
        pairing: StrPath,
        *addresses: str,
        mark: StrPath | None = None,
        reserve: float | None = None,
    ) -> None:
        if reserve is not None and not 0 <= reserve < 1e9:
            raise InputError(f"reserve must be a number of seconds, not {reserve!r}")
        terms = Pairing.load(pairing)
        reserve_us = RESERVE_US if reserve is None else clocks.microseconds(reserve)
        mark = Path(pairing).with_suffix(".mark") if mark is None else Path(mark)
        self._ports = NodePorts(addresses, needed=0 if mark.exists() else len(addresses))
        with ExitStack() as stack:
            stack.callback(self._ports.close)
            # Only now, when whoever had the ports before has stopped moving it.
            self._mark = MarkFile(mark)
            self._receiver = Receiver(terms, self._mark.initial, reserve_us)
            stack.callback(self._mark.close, self._receiver)
            self._stack = stack.pop_all()
        self._queue, self._fresh, self._misses = copy(self._receiver.queue), False, MissLog()
        self.addresses = self._ports.addresses

    @property
    def counts(self) -> dict[str, int]:
        """Datagrams by verdict, and serial frames that were `damaged`."""
        return self._receiver.counts | {"damaged": self._ports.damaged}

    def close(self) -> None:
        self._stack.close()

    def _take(self) -> bool:
        receiver, resets = self._receiver, self._receiver.clock_resets
        for datagram, reply in self._ports.receive():
            verdict = receiver.receive(datagram, clocks.now())
            self._fresh |= verdict in ("timely", "entered_late")
            if receiver.ack:
                reply(receiver.ack)
            self._misses.note_verdict(verdict, time.monotonic())
        if receiver.clock_resets != resets:
            self._misses.note(_CLOCK_RESET, time.monotonic())
        self._mark.keep(receiver)
        if receiver.withheld or not self._fresh:
            return False  # while the mark is being stored, the last packet plays on
        self._queue, self._fresh = copy(receiver.queue), False
        return True

    def _wait(self, seconds: float) -> None:
        storing = self._receiver.withheld and self._receiver.mark != self._receiver.stored
        self._ports.wait(min(seconds, _STORE_POLL_SECONDS) if storing else seconds)
