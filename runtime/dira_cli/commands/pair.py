"""Make a key for each actuator behind a gateway, and a gateway's file to start from."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from dira_cli import actuator_options
from dira_cli.report import Report, table
from dira_protocol import model_file
from dira_protocol.datagrams.format import command_bytes
from dira_protocol.datagrams.framing import frame_bytes
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.gateway.pair import pair


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file from dira train")
    add("-o", "--output", metavar="FOLDER", required=True, help="where the files go")
    actuator_options.add_arguments(parser)
    add("--c", action="store_true", help="also write each as a C header, and the C receiver")


def run(args: Namespace) -> Report:
    layout = model_file.read_info(model_file.read(args.model), args.model).layout
    indices = actuator_options.chosen(args, layout, args.model)
    files = pair(layout, indices, Path(args.output), args.c)
    paths = [file for file in files if file.suffix == ".pairing"]
    pairings = list(map(Pairing.load, paths))
    actuators = [
        {
            "name": pairing.name,
            "pairing": str(path),
            "bytes": command_bytes(pairing),
            "serial_bytes": frame_bytes(command_bytes(pairing)),
        }
        for pairing, path in zip(pairings, paths, strict=True)
    ]
    rows = (list(actuator.values()) for actuator in actuators)
    lines = [
        table(("Actuator", "Its secret file", "Bytes in a datagram", "On a serial line"), rows)
    ]
    lines += [f"Wrote {file}" for file in files if file not in paths]
    return Report({"actuators": actuators, "files": list(map(str, files))}, "\n".join(lines))
