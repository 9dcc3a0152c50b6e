"""The client of a real actuator behind a gateway."""

import select
import time
from contextlib import ExitStack, closing
from pathlib import Path

from dira_protocol.clients.queued_actuator import QueuedActuator
from dira_protocol.datagrams.addresses import parse_address
from dira_protocol.datagrams.counters import MarkFile
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.ports import REOPEN_SECONDS, open_port
from dira_protocol.datagrams.receiver import Receiver
from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks
from dira_protocol.timing.input_queue import InputQueue

_STORE_POLL_SECONDS = 0.0005


class DatagramActuator(QueuedActuator):
    """Says what one actuator must apply, as `ActuatorClient` does, from a gateway's datagrams.

    pairing: the actuator's file from `dira pair`.
    addresses: where to listen, such as "udp://0.0.0.0:5760" or "serial:///dev/ttyS0?baud=115200".
    mark: the file that keeps old datagrams out after a restart; by default beside the pairing.
    reserve: seconds. That file is written about twice in this time, and a crash can leave the
        actuator deaf for as long.
    """

    def __init__(
        self,
        pairing: StrPath,
        *addresses: str,
        mark: StrPath | None = None,
        reserve: float | None = None,
    ) -> None:
        if not addresses:
            raise InputError("give an address to listen on, such as udp://0.0.0.0:5760")
        if reserve is not None and not 0 <= reserve < 1e9:
            raise InputError(f"reserve must be a number of seconds, not {reserve!r}")
        terms = Pairing.load(pairing)
        self._mark = MarkFile(Path(pairing).with_suffix(".mark") if mark is None else mark)
        reserve_us = None if reserve is None else clocks.microseconds(reserve)
        self._receiver = Receiver(terms, self._mark.initial, reserve_us)
        self._queue = self._empty = InputQueue(terms.trim, terms.period_us, terms.packet_life)
        self._misses = MissLog()
        with ExitStack() as stack:
            stack.callback(self._mark.close, self._receiver)
            self._ports = [
                stack.enter_context(closing(open_port(parse_address(address), listen=True)))
                for address in addresses
            ]
            self._stack = stack.pop_all()
        self.addresses = tuple(
            str(port.address) for port in self._ports
        )  # with any port 0 filled in

    @property
    def counts(self) -> dict[str, int]:
        """Datagrams by verdict, and serial frames that were `damaged`."""
        return self._receiver.counts | {"damaged": sum(port.damaged for port in self._ports)}

    def close(self) -> None:
        self._stack.close()

    def _take(self) -> bool:
        receiver, fresh = self._receiver, False
        for port in self._ports:
            for datagram, sender in port.receive():
                verdict = receiver.receive(datagram, clocks.now())
                fresh |= verdict in ("timely", "entered_late")
                if receiver.ack:
                    port.send(receiver.ack, sender)
                self._misses.note_verdict(verdict, time.monotonic())
        self._mark.keep(receiver)
        self._queue = self._empty if receiver.withheld else receiver.queue
        return fresh

    def _wait(self, seconds: float) -> None:
        storing = self._receiver.withheld and self._receiver.mark != self._receiver.stored
        seconds = min(max(0.0, seconds), _STORE_POLL_SECONDS if storing else REOPEN_SECONDS)
        if files := [file for port in self._ports for file in port.files]:
            select.select(files, [], [], seconds)
        else:
            time.sleep(seconds)
