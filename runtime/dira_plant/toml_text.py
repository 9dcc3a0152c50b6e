"""Values and comments as a scenario file spells them. Users' text stays text in each."""

import json
import textwrap
from collections.abc import Collection, Iterable

import numpy as np

from dira_plant.reading.fields import MAX_NAME
from dira_protocol.arrays import Floats


def strings(names: Iterable[str]) -> str:
    return json.dumps(list(names), ensure_ascii=False)


def row(values: Floats, digits: int = 12) -> str:
    return f"[{', '.join(f'{v:.{digits}g}' for v in np.asarray(values) + 0.0)}]"


def matrix(values: Floats, digits: int = 12) -> str:
    return "[\n" + "".join(f"    {row(entries, digits)},\n" for entries in values) + "]"


def comment(text: str) -> str:
    return textwrap.fill(printable(text), 100, initial_indent="# ", subsequent_indent="# ")


def printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def free_name(heading: str, taken: Collection[str], otherwise: str) -> str:
    """A column's heading, as a name that a scenario accepts."""
    name = printable(heading)[:MAX_NAME].strip() or otherwise
    stem, copy = name[: MAX_NAME - 8], 1
    while name in taken:
        copy += 1
        name = f"{stem} {copy}"
    return name
