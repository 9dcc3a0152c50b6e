"""A gateway's open ports, and which of them takes each packet."""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass

from dira_protocol.datagrams.addresses import Address
from dira_protocol.datagrams.format import datagram_bytes
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.ports import Port, open_port
from dira_protocol.errors import InputError
from dira_protocol.gateway.routes import Routes
from dira_protocol.layout import COMMANDS, Layout
from dira_protocol.timing.clocks import microseconds


@dataclass(frozen=True, slots=True)
class Outlet:
    """For one node on one channel. Times are microseconds."""

    port: Port
    airtime: int  # of a command or a poll
    latency: int
    reading_airtime: int  # 0 for an actuator


Outlets = dict[str, dict[str, Outlet]]  # by the channel's name and the node's


def open_outlets(routes: Routes, stack: ExitStack, restarted: bool) -> Outlets:
    """`stack` closes the ports.

    Each address has a socket of its own, so that packets for a dead host hold up no others.
    """
    ports: dict[Address, Port] = {}
    outlets: Outlets = {name: {} for name in routes.channels}
    for name, route in routes.channels.items():
        for pairing in routes.pairings:
            if (address := route.addresses[pairing.name]) is None:
                continue
            if address not in ports:
                ports[address] = open_port(address, listen=False, may_be_absent=restarted)
                stack.callback(ports[address].close)
            port, latency = ports[address], microseconds(route.latency)
            full, bare = (port.airtime(datagram_bytes(values)) for values in (pairing.values, 0))
            out, back = (full, 0) if isinstance(pairing, Pairing) else (bare, full)
            outlets[name][pairing.name] = Outlet(port, out, latency, back)
    period = routes.pairings[0].period_us
    for port, airtime in _busiest(outlets.values(), lambda each: each.airtime).items():
        if airtime >= period:
            raise InputError(
                f"{port.address}: one step's packets can take {airtime / 1e3:g} ms on this line, "
                f"and the period is {period / 1e3:g} ms; raise the baud rate, or send shorter plans"
            )
    return outlets


def check_readings(outlets: Outlets, layout: Layout) -> None:
    """Raise `InputError` if the runtime would not wait for the readings on some link."""
    carrying = [
        {node: outlet for node, outlet in outlets[name].items() if node in layout.sensors}
        for name, carries in zip(layout.channels, layout.carries, strict=False)
        if carries != COMMANDS
    ]
    airtimes = _busiest(carrying, lambda each: each.reading_airtime)
    longest = microseconds(layout.period) // 2
    for outlet in (each for channel in carrying for each in channel.values()):
        if (time := airtimes[outlet.port] + outlet.latency) >= longest:
            raise InputError(
                f"{outlet.port.address}: one step's readings can take {time / 1e3:g} ms to come, "
                f"and must within {longest / 1e3:g} ms, half a period; use a quicker link for them"
            )


def _busiest(
    channels: Iterable[dict[str, Outlet]], airtime: Callable[[Outlet], int]
) -> Counter[Port]:
    """For how long one step can keep each port busy."""
    busiest: Counter[Port] = Counter()
    for channel in channels:
        longest: Counter[Port] = Counter()
        for outlet in channel.values():
            longest[outlet.port] = max(longest[outlet.port], airtime(outlet))
        busiest += longest
    return busiest
