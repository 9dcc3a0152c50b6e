"""Packets from a gateway, through the receiver or the responder that a real node has."""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Generic, NamedTuple

from dira_emulator.nodes.inlet import Arrival, Physics, hello_of
from dira_protocol import Layout
from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.counters import RESERVE_US, MarkFile
from dira_protocol.datagrams.pairing import NodePairing, P, Pairing, SensorPairing, load_pairings
from dira_protocol.datagrams.ports import NodePorts, Reply
from dira_protocol.datagrams.receiver import VERDICTS, Receiver
from dira_protocol.datagrams.responder import Responder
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
    reply: Reply


class _DatagramInlet(ABC, Generic[P]):
    """Holds each datagram until the tick of its step."""

    def __init__(
        self,
        layout: Layout,
        paths: Sequence[str],
        addresses: Sequence[str],
        kind: type[P],
        first_node: int,
    ) -> None:
        """Pairings of the other kind are passed over, so that a whole folder can be given."""
        paths = [path for path in paths if isinstance(NodePairing.load(path), kind)] or paths
        own = dict(zip(paths, load_pairings(paths, kind), strict=True))
        with ExitStack() as stack:
            for path, pairing in own.items():
                pairing.check(layout, timing=False)  # a model can be tried on another plant
                self._add(pairing, Path(path), stack)
            self._ports = stack.enter_context(closing(NodePorts(addresses, len(addresses))))
            self.close = stack.pop_all().close
        log.info("listening on %s", " ".join(self._ports.addresses))
        self._nodes = {pairing.index: first_node + pairing.index for pairing in own.values()}
        self.hello, self.links = hello_of(layout, list(self._nodes.values())), list[Link]()
        self.late = 0
        self._channels, self._lockstep = len(layout.channels), False
        self._step: int | None = None
        self._fresh: list[_Heard] = []
        self._waiting: list[_Heard] = []  # of another step, whose tick they may have overtaken
        self._ticked = False
        self._counts, self._misses = Counter(dict.fromkeys(VERDICTS, 0)), MissLog()

    @property
    def files(self) -> list[int]:
        return self._ports.files

    @property
    def datagrams(self) -> dict[str, int]:
        return {**self._counts, "damaged": self._ports.damaged}

    def read(self) -> None:
        for datagram, reply in self._ports.receive():
            if len(datagram) < fmt.OVERHEAD:
                self._count("malformed")
            elif (header := fmt.Header.unpack(datagram)).node not in self._nodes:
                self._count("foreign")
            else:
                self._hear(_Heard(datagram, header, clocks.now(), reply))

    def tick(self, tick: Message) -> None:
        self._step, self._ticked = tick.step, True
        self._lockstep = bool(tick.flags & messages.LOCKSTEP)

    def release(self, physics: Physics) -> list[Arrival]:
        due, fresh, self._fresh = list[_Heard](), self._fresh, []
        crowded = len(self._waiting) > fmt.STEP_MODULUS * self._channels
        if self._ticked or crowded:
            waiting, self._waiting, self._ticked = self._waiting, [], False
            for heard in waiting:
                early = 0 < self._lead(heard.header) < _AHEAD and not crowded
                (self._waiting if early else due).append(heard)
        for heard in fresh:
            # In lockstep none is late, so one that seems so is of a new run.
            early = 0 < self._lead(heard.header) < (1 if self._lockstep else _AHEAD)
            (self._waiting if early else due).append(heard)
        arrivals: dict[int, Arrival] = {}
        for heard in due:
            late = 0 if self._step is None else (self._step - heard.header.began) % self._modulus
            step = (self._step or 0) - late
            arrival = arrivals.setdefault(step, Arrival(step, [], [], whole=False))
            known = self._step is not None and heard.header.channel < self._channels
            self._judge(heard, late if known else None, physics, arrival)
        return [each for _, each in sorted(arrivals.items()) if each.taken or each.lost]

    def _hear(self, heard: _Heard) -> None:
        self._fresh.append(heard)

    def _lead(self, header: fmt.Header) -> float:
        """How far its step is ahead of the tick's, as a share of all that `began` tells apart."""
        if self._step is None:
            return _AHEAD / 2
        return (header.began - self._step) % self._modulus / self._modulus

    @property
    def _modulus(self) -> int:
        return fmt.LOCKSTEP_MODULUS if self._lockstep else fmt.STEP_MODULUS

    def _count(self, verdict: str) -> None:
        self._counts[verdict] += 1
        self._misses.note_verdict(verdict, time.monotonic())

    @abstractmethod
    def _add(self, pairing: P, path: Path, stack: ExitStack) -> None:
        """Become this node."""

    @abstractmethod
    def _judge(self, heard: _Heard, late: int | None, physics: Physics, arrival: Arrival) -> None:
        """Add it to its step's `arrival`, if it counts. `late` is in steps, or None if unknown."""


class _TickedReceiver(Receiver):
    lockstep = False  # then no time passes, and so nothing is held up

    def _lag(self, sent: int, now: int, age: int) -> int | None:
        return 0 if self.lockstep else super()._lag(sent, now, age)


class CommandInlet(_DatagramInlet[Pairing]):
    """A packet counts if the receiver takes it by its own clock. The tick says how late it is."""

    def __init__(self, layout: Layout, pairings: Sequence[str], addresses: Sequence[str]) -> None:
        self._receivers: dict[int, tuple[_TickedReceiver, MarkFile]] = {}
        super().__init__(layout, pairings, addresses, Pairing, 0)

    def _add(self, pairing: Pairing, path: Path, stack: ExitStack) -> None:
        mark = MarkFile(path.with_suffix(".mark"))
        receiver = _TickedReceiver(pairing, mark.initial, RESERVE_US)
        stack.callback(mark.close, receiver)
        self._receivers[pairing.index] = receiver, mark

    def _hear(self, heard: _Heard) -> None:
        if heard.header.kind == fmt.BEACON:  # it is of no step
            self._count(self._receivers[heard.header.node][0].receive(heard.datagram, heard.time))
        else:
            super()._hear(heard)

    def _judge(self, heard: _Heard, late: int | None, physics: Physics, arrival: Arrival) -> None:
        datagram, header, now, reply = heard
        channel, actuator, step = header.channel, header.node, arrival.step
        receiver, mark = self._receivers[actuator]
        in_life = late is not None and late <= step and late < receiver.pairing.packet_life
        lost = in_life and not physics.passes(step, channel, actuator)
        if lost and receiver.signer.proves(datagram):
            arrival.lost.append(Packet(channel, actuator, ()))
            return
        receiver.lockstep, now = self._lockstep, header.began if self._lockstep else now
        self._count(verdict := receiver.receive(datagram, now))
        taken = late == 0 and receiver.in_its_step
        # `began` gives the step only modulo this, so the receiver's clock must rule out a turn.
        most = ((late or 0) + self._modulus / 2) * receiver.pairing.period_us
        recent = now - receiver.queue.began < most
        entered = in_life and bool(late) and recent and verdict in ("timely", "entered_late")
        mark.keep(receiver, wait=(taken or entered) and receiver.withheld)
        if receiver.ack and (taken or verdict == "replayed"):
            reply(receiver.ack)
        if (taken or entered) and channel not in {packet.channel for packet in arrival.taken}:
            arrival.taken.append(Packet(channel, actuator, receiver.queue.plan))
        if not taken:
            self.late += verdict in ("timely", "entered_late", "repeated", "expired")


class PollInlet(_DatagramInlet[SensorPairing]):
    """A poll is answered at the tick that ends its step, if the responder takes it."""

    def __init__(self, layout: Layout, pairings: Sequence[str], addresses: Sequence[str]) -> None:
        self._responders: dict[int, Responder] = {}
        super().__init__(layout, pairings, addresses, SensorPairing, len(layout.actuators))

    def _add(self, pairing: SensorPairing, path: Path, stack: ExitStack) -> None:
        self._responders[pairing.index] = Responder(pairing)

    def _judge(self, heard: _Heard, late: int | None, physics: Physics, arrival: Arrival) -> None:
        header, responder = heard.header, self._responders[heard.header.node]
        self._count(verdict := responder.receive(heard.datagram, heard.time))
        if verdict != "timely" or late != 0:
            self.late += verdict == "timely"
            return
        poll = Packet(header.channel, node := self._nodes[header.node], ())
        passed = physics.passes(arrival.step, header.channel, node)
        (arrival.taken if passed else arrival.lost).append(poll)
        if passed or self._lockstep:  # there, nobody may wait for a lost one
            values = physics.reading(node) if passed else ()
            heard.reply(responder.reading(header, values))
