"""Packets from a gateway, through the receiver that a real actuator has."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from dira_emulator.inlet import Arrival, Passes, hello_of
from dira_protocol import Layout
from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.addresses import parse_address
from dira_protocol.datagrams.counters import RESERVE_US, MarkFile
from dira_protocol.datagrams.pairing import Pairing, load_pairings
from dira_protocol.datagrams.ports import Port, open_port
from dira_protocol.datagrams.receiver import VERDICTS, Receiver
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Message, Packet

_AHEAD = 0.25  # a greater lead is a lag

log = logging.getLogger(__name__)


class _Heard(NamedTuple):
    datagram: bytes
    header: fmt.Header
    time: int
    port: Port
    sender: Any


class _TickedReceiver(Receiver):
    lockstep = False  # then no time passes, and so nothing is held up

    def _lag(self, sent: int, now: int, age: int) -> int | None:
        return 0 if self.lockstep else super()._lag(sent, now, age)


class DatagramInlet:
    """A packet counts if the receiver takes it by its own clock. The tick says how late it is."""

    def __init__(self, layout: Layout, pairings: Sequence[str], addresses: Sequence[str]) -> None:
        self._receivers: dict[int, tuple[_TickedReceiver, MarkFile]] = {}
        with ExitStack() as stack:
            for path, pairing in zip(pairings, load_pairings(pairings, Pairing), strict=True):
                pairing.check(layout, timing=False)  # a model can be tried on another plant
                mark = MarkFile(Path(path).with_suffix(".mark"))
                receiver = _TickedReceiver(pairing, mark.initial, RESERVE_US)
                stack.callback(mark.close, receiver)
                self._receivers[pairing.index] = receiver, mark
            self._ports = [
                stack.enter_context(closing(open_port(parse_address(address), listen=True)))
                for address in addresses
            ]
            self.close = stack.pop_all().close
        log.info("listening on %s", " ".join(str(port.address) for port in self._ports))
        self.hello, self.links = hello_of(layout, list(self._receivers)), list[Link]()
        self.late = 0
        self._channels, self._lockstep = len(layout.channels), False
        self._step: int | None = None
        self._fresh: list[_Heard] = []
        self._waiting: list[_Heard] = []  # of another step, whose tick they may have overtaken
        self._ticked = False
        self._counts, self._misses = Counter(dict.fromkeys(VERDICTS, 0)), MissLog()

    @property
    def files(self) -> list[int]:
        return [file for port in self._ports for file in port.files]

    @property
    def datagrams(self) -> dict[str, int]:
        return {**self._counts, "damaged": sum(port.damaged for port in self._ports)}

    def read(self) -> None:
        for port in self._ports:
            for datagram, sender in port.receive():
                if len(datagram) < fmt.OVERHEAD:
                    self._count("malformed")
                elif (header := fmt.Header.unpack(datagram)).node not in self._receivers:
                    self._count("foreign")
                elif header.kind == fmt.BEACON:  # it is of no step
                    self._count(self._receivers[header.node][0].receive(datagram, clocks.now()))
                else:
                    self._fresh.append(_Heard(datagram, header, clocks.now(), port, sender))

    def tick(self, tick: Message) -> None:
        self._step, self._ticked = tick.step, True
        self._lockstep = bool(tick.flags & messages.LOCKSTEP)

    def release(self, passes: Passes) -> list[Arrival]:
        arrivals: dict[int, Arrival] = {}
        fresh, self._fresh = self._fresh, []
        crowded = len(self._waiting) > fmt.STEP_MODULUS * self._channels
        if self._ticked or crowded:
            waiting, self._waiting, self._ticked = self._waiting, [], False
            for heard in waiting:
                if 0 < self._lead(heard.header) < _AHEAD and not crowded:
                    self._waiting.append(heard)
                else:
                    self._judge(heard, passes, arrivals)
        for heard in fresh:
            # In lockstep none is late, so one that seems so is of a new run.
            if 0 < self._lead(heard.header) < (1 if self._lockstep else _AHEAD):
                self._waiting.append(heard)
            else:
                self._judge(heard, passes, arrivals)
        return [each for _, each in sorted(arrivals.items()) if each.taken or each.lost]

    def _lead(self, header: fmt.Header) -> float:
        """How far its step is ahead of the tick's, as a share of all that `began` tells apart."""
        if self._step is None:
            return _AHEAD / 2
        return (header.began - self._step) % self._modulus / self._modulus

    @property
    def _modulus(self) -> int:
        return fmt.LOCKSTEP_MODULUS if self._lockstep else fmt.STEP_MODULUS

    def _judge(self, heard: _Heard, passes: Passes, arrivals: dict[int, Arrival]) -> None:
        datagram, header, now, port, sender = heard
        channel, actuator = header.channel, header.node
        receiver, mark = self._receivers[actuator]
        late = 0 if self._step is None else (self._step - header.began) % self._modulus
        step = (self._step or 0) - late
        arrival = arrivals.setdefault(step, Arrival(step, [], [], whole=False))
        known = self._step is not None and channel < self._channels
        in_step = known and not late
        in_life = known and late <= step and late < receiver.pairing.packet_life
        if in_life and not passes(step, channel, actuator) and receiver.signer.proves(datagram):
            arrival.lost.append(Packet(channel, actuator, ()))
            return
        receiver.lockstep, now = self._lockstep, header.began if self._lockstep else now
        self._count(verdict := receiver.receive(datagram, now))
        taken = in_step and receiver.in_its_step
        # `began` gives the step only modulo this, so the receiver's clock must rule out a turn.
        recent = (
            now - receiver.queue.began < (late + self._modulus / 2) * receiver.pairing.period_us
        )
        entered = in_life and late > 0 and recent and verdict in ("timely", "entered_late")
        mark.keep(receiver, wait=(taken or entered) and receiver.withheld)
        if receiver.ack and (taken or verdict == "replayed"):
            port.send(receiver.ack, sender)
        if (taken or entered) and channel not in {packet.channel for packet in arrival.taken}:
            arrival.taken.append(Packet(channel, actuator, receiver.queue.plan))
        if not taken:
            self.late += verdict in ("timely", "entered_late", "repeated", "expired")

    def _count(self, verdict: str) -> None:
        self._counts[verdict] += 1
        self._misses.note_verdict(verdict, time.monotonic())
