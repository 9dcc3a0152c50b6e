"""Pass each packet from the runtime to its channel, once, and ACKs back."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

from dira_protocol.clients.newest_command import Command, NewestCommand
from dira_protocol.datagrams.counters import next_epoch
from dira_protocol.datagrams.sender import Sender
from dira_protocol.errors import InputError, RunError
from dira_protocol.files import StrPath
from dira_protocol.gateway.outlets import Outlet, open_outlets
from dira_protocol.gateway.routes import Routes
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import Link, wait
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, BEAT_SECONDS, Claim, Hello, Welcome

log = logging.getLogger(__name__)


@dataclass
class ChannelCounts:
    sent: int = 0
    late: int = 0  # packets that would have arrived after their last step
    unsent: int = 0  # those with no address, or whose port was broken or busy
    acks: int = 0


@dataclass
class GatewayReport:
    channels: dict[str, ChannelCounts] = field(default_factory=dict)
    overtaken: int = 0  # commands that a newer one had caught up with
    refused: int = 0  # datagrams that came back, and were no true answer to a recent packet


class Relay:
    def __init__(
        self, routes: Routes, outlets: dict[str, dict[int, Outlet]], link: Link, epoch: int
    ) -> None:
        self.report = GatewayReport({name: ChannelCounts() for name in routes.channels})
        self._routes, self._outlets, self._link = routes, outlets, link
        self._commands, self._misses = NewestCommand(link), MissLog()
        self._sender = Sender(routes.pairings, epoch, clocks.now())
        self._period = routes.pairings[0].period_us
        # When each port will have sent all that it was given.
        self._free_at = {each.port: 0 for channel in outlets.values() for each in channel.values()}
        self._terms: Welcome | None = None
        self._channels: tuple[str, ...] = ()

    def work(self) -> None:
        """Wait for a command or an actuator's answer, and pass it on."""
        link = self._link
        wait([link], BEAT_SECONDS, [file for port in self._free_at for file in port.files])
        command = self._commands.take()
        if link.welcome and link.welcome is not self._terms:
            self._adopt(link.welcome)
        if command:
            self._forward(command)
        if self._sender.awaited or not command:  # an answer that is left ends the next wait
            self._take_answers()
        link.keep_alive()  # last, since a command's own time shows a stall of this process
        self.report.overtaken = self._commands.passed_over

    def _adopt(self, terms: Welcome) -> None:
        """The runtime may have come back with another model."""
        if terms.layout is None:
            raise InputError(f"{self._link.other} is too old for a gateway; upgrade dira-control")
        self._routes.check(terms.layout)
        self._terms, self._channels = terms, terms.layout.channels
        self._sender.awaited.clear()
        log.info("joined %s", self._link.other)

    def _forward(self, command: Command) -> None:
        (_, flags, run, step, _), packets, began = command
        sender, free_at, lockstep = self._sender, self._free_at, flags & messages.LOCKSTEP
        sender.begin(run, step, began, flags)
        for packet in packets:
            if packet.channel >= len(self._channels):
                self._link.refused += 1
                continue
            name = self._channels[packet.channel]
            outlet, counts = self._outlets[name].get(packet.actuator), self.report.channels[name]
            if outlet is None:
                counts.unsent += 1
                continue
            port, now = outlet.port, clocks.now()
            leaves = now if lockstep else max(now, free_at[port]) + outlet.airtime
            datagram = sender.seal(packet, leaves + outlet.latency)
            if datagram is None:
                counts.late += 1
                self._miss(f"a packet for channel {name!r} was too late to be sent")
            elif leaves - now <= 2 * self._period and port.send(datagram):
                counts.sent, free_at[port] = counts.sent + 1, leaves
            else:
                counts.unsent += 1
                self._miss(f"channel {name!r} did not take a packet")

    def _miss(self, what: str) -> None:
        self._link.misses += 1
        self._misses.note(what, time.monotonic())

    def _take_answers(self) -> None:
        sender, channels = self._sender, dict[tuple[int, int], list[int]]()
        for port in self._free_at:
            for datagram, _ in port.receive():
                if packet := sender.acknowledged(datagram):
                    channels.setdefault((packet.run, packet.step), []).append(packet.channel)
                    self.report.channels[self._channels[packet.channel]].acks += 1
                elif not sender.skip(datagram):
                    self.report.refused += 1
        for (run, step), indices in channels.items():
            self._link.send(
                messages.encode(messages.ACK, messages.pack_indices(indices), run, step)
            )
        sender.expire(clocks.now())


def run_gateway(
    routes: Routes,
    epoch_file: StrPath,
    runtime: tuple[str, Keys | None],
    timeout: float,
    stopping: Callable[[], bool],
) -> GatewayReport:
    """Until `stopping()`. `timeout` is the longest wait for the runtime at the start."""
    claims = tuple(Claim(p.name, len(p.trim), p.trim) for p in routes.pairings)
    hello = Hello(ACTUATOR, actuators=claims, plans=True, timed=True, gateway=True)
    with ExitStack() as stack:
        outlets = open_outlets(routes, stack, restarted=Path(epoch_file).exists())
        link = stack.enter_context(closing(Link(runtime[0], hello, runtime[1])))
        relay = Relay(routes, outlets, link, next_epoch(epoch_file))
        deadline = time.monotonic() + timeout
        while not (link.welcome or stopping()):
            if time.monotonic() > deadline:
                raise RunError(link.silence(timeout))
            relay.work()
        while not stopping():
            relay.work()
    return relay.report
