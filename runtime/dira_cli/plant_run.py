"""The options and the report that `dira plant` and `dira emulate` share."""

import io
from argparse import ArgumentParser, Namespace
from functools import partial

import numpy as np

from dira_cli import options
from dira_cli.options import positive, whole
from dira_cli.report import Report
from dira_emulator.plant_process import PlantReport
from dira_protocol import InputError
from dira_protocol.files import check_writable, write_atomically


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    option("--seed S", whole, 0, "")
    add("--realtime", action="store_true", help="advance at the period, and wait for nobody")
    add("--period", metavar="SECONDS", type=positive, help="in real time, in place of dt")
    add("--states", metavar="FILE.npy", help="save the trajectory, or its first 256 MiB")


def check(args: Namespace) -> None:
    if args.period and not args.realtime:
        raise InputError("--period needs --realtime")
    if args.states is not None:
        check_writable(args.states)
        if not args.states.endswith(".npy"):
            raise InputError(f"{args.states}: --states writes NumPy's format; end the name in .npy")


def finish(args: Namespace, run: PlantReport, more: str = "") -> Report:
    if args.states is not None:
        np.save(buffer := io.BytesIO(), run.states)
        write_atomically(args.states, buffer.getvalue())
    lines = [f"{run.steps} steps in {run.seconds:.2f} s, {run.missed} missed"]
    if args.realtime:
        lines[0] += f"; the plant itself overslept {run.slipped} periods"
    if run.diverged:
        lines.append("The plant diverged.")
    elif run.steps:
        lines += [
            f"Mean cost {run.mean_cost:.4g} (perfect network: {run.perfect_network_cost:.4g})",
            f"Ratio {run.ratio:.4g}, estimated from the regret",
        ]
    data = {key: value for key, value in vars(run).items() if key != "states"}
    return Report(data, "\n".join(lines) + more, int(run.diverged))
