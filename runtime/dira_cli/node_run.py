"""The options and the run that `dira actuator` and `dira sensor` share."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from dataclasses import asdict
from functools import partial

from dira_cli import lifetime, network_options, node_options, options
from dira_cli.report import Report
from dira_emulator.nodes.datagram_inlet import CommandInlet, PollInlet
from dira_emulator.nodes.inlet import Inlet, ZeroMqInlet, nodes_of
from dira_emulator.nodes.process import run_nodes
from dira_plant.reading.scenarios import load_unsolved
from dira_protocol import InputError, Keys, Layout
from dira_protocol.transport.link import JOIN_TIMEOUT
from dira_protocol.transport.sockets import PLANT_ADDRESS
from dira_protocol.wire.handshake import SENSOR


def add_arguments(parser: ArgumentParser, role: str) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    node_options.add_arguments(parser, role)
    option("--plant ADDRESS", str, PLANT_ADDRESS, "dira plant's --bind")
    add("--plant-key", metavar="FILE", help="the plant's public key, if it has --allow")
    several = partial(add, nargs="+", action="extend", default=[])
    several("--pairing", metavar="FILE", help=f"be these {role}s, behind a gateway; needs --listen")
    several("--listen", metavar="ADDRESS", help="udp://HOST:PORT or serial://DEVICE?baud=RATE")
    network_options.add_connect(parser, JOIN_TIMEOUT)
    lifetime.add_lifeline(parser)


def run(args: Namespace, role: str) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    scenario = load_unsolved(args.scenario)  # its plant falls while a restarted node is away
    if args.plant_key is not None and args.key is None:
        raise InputError("--plant-key needs --key, this process's own secret key")
    plant = args.plant, None if args.plant_key is None else Keys.load(args.key, args.plant_key)
    layout, sent = scenario.layout, "polls" if role == SENSOR else "commands"
    with lifetime.until_stopped() as stopping, closing(_inlet(args, layout, role)) as inlet:
        report = run_nodes(scenario, inlet, plant, args.timeout, stopping)
    text = f"{report.delivered} of {report.received} packets got through"
    if not args.listen:
        return Report(asdict(report), f"{text}; {report.late} {sent} came too late")
    verdicts = ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in report.datagrams.items() if v)
    text += f"; {report.late} missed their step\nDatagrams: {verdicts or 'none'}"
    return Report(asdict(report), text)


def _inlet(args: Namespace, layout: Layout, role: str) -> Inlet:
    if role == SENSOR and not layout.wireless:
        raise InputError(
            f"{args.scenario}: has no wireless sensor, so dira plant sends every reading; "
            'for some, give a channel carries = "both"'
        )
    if bool(args.pairing) != bool(args.listen):
        raise InputError("--pairing and --listen go together; give both, or neither")
    if not args.listen:
        first, kind = (len(layout.actuators), "wireless sensor") if role == SENSOR else (0, role)
        names = {i - first: layout.nodes[i] for i in nodes_of(layout, role)}
        nodes = [first + i for i in node_options.chosen(args, names, kind, args.scenario)]
        return ZeroMqInlet(layout, nodes, args.connect, network_options.keys(args))
    if args.name or args.index:
        raise InputError(f"--pairing says which {role}s; leave out --name and --index")
    return (PollInlet if role == SENSOR else CommandInlet)(layout, args.pairing, args.listen)
