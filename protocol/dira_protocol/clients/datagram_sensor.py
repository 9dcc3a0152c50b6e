"""The client of a real sensor behind a gateway."""

import time
from contextlib import ExitStack, closing
from typing import Any

from dira_protocol.clients.polled_sensor import PolledSensor
from dira_protocol.datagrams.addresses import parse_address
from dira_protocol.datagrams.pairing import SensorPairing
from dira_protocol.datagrams.ports import Port, open_port, wait_for
from dira_protocol.datagrams.responder import Responder
from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks


class DatagramSensor(PolledSensor):
    """Says when one sensor must be read, as `SensorClient` does, from a gateway's polls.

    pairing: the sensor's file from `dira pair`.
    addresses: where to listen, such as "udp://0.0.0.0:5760" or "serial:///dev/ttyS0?baud=115200".
        It starts if one of them can be opened, and takes up an absent radio when that comes.
    """

    def __init__(self, pairing: StrPath, *addresses: str) -> None:
        if not addresses:
            raise InputError("give an address to listen on, such as udp://0.0.0.0:5760")
        terms = SensorPairing.load(pairing)
        self.outputs, self._period = terms.outputs, terms.period_us
        self._responder, self._misses = Responder(terms), MissLog()
        self._ways: dict[int, tuple[Port, Any]] = {}  # by which each channel's last poll came
        with ExitStack() as stack:
            self._ports: list[Port] = []
            for k, address in enumerate(map(parse_address, addresses), 1):
                spare = k < len(addresses) or any(port.files for port in self._ports)
                port = open_port(address, listen=True, may_be_absent=spare)
                self._ports.append(stack.enter_context(closing(port)))
            self._stack = stack.pop_all()
        self.addresses = tuple(str(port.address) for port in self._ports)  # a port 0 is filled in

    @property
    def counts(self) -> dict[str, int]:
        """Datagrams by verdict, and serial frames that were `damaged`."""
        return self._responder.counts | {"damaged": sum(port.damaged for port in self._ports)}

    def close(self) -> None:
        self._stack.close()

    def _take(self) -> int | None:
        responder, began = self._responder, None
        for port in self._ports:
            for datagram, sender in port.receive():
                verdict = responder.receive(datagram, clocks.now())
                self._misses.note_verdict(verdict, time.monotonic())
                if verdict == "timely":
                    self._ways[datagram[1]] = port, sender
                    if len(responder.owed) == 1:  # or it is one more channel for the same reading
                        began = responder.began
        return began

    def _send(self, values: tuple[float, ...]) -> bool:
        sent = False
        for datagram in self._responder.answer(values):
            port, gateway = self._ways[datagram[1]]
            sent |= port.send(datagram, gateway)
        return sent

    def _wait(self, seconds: float) -> None:
        wait_for(self._ports, seconds)
