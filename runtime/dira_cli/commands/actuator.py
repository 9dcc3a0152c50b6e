"""Emulate a scenario's actuators, with the channels' losses, until the plant ends its run."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from functools import partial

from dira_cli import lifetime, network_options, options
from dira_cli.options import whole
from dira_cli.report import Report
from dira_emulator import load_scenario
from dira_emulator.actuator_process import run_actuators
from dira_protocol import InputError, Keys
from dira_protocol.transport.link import JOIN_TIMEOUT
from dira_protocol.transport.sockets import PLANT_ADDRESS


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("--name", nargs="+", action="extend", default=[], help="which actuators (default: all)")
    add("--index", metavar="I", nargs="+", action="extend", default=[], type=whole, help="from 0")
    option("--plant ADDRESS", str, PLANT_ADDRESS, "dira plant's --bind")
    add("--plant-key", metavar="FILE", help="the plant's public key, if it has --allow")
    network_options.add_connect(parser, JOIN_TIMEOUT)
    lifetime.add_lifeline(parser)


def run(args: Namespace) -> Report:
    lifetime.hold_lifeline(args.lifeline)
    scenario = load_scenario(args.scenario)
    names = scenario.layout.actuators
    for name in args.name:
        if name not in names:
            known = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
            raise InputError(f"{args.scenario}: no actuator is named {name!r}; it has {known}")
    if max(args.index, default=0) >= len(names):
        raise InputError(f"{args.scenario}: --index runs from 0 to {len(names) - 1}")
    indices = sorted({*args.index, *map(names.index, args.name)}) or range(len(names))
    runtime = args.connect, network_options.keys(args)
    if args.plant_key is not None and args.key is None:
        raise InputError("--plant-key needs --key, this process's own secret key")
    plant = args.plant, None if args.plant_key is None else Keys.load(args.key, args.plant_key)
    with lifetime.until_stopped() as stopping:
        report = run_actuators(scenario, indices, runtime, plant, args.timeout, stopping)
    text = f"{report.delivered} of {report.received} packets got through"
    return Report(asdict(report), f"{text}; {report.late} commands came too late")
