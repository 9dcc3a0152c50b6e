"""Run a model in closed loop over ZeroMQ: a runtime, a plant and actuators, each a process."""

from argparse import ArgumentParser, Namespace
from functools import partial

from dira_cli import options, plant_run
from dira_cli.options import count, positive
from dira_cli.report import Report, table
from dira_emulator import emulate


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("model", metavar="MODEL", help="a model file from dira train")
    option("--steps K", count, 1000, "")
    add("--learning", action="store_true", help="ask for ACKs, and report the delivery rates")
    plant_run.add_arguments(parser)
    add(
        "--processes",
        metavar="P",
        type=count,
        help="how many the actuators share (default: 2, or 1 in real time)",
    )
    add("--record", metavar="FOLDER", help="keep the runtime's log, for dira replay")
    option("--timeout SECONDS", positive, 60.0, "the longest wait for a process")


def run(args: Namespace) -> Report:
    plant_run.check(args)
    names = ("steps", "seed", "learning", "realtime", "period", "processes", "record", "timeout")
    result = emulate(args.scenario, args.model, **{name: getattr(args, name) for name in names})
    text = f"\n{result.acks} ACKs"
    if args.learning:
        rates = ((k, "-" if v is None else f"{v:.3f}") for k, v in result.ack_rates.items())
        text += "\n\n" + table(("Channel", "Delivery (from ACKs)"), rates)
    return plant_run.finish(args, result, text)
