"""Single values of a scenario, checked one at a time. A message says where the value stands."""

import difflib
import math
import reprlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from dira_protocol import InputError

MAX_NAME = 64  # characters
MAX_SIDE = 1024  # rows or columns of any matrix
_MOST_LISTED = 64  # names in a message


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put a file's or a key's name before any complaint about its contents."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def shown(value: object) -> str:
    """A user's value, short and on one line."""
    brief = reprlib.Repr()
    brief.maxstring = 80
    return " ".join(brief.repr(value).splitlines())


_OTHER_NAMES = {"q": "w", "ts": "dt", "period": "dt", "umin": "input_min", "umax": "input_max"}


def choose(word: str, choices: Collection[str], what: str) -> str:
    """The choice that `word` spells, in any letter case if that is unambiguous."""
    if word in choices:
        return word
    folded = word.strip().casefold()
    if len(same := [c for c in choices if c.casefold() == folded]) == 1:
        return same[0]
    by_fold = {choice.casefold(): choice for choice in choices}
    meant = _OTHER_NAMES.get(folded, folded[:MAX_NAME])
    # One letter is too little to be a misspelling.
    alike = [fold for fold in by_fold if len(meant) > 1 or fold == meant]
    if near := difflib.get_close_matches(meant, alike, n=1):
        raise InputError(f"unknown {what} {shown(word)}; did you mean {by_fold[near[0]]!r}?")
    raise InputError(f"unknown {what} {shown(word)}; the choices are {listed(choices) or 'none'}")


def listed(words: Collection[str]) -> str:
    """All of a table's keys, or the start of a longer list."""
    more = f" and {len(words) - _MOST_LISTED} more" * (len(words) > _MOST_LISTED)
    return ", ".join(map(shown, list(words)[:_MOST_LISTED])) + more


def pick(key: str | None, variables: Collection[str]) -> str:
    """The variable of a file that `key` names, or without a key the only one."""
    if key is not None:
        return choose(key, variables, "variable")
    if len(variables) != 1:
        raise InputError(f"holds {listed(variables) or 'no variables'}; name one after a colon")
    return next(iter(variables))


def check_size(shape: Sequence[int]) -> None:
    if max(shape, default=1) > MAX_SIDE or math.prod(shape) > MAX_SIDE**2:
        size = "×".join(map(str, shape))
        raise InputError(f"is {size}, over the limit of {MAX_SIDE} rows or columns")


def keyed(table: object, keys: Collection[str], required: Sequence[str] = ()) -> dict[str, Any]:
    """A table under its keys' own spellings."""
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table of keys, not {shown(table)}")
    found: dict[str, Any] = {}
    for word, value in table.items():
        if (key := choose(str(word), keys, "key")) in found:
            raise InputError(f"{key} is given twice; keep one")
        if value is not None:
            found[key] = value
    if missing := [key for key in required if key not in found]:
        raise InputError(f"{missing[0]} is missing; add it")
    return found


def number(value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and -1e300 < float_of(value) < 1e300:
        return float(value)
    raise InputError(f"must be a finite number, with no quotes, not {shown(value)}")


def float_of(value: Real) -> float:
    """An integer too large for a float is infinite."""
    try:
        return float(value)
    except OverflowError:
        return math.inf


def whole(value: object, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise InputError(f"must be a whole number from {least} to {most}, not {shown(value)}")


def name(value: object) -> str:
    if isinstance(value, str) and 0 < len(value.strip()) <= MAX_NAME and value.isprintable():
        return str(value.strip())
    raise InputError(f"a name is 1 to {MAX_NAME} printable characters, not {shown(value)}")


def names(values: object, size: int, what: str) -> tuple[str, ...]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple):
        raise InputError(f"must be a list of names, not {shown(values)}")
    if len(values) != size:
        raise InputError(f"has {len(values)} names for {size} {what}; give one each")
    found = tuple(map(name, values))
    if repeated := [word for word, times in Counter(found).items() if times > 1]:
        raise InputError(f"two {what} are named {repeated[0]!r}; rename one")
    return found
