"""Values and comments as a scenario file spells them. Users' text stays text in each."""

import json
import textwrap
from collections.abc import Iterable

import numpy as np

from dira_plant.reading.labels import printable
from dira_protocol.arrays import Floats


def strings(names: Iterable[str]) -> str:
    return json.dumps(list(names), ensure_ascii=False)


def row(values: Floats, digits: int = 12) -> str:
    return f"[{', '.join(f'{v:.{digits}g}' for v in np.asarray(values) + 0.0)}]"


def matrix(values: Floats, digits: int = 12) -> str:
    return "[\n" + "".join(f"    {row(entries, digits)},\n" for entries in values) + "]"


def comment(text: str) -> str:
    return textwrap.fill(printable(text), 100, initial_indent="# ", subsequent_indent="# ")
