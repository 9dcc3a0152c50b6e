"""Reproduce the decisions of a recording, show where another model would differ, or export CSV.

The exit status is 1 if the recording's own models do not reproduce it.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from dira_cli import options
from dira_cli.report import Report, table
from dira_protocol.model_file import SHORT_CHECKSUM
from dira_runtime.recording.replay import Difference, replay


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", help="the folder of dira serve --record")
    parser.add_argument("--model", metavar="MODEL", help="compare this model with what was decided")
    parser.add_argument("--csv", metavar="FILE", help="write every step to this file")
    options.add_library(parser)


def run(args: Namespace) -> Report:
    found = replay(args.recording, args.model, args.csv, args.library)
    models = ", ".join(checksum[:SHORT_CHECKSUM] for checksum in dict.fromkeys(found.checksums))
    lines = [f"steps: {found.steps:,}, runs: {found.runs}, models: {models}"]
    if found.unreadable_bytes:
        lines.append(
            f"{found.unreadable_bytes:,} bytes are cut short or damaged, and were left out"
        )
    subject = "The replay" if args.model is None else args.model
    if found.differing:
        lines.append(
            f"{subject} differs in {found.differing:,} steps "
            f"({found.differing / found.steps:.1%}), "
            f"{found.differing_schedules:,} of them in the schedule. "
            f"Inputs differ by up to {found.largest_control_difference:.3g}. The first:\n"
        )
        header = ("run", "step", "recorded schedule", "replayed schedule", "input differs by")
        lines.append(table(header, map(_row, found.differences)))
    else:
        lines.append(f"{subject} reproduces every decision.")
    if found.overridden:
        lines.append(
            f"In {found.overridden:,} steps, a stop, manual mode or a ramp set the inputs."
        )
    if found.near_ties:
        lines.append(f"In {found.near_ties:,} steps, single precision broke a near tie otherwise.")
    if args.csv is not None:
        lines.append(f"wrote {args.csv}")
    failed = args.model is None and found.differing > 0
    return Report(asdict(found), "\n".join(lines), status=int(failed))


def _row(difference: Difference) -> tuple[object, ...]:
    schedules = (
        " ".join(name or "-" for name in schedule[:12]) + (" …" if schedule[12:] else "")
        for schedule in (difference.recorded, difference.replayed)
    )
    return difference.run, difference.step, *schedules, f"{difference.control:.3g}"
