"""Pass each command and poll from the runtime to its channel, once, and ACKs and readings back."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from dira_protocol.clients.newest_command import Command, NewestCommand, Poll, send_readings
from dira_protocol.datagrams.counters import next_epoch
from dira_protocol.datagrams.pairing import Pairing, SensorPairing
from dira_protocol.datagrams.poller import Answer, Poller
from dira_protocol.datagrams.sender import Sender
from dira_protocol.errors import InputError, RunError
from dira_protocol.files import StrPath
from dira_protocol.gateway.beacons import Beacons
from dira_protocol.gateway.outlets import Outlets, check_readings, open_outlets
from dira_protocol.gateway.routes import Routes
from dira_protocol.layout import READINGS, Layout
from dira_protocol.miss_log import MissLog
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import Link, wait
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import (
    ACTUATOR,
    BEAT_SECONDS,
    SENSOR,
    Claim,
    Hello,
    SensorClaim,
    Welcome,
)

log = logging.getLogger(__name__)


@dataclass
class ChannelCounts:
    sent: int = 0  # commands
    late: int = 0  # commands and polls that would have arrived after their last step
    unsent: int = 0  # packets with no address, or whose port was broken or busy
    acks: int = 0
    polls: int = 0
    readings: int = 0  # passed on to the runtime
    late_readings: int = 0  # true ones whose poll was over: held up, or replayed
    beacons: int = 0


@dataclass
class GatewayReport:
    channels: dict[str, ChannelCounts] = field(default_factory=dict)
    overtaken: int = 0  # commands and polls that a newer one had caught up with
    refused: int = 0  # datagrams that came back, and were no true answer to a recent packet


class Relay:
    def __init__(self, routes: Routes, outlets: Outlets, link: Link, epoch: int) -> None:
        self.report = GatewayReport({name: ChannelCounts() for name in routes.channels})
        self._routes, self._outlets, self._link = routes, outlets, link
        self._newest, self._misses = NewestCommand(link), MissLog()
        self._period, now = routes.pairings[0].period_us, clocks.now()
        self._sender = Sender(routes.of(Pairing), epoch, now, self._period)
        self._poller = Poller(routes.of(SensorPairing), epoch, now, self._period)
        self._actuators = {p.index: p.name for p in routes.of(Pairing)}
        self._sensors = {p.index: p.name for p in routes.of(SensorPairing)}
        self._beacons = Beacons({}, self._period, now)
        # When each port will have sent all that it was given.
        self._free_at = {each.port: 0 for channel in outlets.values() for each in channel.values()}
        self._terms: Welcome | None = None
        self._channels: tuple[str, ...] = ()
        self._lockstep = False

    def work(self) -> None:
        """Wait for a command, a poll or a node's answer, and pass it on."""
        link, files = self._link, [file for port in self._free_at for file in port.files]
        wait([link], min(BEAT_SECONDS, (self._beacons.due - clocks.now()) / 1e6), files)
        command, poll = self._newest.take_both()
        if link.welcome and link.welcome is not self._terms:
            self._adopt(link.welcome)
        if command:
            self._forward_command(command)
        if poll:
            self._forward_poll(poll)
        # An answer that is left ends the next wait.
        if self._sender.awaited or not (command or poll):
            self._take_answers()
        if self._beacons.due <= (now := clocks.now()):
            self._send_beacon(*self._beacons.take(now))
        link.keep_alive()  # last, since a command's own time shows a stall of this process
        self.report.overtaken = self._newest.passed_over

    def _adopt(self, terms: Welcome) -> None:
        """The runtime may have come back with another model."""
        if (layout := terms.layout) is None:
            raise InputError(f"{self._link.other} is too old for a gateway; upgrade dira-control")
        self._routes.check(layout)
        check_readings(self._outlets, layout)
        if self._terms is None:
            reach = {p.index: self._command_channels(p, layout) for p in self._routes.of(Pairing)}
            self._beacons = Beacons(reach, self._period, clocks.now())
        self._terms, self._channels = terms, layout.channels
        self._sender.awaited.clear()
        log.info("joined %s", self._link.other)

    def _command_channels(self, actuator: Pairing, layout: Layout) -> list[int]:
        return [
            j
            for j, name in enumerate(layout.channels)
            if actuator.name in self._outlets[name] and layout.carried[j] != READINGS
        ]

    def _forward_command(self, command: Command) -> None:
        (_, flags, run, step, _), packets, began = command
        self._lockstep = bool(flags & messages.LOCKSTEP)
        self._sender.begin(run, step, began, flags)
        for packet in packets:
            node, seal = self._actuators[packet.actuator], partial(self._sender.seal, packet)
            if counts := self._transmit(packet.channel, node, seal):
                counts.sent += 1
                self._beacons.note(packet.actuator, clocks.now())

    def _forward_poll(self, poll: Poll) -> None:
        (_, flags, run, step, _), packets, began = poll
        self._lockstep, lost = bool(flags & messages.LOCKSTEP), []
        self._poller.begin(run, step, began, flags)
        for packet in packets:
            node, seal = self._sensors[packet.sensor], partial(self._poller.seal, packet)
            if counts := self._transmit(packet.channel, node, seal):
                counts.polls += 1
            else:
                lost.append(packet)
        if lost:  # so that the runtime does not wait for them
            send_readings(self._link, (run, step), lost)

    def _send_beacon(self, channel: int, actuator: int) -> None:
        node, seal = self._actuators[actuator], partial(self._sender.beacon, channel, actuator)
        if not self._lockstep and (counts := self._transmit(channel, node, seal)):
            counts.beacons += 1

    def _transmit(
        self, channel: int, node: str, seal: Callable[[int], bytes | None]
    ) -> ChannelCounts | None:
        """`seal` is given the time of arrival. Returns the channel's counts if it was sent."""
        if channel >= len(self._channels):
            self._link.refused += 1
            return None
        name = self._channels[channel]
        outlet, counts = self._outlets[name].get(node), self.report.channels[name]
        if outlet is None:
            counts.unsent += 1
            return None
        port, now = outlet.port, clocks.now()
        leaves = now if self._lockstep else max(now, self._free_at[port]) + outlet.airtime
        if (datagram := seal(leaves + outlet.latency)) is None:
            counts.late += 1
            self._miss(f"a packet for channel {name!r} was too late to be sent")
        elif leaves - now <= 2 * self._period and port.send(datagram):
            self._free_at[port] = leaves
            return counts
        else:
            counts.unsent += 1
            self._miss(f"channel {name!r} did not take a packet")
        return None

    def _miss(self, what: str) -> None:
        self._link.misses += 1
        self._misses.note(what, time.monotonic())

    def _take_answers(self) -> None:
        acks: dict[tuple[int, int], list[int]] = {}
        readings: list[messages.Reading] = []
        for port in self._free_at:
            for datagram, _ in port.receive():
                if answer := self._poller.take(datagram, clocks.now()):
                    readings += [answer.reading] * answer.timely
                    self._count_reading(answer)
                elif packet := self._sender.acknowledged(datagram):
                    acks.setdefault((packet.run, packet.step), []).append(packet.channel)
                    self.report.channels[self._channels[packet.channel]].acks += 1
                elif not self._sender.skip(datagram):
                    self.report.refused += 1
        if readings:
            send_readings(self._link, self._poller.step, readings)
        for (run, step), indices in acks.items():
            self._link.send(
                messages.encode(messages.ACK, messages.pack_indices(indices), run, step)
            )
        self._sender.expire(clocks.now())

    def _count_reading(self, answer: Answer) -> None:
        (channel, _, values), timely = answer
        if channel >= len(self._channels):  # made for a gateway's earlier start
            self.report.refused += 1
        elif timely:
            self.report.channels[self._channels[channel]].readings += bool(values)
        else:
            self.report.channels[name := self._channels[channel]].late_readings += 1
            self._misses.note(f"a reading on channel {name!r} came too late", time.monotonic())


def run_gateway(
    routes: Routes,
    epoch_file: StrPath,
    runtime: tuple[str, Keys | None],
    timeout: float,
    stopping: Callable[[], bool],
) -> GatewayReport:
    """Until `stopping()`. `timeout` is the longest wait for the runtime at the start."""
    actuators = tuple(Claim(p.name, p.inputs, p.trim) for p in routes.of(Pairing))
    sensors = tuple(SensorClaim(p.name, p.outputs) for p in routes.of(SensorPairing))
    role = ACTUATOR if actuators else SENSOR
    hello = Hello(role, actuators=actuators, sensors=sensors, plans=True, timed=True, gateway=True)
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
