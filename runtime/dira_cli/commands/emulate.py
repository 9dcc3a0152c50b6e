"""Run a model in closed loop over ZeroMQ: a runtime, a plant and actuators, each a process."""

import io
from argparse import ArgumentParser, Namespace

import numpy as np

from dira_cli import summaries
from dira_cli.options import count, positive, whole
from dira_cli.report import Report, table
from dira_emulator import emulate
from dira_protocol import InputError, RunError
from dira_protocol.files import check_writable, write_atomically


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("model", metavar="MODEL", help="a model file from dira train")
    add("--steps", metavar="K", type=count, default=1000, help="(default: %(default)s)")
    add("--seed", metavar="S", type=whole, default=0, help="(default: %(default)s)")
    add("--learning", action="store_true", help="ask for ACKs, and report the delivery rates")
    add("--realtime", action="store_true", help="advance at the period, and wait for nobody")
    add("--period", metavar="SECONDS", type=positive, help="in real time, in place of dt")
    add(
        "--processes",
        metavar="P",
        type=count,
        help="how many the actuators share (default: 2, or 1 in real time)",
    )
    add("--record", metavar="FOLDER", help="keep the runtime's log, for dira replay")
    add("--states", metavar="FILE.npy", help="save the trajectory, a row for each step")
    add(
        "--timeout",
        metavar="SECONDS",
        type=positive,
        default=60.0,
        help="the longest wait for a process (default: %(default)g)",
    )


def run(args: Namespace) -> Report:
    if args.states is not None:
        check_writable(args.states)
        if not args.states.endswith(".npy"):
            raise InputError(f"{args.states}: --states writes NumPy's format; end the name in .npy")
    names = ("steps", "seed", "learning", "realtime", "period", "processes", "record", "timeout")
    result = emulate(args.scenario, args.model, **{name: getattr(args, name) for name in names})
    text = f"{summaries.plant_run(result, args.realtime)}\n{result.acks} ACKs"
    if args.learning:
        rates = ((k, "-" if v is None else f"{v:.3f}") for k, v in result.ack_rates.items())
        text += "\n\n" + table(("Channel", "Delivery (from ACKs)"), rates)
    if args.states is not None:
        if result.states is None:
            raise RunError(f"{args.states}: not written, since the run is too long to keep")
        np.save(buffer := io.BytesIO(), result.states)
        write_atomically(args.states, buffer.getvalue())
    data = {key: value for key, value in vars(result).items() if key != "states"}
    return Report(data, text, int(result.diverged))
