"""The options that choose some of a loop's actuators."""

from argparse import ArgumentParser, Namespace

from dira_cli.options import whole
from dira_protocol import InputError, Layout


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--name", nargs="+", action="extend", default=[], help="which actuators (default: all)")
    add("--index", metavar="I", nargs="+", action="extend", default=[], type=whole, help="from 0")


def chosen(args: Namespace, layout: Layout, source: str) -> list[int]:
    names = layout.actuators
    for name in args.name:
        if name not in names:
            known = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
            raise InputError(f"{source}: no actuator is named {name!r}; it has {known}")
    if max(args.index, default=0) >= len(names):
        raise InputError(f"{source}: --index runs from 0 to {len(names) - 1}")
    return sorted({*args.index, *map(names.index, args.name)} or range(len(names)))
