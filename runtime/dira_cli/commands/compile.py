"""Turn a model into one C file and one header, and check them against it in closed loop."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from dira_cli import options
from dira_cli.report import Report
from dira_compiler import Compilation, compile_model
from dira_protocol.model_file import SHORT_CHECKSUM


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file from dira train")
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the files")
    options.add(parser, "--name NAME", str, "ctl", "of the files, and the prefix of all in them")
    add("--precision", choices=("single", "double"), default="single", help="(default: single)")
    add("--library", action="store_true", help="also build libNAME.so, for this machine")
    add("--fmu", action="store_true", help="also build NAME.fmu, an FMI 2.0 co-simulation unit")
    add("--scenario", metavar="FILE", help="check on this plant (default: the model's own)")


def run(args: Namespace) -> Report:
    extras = {key: getattr(args, key) for key in ("library", "fmu", "scenario")}
    done = compile_model(args.model, args.output, args.name, args.precision, **extras)
    files, size = [str(path) for path in done.files], done.footprint
    lines = [
        f"Wrote {', '.join(files)}: "
        f"model {done.checksum[:SHORT_CHECKSUM]} in {done.precision} precision.",
        f"On {size.target}: {size.flash:,} bytes of flash, and {size.ram:,} of RAM "
        f"({size.memory:,} of memory and {size.stack:,} of stack).",
        *_checked(done),
    ]
    facts = asdict(done) | {"files": files, "footprint": asdict(size) | {"ram": size.ram}}
    return Report(facts, "\n".join(lines))


def _checked(done: Compilation) -> list[str]:
    found = done.agreement
    lines = [
        f"Against the graph in {found.steps:,} steps: {found.near_ties:,} schedules differ, "
        f"and inputs by {found.control_error:.1e} of their size."
    ]
    if found.cost_ratio is None:
        return [
            *lines,
            "This model does not keep its plant, so the readings were random. "
            "For a check in closed loop, give --scenario.",
        ]
    return [*lines, f"In closed loop it costs {found.cost_ratio:.4f} times as much as the graph."]
