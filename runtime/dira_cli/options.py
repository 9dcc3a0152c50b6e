"""Argument types that several subcommands share."""

import math
import tomllib
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable

_SET = "change one of the method's settings; may be repeated"


def whole(text: str) -> int:
    """0 or more, such as a seed."""
    if not text.isdecimal() or int(text) >= 2**63:
        raise ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def count(text: str) -> int:
    """1 or more."""
    if not text.isdecimal() or not 0 < int(text) < 2**63:
        raise ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number above 0")


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers, such as 3,1.5") from None


def add(
    parser: ArgumentParser, flag: str, kind: Callable[[str], object], default: object, meaning: str
) -> None:
    """An option such as "--steps K", whose help ends in its default."""
    name, metavar = flag.split()
    shown = f"{meaning} (default: %(default){'g' if isinstance(default, float) else 's'})"
    parser.add_argument(name, metavar=metavar, type=kind, default=default, help=shown.strip())


def add_library(parser: ArgumentParser) -> None:
    meaning = "run the model's code from dira compile --library, instead of ONNX Runtime"
    parser.add_argument("--library", metavar="FILE", help=meaning)


def add_workers(parser: ArgumentParser, jobs: str) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", metavar="J", type=count, help=jobs)
    where.add_argument("--cluster", metavar="ADDRESS", help="run on this Dask scheduler's workers")


def add_settings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set", metavar="KEY=VALUE", type=_setting, action="append", default=[], help=_SET
    )


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    try:
        return key, tomllib.loads(f"value = {value.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
