"""Emulate a scenario's actuators, with the channels' losses, until the plant ends its run."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from dataclasses import asdict
from functools import partial

from dira_cli import actuator_options, lifetime, network_options, options
from dira_cli.report import Report
from dira_emulator import load_scenario
from dira_emulator.actuator_process import run_actuators
from dira_emulator.datagram_inlet import DatagramInlet
from dira_emulator.inlet import Inlet, ZeroMqInlet
from dira_protocol import InputError, Keys, Layout
from dira_protocol.transport.link import JOIN_TIMEOUT
from dira_protocol.transport.sockets import PLANT_ADDRESS


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    actuator_options.add_arguments(parser)
    option("--plant ADDRESS", str, PLANT_ADDRESS, "dira plant's --bind")
    add("--plant-key", metavar="FILE", help="the plant's public key, if it has --allow")
    several = partial(add, nargs="+", action="extend", default=[])
    several(
        "--pairing", metavar="FILE", help="be these actuators, behind a gateway; needs --listen"
    )
    several("--listen", metavar="ADDRESS", help="udp://HOST:PORT or serial://DEVICE?baud=RATE")
    network_options.add_connect(parser, JOIN_TIMEOUT)
    lifetime.add_lifeline(parser)


def run(args: Namespace) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    scenario = load_scenario(args.scenario)
    if args.plant_key is not None and args.key is None:
        raise InputError("--plant-key needs --key, this process's own secret key")
    plant = args.plant, None if args.plant_key is None else Keys.load(args.key, args.plant_key)
    with lifetime.until_stopped() as stopping, closing(_inlet(args, scenario.layout)) as inlet:
        report = run_actuators(scenario, inlet, plant, args.timeout, stopping)
    text = f"{report.delivered} of {report.received} packets got through"
    if not args.listen:
        return Report(asdict(report), f"{text}; {report.late} commands came too late")
    verdicts = ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in report.datagrams.items() if v)
    text += f"; {report.late} missed their step\nDatagrams: {verdicts or 'none'}"
    return Report(asdict(report), text)


def _inlet(args: Namespace, layout: Layout) -> Inlet:
    if bool(args.pairing) != bool(args.listen):
        raise InputError("--pairing and --listen go together; give both, or neither")
    if not args.listen:
        indices = actuator_options.chosen(args, layout, args.scenario)
        return ZeroMqInlet(layout, indices, args.connect, network_options.keys(args))
    if args.name or args.index:
        raise InputError("--pairing says which actuators; leave out --name and --index")
    return DatagramInlet(layout, args.pairing, args.listen)
