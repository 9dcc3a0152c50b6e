"""The client of a real sensor behind a gateway."""

import time

from dira_protocol.clients.polled_sensor import PolledSensor
from dira_protocol.datagrams.pairing import SensorPairing
from dira_protocol.datagrams.ports import NodePorts, Reply
from dira_protocol.datagrams.responder import Responder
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
        terms = SensorPairing.load(pairing)
        self.outputs, self._period = terms.outputs, terms.period_us
        self._responder, self._misses = Responder(terms), MissLog()
        self._replies: dict[int, Reply] = {}  # to each channel's last poll
        self._ports = NodePorts(addresses, needed=1)
        self.addresses = self._ports.addresses

    @property
    def counts(self) -> dict[str, int]:
        """Datagrams by verdict, and serial frames that were `damaged`."""
        return self._responder.counts | {"damaged": self._ports.damaged}

    def close(self) -> None:
        self._ports.close()

    def _take(self) -> int | None:
        responder, began = self._responder, None
        for datagram, reply in self._ports.receive():
            verdict = responder.receive(datagram, clocks.now())
            self._misses.note_verdict(verdict, time.monotonic())
            if verdict == "timely":
                self._replies[datagram[1]] = reply
                if len(responder.owed) == 1:  # or it is one more channel for the same reading
                    began = responder.began
        return began

    def _send(self, values: tuple[float, ...]) -> bool:
        sent = [self._replies[datagram[1]](datagram) for datagram in self._responder.answer(values)]
        return any(sent)

    def _wait(self, seconds: float) -> None:
        self._ports.wait(seconds)
