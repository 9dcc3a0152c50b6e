"""A gateway's open ports, and which of them takes each packet."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

from dira_protocol.datagrams.addresses import Address
from dira_protocol.datagrams.format import command_bytes
from dira_protocol.datagrams.ports import Port, open_port
from dira_protocol.errors import InputError
from dira_protocol.gateway.routes import Routes
from dira_protocol.timing.clocks import microseconds


@dataclass(frozen=True, slots=True)
class Outlet:
    """For one actuator on one channel. Times are microseconds."""

    port: Port
    airtime: int
    latency: int


def open_outlets(routes: Routes, stack: ExitStack, restarted: bool) -> dict[str, dict[int, Outlet]]:
    """By the channel's name and the actuator's index. `stack` closes the ports.

    Each address has a socket of its own, so that packets for a dead host hold up no others.
    """
    ports: dict[Address, Port] = {}
    outlets: dict[str, dict[int, Outlet]] = {name: {} for name in routes.channels}
    for name, route in routes.channels.items():
        for pairing in routes.pairings:
            if (address := route.addresses[pairing.name]) is None:
                continue
            if address not in ports:
                ports[address] = open_port(address, listen=False, may_be_absent=restarted)
                stack.callback(ports[address].close)
            airtime = ports[address].airtime(command_bytes(pairing))
            outlet = Outlet(ports[address], airtime, microseconds(route.latency))
            outlets[name][pairing.index] = outlet
    _check_capacity(outlets, routes.pairings[0].period_us)
    return outlets


def _check_capacity(outlets: dict[str, dict[int, Outlet]], period: int) -> None:
    busiest: Counter[Port] = Counter()
    for channel in outlets.values():
        longest: Counter[Port] = Counter()
        for outlet in channel.values():
            longest[outlet.port] = max(longest[outlet.port], outlet.airtime)
        busiest += longest
    for port, airtime in busiest.items():
        if airtime >= period:
            raise InputError(
                f"{port.address}: one step's packets can take {airtime / 1e3:g} ms on this line, "
                f"and the period is {period / 1e3:g} ms; raise the baud rate, or send shorter plans"
            )
