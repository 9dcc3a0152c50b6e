"""Write a commented scenario: a template, an example, a random plant, or your own, linearised."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

from dira_cli.options import numbers, positive, whole
from dira_cli.report import Report, table
from dira_emulator.examples import EXAMPLES, TEMPLATE, example_path
from dira_emulator.linearisation import linearise
from dira_emulator.scenario_text import scenario_text
from dira_plant import load_scenario
from dira_plant.family import family_text
from dira_protocol import InputError, RunError
from dira_protocol.files import check_writable, write_atomically


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", nargs="?", default="scenario.toml", help="default: scenario.toml"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--example", metavar="NAME", help=f"one of: {', '.join(EXAMPLES)}")
    source.add_argument(
        "--family", metavar="NxM", type=_size, help="a random plant of N actuators on M channels"
    )
    source.add_argument(
        "--linearise", metavar="FILE.py:CLASS|FILE.fmu", help="your own plant, at an equilibrium"
    )
    about = parser.add_argument_group("with --linearise").add_argument
    about("--dt", metavar="SECONDS", type=positive, help="the period")
    about("--trim", metavar="U,...", type=numbers, help="the inputs (default: the plant's own)")
    about("--guess", metavar="X,...", type=numbers, help="a state near the equilibrium (likewise)")
    parser.add_argument("--seed", type=whole, help="for --family (default: 0)")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run(args: Namespace) -> Report:
    if args.file in EXAMPLES:
        raise InputError(f"for that example, run: dira new {args.file}.toml --example {args.file}")
    if args.seed is not None and args.family is None:
        raise InputError("--seed has no effect without --family; add that, or remove it")
    for flag in ("dt", "trim", "guess"):
        if getattr(args, flag) is not None and args.linearise is None:
            raise InputError(f"--{flag} has no effect without --linearise; add that, or remove it")
    if args.linearise is not None and args.dt is None:
        raise InputError("--linearise needs the period of the control loop; add --dt SECONDS")
    check_writable(args.file)
    if os.path.lexists(args.file) and not args.force:
        raise InputError(
            f"{args.file}: already exists; give another name, or --force to replace it"
        )
    if args.linearise is not None:
        return _write_linearised(args)
    if args.family is not None:
        actuators, channels = args.family
        data = family_text(actuators, channels, args.seed or 0).encode()
    elif args.example is not None:
        data = example_path(args.example).read_bytes()
    else:
        data = TEMPLATE.read_bytes()
    write_atomically(args.file, data)
    return Report({"file": args.file}, f"wrote {args.file}")


def _write_linearised(args: Namespace) -> Report:
    model = linearise(args.linearise, args.dt, args.trim, args.guess)
    write_atomically(args.file, scenario_text(model).encode())
    try:
        load_scenario(args.file)
    except InputError as error:
        raise RunError(f"wrote {args.file}, but it needs mending: {error}") from error
    point = dict(zip(model.state_names, model.operating_point.tolist(), strict=True))
    at_rest = table(("State", "At rest"), ((name, f"{x:.6g}") for name, x in point.items()))
    text = f'{at_rest}\n\nwrote {args.file}; replace each value in it that is marked "a guess"'
    return Report({"file": args.file, "operating_point": point}, text)


def _size(text: str) -> tuple[int, int]:
    if match := re.fullmatch(r"(\d{1,9})[xX×](\d{1,9})", text):
        return int(match[1]), int(match[2])
    raise ArgumentTypeError(f"{text!r} is not a size such as 8x6")
