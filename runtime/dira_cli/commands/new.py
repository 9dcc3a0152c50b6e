"""Write a commented scenario to start from, an example, or a member of the paper's plant family."""

import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

from dira_cli.options import whole
from dira_cli.report import Report
from dira_emulator.examples import EXAMPLES, TEMPLATE, example_path
from dira_plant.family import family_text
from dira_protocol import InputError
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
    parser.add_argument("--seed", type=whole, help="for --family (default: 0)")
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run(args: Namespace) -> Report:
    if args.file in EXAMPLES:
        raise InputError(f"for that example, run: dira new {args.file}.toml --example {args.file}")
    if args.seed is not None and args.family is None:
        raise InputError("--seed has no effect without --family; add that, or remove it")
    check_writable(args.file)
    if os.path.lexists(args.file) and not args.force:
        raise InputError(
            f"{args.file}: already exists; give another name, or --force to replace it"
        )
    if args.family is not None:
        actuators, channels = args.family
        data = family_text(actuators, channels, args.seed or 0).encode()
    elif args.example is not None:
        data = example_path(args.example).read_bytes()
    else:
        data = TEMPLATE.read_bytes()
    write_atomically(args.file, data)
    return Report({"file": args.file}, f"wrote {args.file}")


def _size(text: str) -> tuple[int, int]:
    if match := re.fullmatch(r"(\d{1,9})[xX×](\d{1,9})", text):
        return int(match[1]), int(match[2])
    raise ArgumentTypeError(f"{text!r} is not a size such as 8x6")
