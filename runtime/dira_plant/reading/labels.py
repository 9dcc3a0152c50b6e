"""The names on a table's rows and columns, held against the other names in its scenario."""

from collections.abc import Collection, Sequence

from dira_plant.reading.fields import MAX_NAME, shown
from dira_protocol import InputError


class Labels:
    """Entries are read by position, so the same names must come in the same order everywhere."""

    def __init__(self) -> None:
        self._orders: dict[str, list[str]] = {}  # by where each was seen

    def declare(self, key: str, names: object) -> None:
        if isinstance(names, list | tuple):
            self._orders[key] = [str(name).casefold() for name in names]

    def check(self, axis: str, names: Sequence[str], file: str) -> None:
        order = [name.casefold() for name in names]
        if order not in self._orders.values():
            for where, other in self._orders.items():
                if sorted(other) == sorted(order):
                    k = next(k for k, name in enumerate(order) if name != other[k])
                    raise InputError(
                        f"its {axis} are named like {where}, but {shown(names[k])} is number {k} "
                        f"here and {other.index(order[k])} there; put them in one order"
                    )
        self._orders[f"the {axis} of {file}"] = order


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
