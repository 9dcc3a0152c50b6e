"""A table from a program's printed messages, such as "Received packet 12 at -78 dBm"."""

import re
from collections import Counter

from dira_plant.reading.cells import FLAG_WORDS
from dira_plant.reading.fields import shown
from dira_plant.reading.table import Table
from dira_protocol import InputError

_NUMBER = re.compile(
    r"(\d\d?:\d\d:\d\d(?:\.\d+)?|0x[0-9a-fA-F]+|(?:(?<!\w)-)?\d+(?:\.\d+)?)", re.ASCII
)
_WORD = re.compile(r"[^\W\d]{2,}")
_UNITS = ("ms", "us", "dbm", "db")
_LONGEST = 1000  # characters in a message


def table_of_messages(source: str) -> Table | None:
    """The numbers of the one message that recurs, each named by the word before it.

    None if the lines are not messages. Two that recur, such as "sent 7" and "received 7", would
    need their meanings known, and are refused.
    """
    parts = {
        k: _NUMBER.split(" ".join(line.split()))
        for k, line in enumerate(source.split("\n"), 1)
        if line.strip() and len(line) <= _LONGEST
    }
    forms = {k: tuple(part.strip() for part in split[::2]) for k, split in parts.items()}
    common = Counter(form for form in forms.values() if len(form) > 1).most_common(1)
    if not common or common[0][1] < 3:
        return None
    form = common[0][0]
    words = {word.casefold() for word in _WORD.findall(" ".join(form))}
    if not words - FLAG_WORDS.keys():
        return None
    lines = [k for k in forms if forms[k] == form]
    rivals = Counter(other for other in forms.values() if other != form and len(other) > 1)
    strays = [k for k in forms if forms[k] != form and lines[0] < k < lines[-1]]
    columns = list(zip(*(parts[k][1::2] for k in lines), strict=True))
    # A line such as "timeout" matters only if no number skips a value on its account.
    if rival := next((k for k in forms if rivals[forms[k]] > 1), None) or (
        next(iter(strays), None) if any(map(_unbroken, columns)) else None
    ):
        first, second = (shown("".join(parts[k])) for k in (lines[0], rival))
        raise InputError(
            f"has messages of several forms, such as {first} and {second}; "
            "keep only the lines of the packets that one link delivered"
        )
    return Table(_names(form), columns, lines, " ")


def _unbroken(cells: tuple[str, ...]) -> bool:
    if not all(cell.isdigit() and len(cell) < 19 for cell in cells):
        return False
    return int(cells[-1]) - int(cells[0]) == len(cells) - 1


def _names(form: tuple[str, ...]) -> list[str]:
    names: list[str] = []
    for j in range(len(form) - 1):
        before = [word for word in _WORD.findall(form[j]) if word.casefold() not in _UNITS]
        unit = [word for word in _WORD.findall(form[j + 1])[:1] if word.casefold() in _UNITS]
        name = "_".join(before[-1:] + unit) or f"link{j}"
        names.append(f"{name}_{j}" if name in names else name)
    return names
