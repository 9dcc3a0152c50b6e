"""Start an emulation's actuator processes, and for datagrams the gateway in front of them."""

from pathlib import Path

from dira_emulator.subprocesses import ProcessGroup
from dira_protocol import Layout
from dira_protocol.gateway.pair import GATEWAY_FILE, pair
from dira_protocol.gateway.routes import routes_text

LINKS = ("zeromq", "udp")


def start_over_zeromq(
    children: ProcessGroup, shares: list[range], common: list[object], runtime: str
) -> None:
    """`shares` are each process's actuators, and `common` the words that all are started with."""
    for k, share in enumerate(shares):
        children.start(f"actuator process {k}", *common, "--connect", runtime, "--index", *share)


def start_over_udp(
    children: ProcessGroup,
    shares: list[range],
    common: list[object],
    runtime: str,
    layout: Layout,
    timeout: float,
) -> None:
    """The keys are made for this one run."""
    folder = Path(children.folder)
    *files, _ = pair(layout, range(len(layout.actuators)), folder, for_c=False)
    listen = (*common, "--listen", "udp://127.0.0.1:0", "--pairing")
    started = [
        children.start(f"actuator process {k}", *listen, *(files[i] for i in share))
        for k, share in enumerate(shares)
    ]
    addresses: dict[str, str] = {}
    for child, share in zip(started, shares, strict=True):
        address = children.address_of(child, timeout)
        addresses |= {layout.actuators[i]: address for i in share}
    text = routes_text([file.name for file in files], dict.fromkeys(layout.channels, addresses))
    (folder / GATEWAY_FILE).write_text(text, "utf-8")
    words = ("gateway", folder / GATEWAY_FILE, "--connect", runtime, "--timeout", timeout)
    children.start("the gateway", *words)
