"""The options that choose some of a loop's actuators or sensors."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping

from dira_cli.options import whole
from dira_protocol import InputError


def add_arguments(parser: ArgumentParser, kind: str) -> None:
    add = parser.add_argument
    add("--name", nargs="+", action="extend", default=[], help=f"which {kind}s (default: all)")
    add("--index", metavar="I", nargs="+", action="extend", default=[], type=whole, help="from 0")


def chosen(args: Namespace, names: Mapping[int, str], kind: str, source: str) -> list[int]:
    """`names` are those to choose from, by their index."""
    indices = {name: i for i, name in names.items()}
    for name in args.name:
        if name not in indices:
            known = ", ".join(map(repr, list(indices)[:8])) + ", ..." * (len(names) > 8)
            raise InputError(f"{source}: no {kind} is named {name!r}; it has {known}")
    for i in args.index:
        if i > max(names):
            raise InputError(f"{source}: --index runs from {min(names)} to {max(names)}")
        if i not in names:
            raise InputError(f"{source}: no {kind} has the index {i}")
    return sorted({*args.index, *(indices[name] for name in args.name)} or names)
