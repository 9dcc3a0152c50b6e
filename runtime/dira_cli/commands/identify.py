"""Fit a linear plant to a logged run, and write it as a scenario that lacks only its channels.

Each C is a column's name, or its position from 0. Put a name that has a comma in double quotes.
A recording of dira serve, as its folder or as the CSV of dira replay, needs no columns.
"""

import csv
import shlex
import textwrap
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from importlib import import_module
from pathlib import Path

from dira_cli.options import positive
from dira_cli.report import Report, table
from dira_protocol import InputError
from dira_trainer.identification import report_wording as wording
from dira_trainer.identification.from_log import check_output, identify
from dira_trainer.identification.scenario_text import why_untracked


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="a table with a row for each time, or a recording")
    for flag, metavar, meaning in (
        ("--time", "C", "seconds, dates or times of day; C,C if the date has a column of its own"),
        ("--inputs", "C,C", "what the controller will set"),
        ("--outputs", "C,C", "what it will read"),
        ("--loads", "C,C", "what acts on the plant and is measured, but cannot be set"),
    ):
        add(flag, metavar=metavar, type=_columns, action="extend", default=[], help=meaning)
    add("-o", "--output", metavar="SCENARIO", required=True, help="the scenario file to write")
    add("--report", metavar="FILE", help="also write one self-contained HTML page of plots")
    add(
        "--dt",
        metavar="SECONDS",
        type=positive,
        help="the controller's period (default: the log's)",
    )
    add("--time-unit", metavar="UNIT", help="such as ms, min or 0.1s, if the header does not say")
    add("--force", action="store_true", help="replace SCENARIO if it exists")


def run(args: Namespace) -> Report:
    check_output(args.output, args.log, args.force)
    if args.report is not None:
        page = Path(args.report)
        check_output(page, args.log, args.force or page.suffix.lower() in (".html", ".htm"))
        if page.resolve() == Path(args.output).resolve():
            raise InputError(f"{page}: the report would overwrite the scenario; name a new file")
        import_module("dira_trainer.identification.report")  # a missing extra shows before the work
    columns = {key: getattr(args, key) for key in ("time", "inputs", "outputs", "loads")}
    found = identify(args.log, **columns, dt=args.dt, time_unit=args.time_unit)
    found.save(args.output, args.force)
    if args.report is not None:
        found.write_report(args.report)
    read = [wording.reading(found.run), *found.notes]
    scenario = shlex.quote(args.output)
    parts = [
        "\n".join(textwrap.fill(line, 100) for line in read),
        wording.headline(found.model),
        table(*wording.fits(found.run, found.model)),
        textwrap.fill(wording.method(found.model), 100),
        *[textwrap.fill(f"No output is tracked yet. {why_untracked(found.model)}.", 100)]
        * (not found.plant.track),
        f"Wrote {' and '.join(filter(None, [args.output, args.report]))}. "
        "Check its trim and its limits, then add the channels and train:\n"
        f"  dira fit packets.csv >> {scenario}\n  dira train {scenario} -o model.onnx",
    ]
    files = {"file": args.output, "report": args.report}
    return Report(files | found.to_dict(), "\n\n".join(parts))


def _columns(text: str) -> list[str]:
    names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    if not names or not all(names := [name.strip() for name in names]):
        raise ArgumentTypeError(f"{text!r} is not a list of columns, such as 1,2 or heater,fan")
    return names
