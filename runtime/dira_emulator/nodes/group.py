"""Start an emulation's actuators and sensors, and for datagrams the gateway in front of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dira_emulator.nodes.inlet import nodes_of
from dira_emulator.subprocesses import ProcessGroup
from dira_protocol import Layout
from dira_protocol.gateway.pair import GATEWAY_FILE, pair
from dira_protocol.gateway.routes import routes_text
from dira_protocol.wire.handshake import NODE_ROLES, SENSOR

LINKS = ("zeromq", "udp")


def start_over_zeromq(
    children: ProcessGroup, layout: Layout, processes: int, common: list[object], runtime: str
) -> None:
    """The actuators share `processes`, and so do the sensors. All get the `common` words."""
    for name, role, nodes in _shares(layout, processes):
        indices = (i - len(layout.actuators) * (role == SENSOR) for i in nodes)
        children.start(name, role, *common, "--connect", runtime, "--index", *indices)


def start_over_udp(
    children: ProcessGroup,
    layout: Layout,
    processes: int,
    common: list[object],
    runtime: str,
    timeout: float,
) -> None:
    """The keys are made for this one run."""
    folder, everyone = Path(children.folder), layout.wireless_nodes
    files = dict(zip(everyone, pair(layout, everyone, folder, for_c=False), strict=False))
    listen = (*common, "--listen", "udp://127.0.0.1:0", "--pairing")
    started = [
        (children.start(name, role, *listen, *(files[i] for i in nodes)), nodes)
        for name, role, nodes in _shares(layout, processes)
    ]
    addresses: dict[str, str] = {}
    for child, nodes in started:
        address = children.address_of(child, timeout)
        addresses |= {layout.nodes[i]: address for i in nodes}
    names = [file.name for file in files.values()]
    text = routes_text(names, dict.fromkeys(layout.channels, addresses))
    (folder / GATEWAY_FILE).write_text(text, "utf-8")
    words = ("gateway", folder / GATEWAY_FILE, "--connect", runtime, "--timeout", timeout)
    children.start("the gateway", *words)


def _shares(layout: Layout, processes: int) -> Iterator[tuple[str, str, Sequence[int]]]:
    """Each process's name, role and nodes."""
    for role in NODE_ROLES:
        nodes = nodes_of(layout, role)
        for k in range(min(processes, len(nodes))):
            yield f"{role} process {k}", role, nodes[k::processes]
