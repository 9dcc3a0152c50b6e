"""A gateway's file: the actuators and sensors behind it, and where each channel's packets go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dira_protocol.datagrams.addresses import Address, parse_address
from dira_protocol.datagrams.pairing import NodePairing, P, Pairing, load_pairings, quoted
from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.layout import Layout
from dira_protocol.toml_files import only_keys, read_toml

FORMAT = 1
MAX_CHANNELS = 256  # a datagram names its channel in one byte
_NOWHERE = "none"
_HEAD = f"""\
# For dira gateway. A channel's address is one of
#   "udp://HOST:PORT", which may be a broadcast address, and may end in ?interface=wlan0
#   "serial:///dev/ttyUSB0?baud=115200"
#   "{_NOWHERE}", if the channel reaches no node from here
#   a table with one of those for each node: {{ pump = "udp://10.0.0.2:5760", ... }}
# If a packet takes over a tenth of a period to cross, also give the least time: latency = SECONDS
format = {FORMAT}
"""


@dataclass(frozen=True)
class Route:
    """One channel."""

    addresses: Mapping[str, Address | None]  # for each node
    latency: float  # seconds: the least that a datagram takes once it has left the port


@dataclass(frozen=True)
class Routes:
    source: str
    pairings: tuple[NodePairing, ...]
    channels: Mapping[str, Route]

    @classmethod
    def load(cls, path: StrPath) -> Self:
        table = read_toml(path, "gateway file", FORMAT)
        only_keys(table, ("format", "pairings", "channel"), str(path))
        files, tables = table.get("pairings"), table.get("channel")
        if not _list_of(files, str) or any("\0" in file for file in files or ()):
            raise InputError(f"{path}: pairings: give a list of the files that dira pair made")
        if not _list_of(tables, dict):
            raise InputError(f"{path}: give a [[channel]] table for each channel")
        pairings = load_pairings([Path(path).parent / file for file in files or ()], NodePairing)
        channels: dict[str, Route] = {}
        for k, channel in enumerate(tables or ()):
            where, name = f"{path}: channel[{k}]", channel.get("name")
            only_keys(channel, ("name", "address", "latency"), where)
            if not isinstance(name, str) or name in channels:
                raise InputError(f"{where}.name: give each channel's name once, as text")
            channels[name] = _route(channel, pairings, where)
        return cls(str(path), pairings, channels)

    def of(self, kind: type[P]) -> list[P]:
        """The actuators' pairings, or the sensors'."""
        return [pairing for pairing in self.pairings if isinstance(pairing, kind)]

    def check(self, layout: Layout) -> None:
        """Raise `InputError` unless it is for such a loop."""
        for pairing in self.pairings:
            pairing.check(layout)
        if len(layout.channels) > MAX_CHANNELS:
            raise InputError(f"a gateway serves a loop of at most {MAX_CHANNELS} channels")
        for name in self.channels:
            if name not in layout.channels:
                known = ", ".join(map(repr, layout.channels[:8]))
                raise InputError(
                    f"{self.source}: no channel is named {name!r}; the loop has {known}"
                )
        for name in layout.channels:
            if name not in self.channels:
                raise InputError(f"{self.source}: add a [[channel]] table for {name!r}")


def routes_text(files: Sequence[str], channels: Mapping[str, str | Mapping[str, str]]) -> str:
    """A gateway's file, from its pairings' paths and each channel's address."""
    text = f"{_HEAD}pairings = [{', '.join(map(quoted, files))}]\n"
    for name, address in channels.items():
        text += f"\n[[channel]]\nname = {quoted(name)}\n"
        if isinstance(address, str):
            text += f"address = {quoted(address)}\n"
        else:
            text += "".join(f"address.{quoted(k)} = {quoted(v)}\n" for k, v in address.items())
    return text


def _list_of(value: object, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, kind) for v in value)


def _route(channel: dict[str, Any], pairings: Sequence[NodePairing], where: str) -> Route:
    names, given = tuple(pairing.name for pairing in pairings), channel.get("address")
    table = given if isinstance(given, dict) else dict.fromkeys(names, given)
    only_keys(table, names, f"{where}.address")
    addresses: dict[str, Address | None] = {}
    for name in names:
        if (text := table.get(name)) is None:
            raise InputError(f'{where}.address: give one for {name!r}, or "{_NOWHERE}"')
        try:
            addresses[name] = None if text == _NOWHERE else parse_address(text)
        except InputError as error:
            raise InputError(f"{where}.address: {error}") from None
    life = max(p.period * (p.packet_life if isinstance(p, Pairing) else 1) for p in pairings)
    latency = channel.get("latency", 0)
    if type(latency) not in (int, float) or not 0 <= latency < life:
        limit = f"less than the {life:g} s that a packet lasts"
        raise InputError(f"{where}.latency: give a number of seconds, {limit}")
    return Route(addresses, latency)
