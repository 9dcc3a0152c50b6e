"""The options and the report that `dira plant` and `dira emulate` share."""

import io
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from dira_cli import dynamics_option, event_option, options
from dira_cli.options import positive, whole
from dira_cli.report import Report, table
from dira_emulator.plant_report import PlantReport
from dira_plant.limit_use import LimitUse
from dira_protocol import InputError
from dira_protocol.files import check_writable, write_atomically

_TRACES = ("states", "outputs")


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    option("--seed S", whole, 0, "")
    add("--realtime", action="store_true", help="advance at the period, and wait for nobody")
    add("--period", metavar="SECONDS", type=positive, help="in real time, in place of dt")
    add("--states", metavar="FILE.npy", help="save the trajectory, or its first 256 MiB")
    add("--outputs", metavar="FILE.npy", help="likewise, what every sensor read")
    event_option.add_arguments(parser)
    add("--variant", metavar="NAME", help="run this [[variant]] as the true plant")
    dynamics_option.add_arguments(parser)


def check(args: Namespace) -> None:
    if args.period and not args.realtime:
        raise InputError("--period needs --realtime")
    for trace, file in _files(args).items():
        check_writable(file)
        if not file.endswith(".npy"):
            raise InputError(f"{file}: --{trace} writes NumPy's format; end the name in .npy")
    if args.states and args.outputs and Path(args.states).resolve() == Path(args.outputs).resolve():
        raise InputError("--states and --outputs name the same file; give each its own")


def finish(args: Namespace, run: PlantReport, *more: str) -> Report:
    """Save the traces. `more` are the paragraphs that the command adds."""
    for trace, file in _files(args).items():
        np.save(buffer := io.BytesIO(), getattr(run, trace))
        write_atomically(file, buffer.getvalue())
    lines = [f"{run.steps} steps in {run.seconds:.2f} s, {run.missed} missed"]
    if args.realtime:
        lines[0] += f"; the plant itself overslept {run.slipped} periods"
    if run.diverged:
        lines.append("The plant diverged.")
    elif run.steps:
        lines += [
            f"Mean cost {run.mean_cost:.4g} (perfect network: {run.perfect_network_cost:.4g})",
            f"Ratio {run.ratio:.4g}" + ", estimated from the regret" * (run.note is None),
        ]
        if run.note:
            lines.append(textwrap.fill(f"Both count the start and every move. {run.note}", 100))
        elif args.at or args.dynamics:
            lines.append("Both count the transients, and are about the linear model's equilibrium.")
        elif run.steady_error:
            lines.append("Both count the start, where the estimator still has to find the loads.")
        if run.steady_error:
            header = (f"Last {run.steady_steps} steps", "Steady error", "RMS error")
            rows = ((k, f"{v:.3g}", f"{run.rms_error[k]:.3g}") for k, v in run.steady_error.items())
            more = (table(header, rows), *more)
        more = (*_limits(run.limits), *_slots(run.slots), *more)
    data = {key: value for key, value in vars(run).items() if key not in _TRACES}
    data["limits"] = run.limits and asdict(run.limits)
    return Report(data, "\n\n".join(["\n".join(lines), *more]), int(run.diverged))


def _limits(use: LimitUse | None) -> Iterator[str]:
    if use and use.bounds:
        rows = (
            (b.output, f"{b.side} {b.bound:g}", f"{b.crossed:.2%}", f"{b.furthest:.4g}")
            for b in use.bounds
        )
        yield table(("Output", "Bound", "Steps beyond it", "Furthest"), rows)
    if use and use.rates:
        rows = (
            (r.input, f"{r.limit:g}", f"{r.fastest:.4g}", f"{r.ramping:.2%}") for r in use.rates
        )
        yield table(("Input", "Most in a second", "Fastest", "Steps at that limit"), rows)


def _slots(slots: dict[str, float]) -> Iterator[str]:
    if slots:
        rows = [*slots.items(), ("(idle)", max(0.0, 1 - sum(slots.values())))]
        yield table(("Node", "Share of the slots"), ((name, share(part)) for name, part in rows))


def share(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.3f}"


def _files(args: Namespace) -> dict[str, str]:
    return {trace: file for trace in _TRACES if (file := getattr(args, trace)) is not None}
