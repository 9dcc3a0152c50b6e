"""Make a key for each actuator and sensor behind a gateway, and a gateway's file to start from."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from dira_cli import node_options
from dira_cli.report import Report, table
from dira_protocol import model_file
from dira_protocol.datagrams.format import datagram_bytes
from dira_protocol.datagrams.framing import frame_bytes
from dira_protocol.datagrams.pairing import NodePairing, Pairing
from dira_protocol.gateway.pair import pair


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file from dira train")
    add("-o", "--output", metavar="FOLDER", required=True, help="where the files go")
    node_options.add_arguments(parser, "node")
    add("--c", action="store_true", help="also write each as a C header, and the C sources")


def run(args: Namespace) -> Report:
    layout = model_file.read_info(model_file.read(args.model), args.model).layout
    names = {node: layout.nodes[node] for node in layout.wireless_nodes}
    kind = "actuator or wireless sensor" if layout.wireless else "actuator"
    files = pair(
        layout, node_options.chosen(args, names, kind, args.model), Path(args.output), args.c
    )
    paths = [file for file in files if file.suffix == ".pairing"]
    nodes: dict[str, list[dict[str, object]]] = {"actuators": [], "sensors": []}
    for path in paths:
        pairing = NodePairing.load(path)
        size = datagram_bytes(pairing.values)
        node = {"name": pairing.name, "pairing": str(path), "bytes": size}
        group = "actuators" if isinstance(pairing, Pairing) else "sensors"
        nodes[group].append(node | {"serial_bytes": frame_bytes(size)})
    heads = "Its secret file", "Bytes in a datagram", "On a serial line"
    lines = [
        table((group[:-1].title(), *heads), (list(node.values()) for node in some))
        for group, some in nodes.items()
        if some
    ]
    lines += [f"Wrote {file}" for file in files if file not in paths]
    return Report({**nodes, "files": list(map(str, files))}, "\n".join(lines))
