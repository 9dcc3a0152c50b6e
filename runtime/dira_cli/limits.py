"""Alarm limits as they are typed and printed: NAME=LOW:HIGH."""

import math
import shlex
from collections.abc import Iterable, Sequence

from dira_protocol import InputError
from dira_protocol.layout import Limits


def read_limits(words: Sequence[str]) -> dict[str, Limits | None]:
    """NAME=default gives None."""
    if len(limits := dict(map(_read_limit, words))) < len(words):
        raise InputError("a name is given twice; give each once")
    return limits


def show_limits(rows: Iterable[tuple[str, float | None, float | None]]) -> str:
    """Those that have a limit, as they would be typed."""
    return " ".join(
        shlex.quote(f"{name}={'' if low is None else low}:{'' if high is None else high}")
        for name, low, high in rows
        if (low, high) != (None, None)
    )


def _read_limit(word: str) -> tuple[str, Limits | None]:
    name, equals, sides = word.rpartition("=")
    if equals and sides == "default":
        return name, None
    try:
        low, high = (float(side) if side else None for side in sides.split(":"))
        if equals and all(side is None or math.isfinite(side) for side in (low, high)):
            return name, (low, high)
    except ValueError:
        pass
    raise InputError(f"{word!r}: write limits as in level=0.5:2, or level=:2 with one side open")
