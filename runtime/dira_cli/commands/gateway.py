"""Join the runtime for some nodes, and relay their packets over UDP or serial radios."""

import gc
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, astuple
from pathlib import Path

from dira_cli import lifetime, network_options
from dira_cli.report import Report, table
from dira_protocol.gateway.relay import run_gateway
from dira_protocol.gateway.routes import Routes
from dira_protocol.transport.link import JOIN_TIMEOUT


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="its pairings and channels, as dira pair began it")
    add(
        "--epoch",
        metavar="FILE",
        help="where it counts its starts, against replays (default: FILE's name with .epoch)",
    )
    network_options.add_connect(parser, JOIN_TIMEOUT)
    lifetime.add_lifeline(parser)


def run(args: Namespace) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    routes, runtime = Routes.load(args.file), (args.connect, network_options.keys(args))
    epoch_file = Path(args.file).with_suffix(".epoch") if args.epoch is None else args.epoch
    gc.freeze()  # a full collection would otherwise walk every imported module, mid-step
    with lifetime.until_stopped() as stopping, lifetime.logging_in_background():
        report = run_gateway(routes, epoch_file, runtime, args.timeout, stopping)
    rows = ((name, *astuple(counts)) for name, counts in report.channels.items())
    heads = "Sent", "Too late", "Unsent", "ACKs", "Polls", "Readings", "Late readings", "Beacons"
    channels = table(("Channel", *heads), rows)
    rest = f"{report.overtaken} steps were overtaken, and {report.refused} datagrams refused"
    return Report(asdict(report), f"{channels}\n{rest}")
