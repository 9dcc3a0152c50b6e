"""Logs whose rows mix several links: noticing them, and splitting them."""

from collections.abc import Sequence

import numpy as np

from dira_plant.reading.fields import MAX_SIDE, shown
from dira_plant.reading.logs.columns import PATH, SENDER, Column, Holds, find, holding, rises
from dira_plant.reading.logs.counter import MAX_REORDERING
from dira_plant.reading.logs.options import NONE, AmbiguousLog, Choice
from dira_protocol import InputError
from dira_protocol.arrays import Ints

_MOST_COMPARED = 16  # columns of each sort, since every pair costs a pass over the log


def refuse_mixed(columns: list[Column], asked: Column | None) -> None:
    """Merged, each link would fill the gaps of the others."""
    counters = [c for c in holding(columns, Holds.COUNTER, Holds.OTHER) if c.whole]
    counted = any(rises(c.steps) for c in holding(columns, Holds.COUNTER))
    orders = (counters + ([] if counted else holding(columns, Holds.TIMES)[:1]))[:_MOST_COMPARED]
    # A table with a column of flags for each link may have one that is named like a sender.
    sorts = Holds.OTHER, Holds.COUNTER, *[Holds.FLAGS] * bool(counters or asked)
    others = [c for c in holding(columns, *sorts) if c is not asked and len(c.distinct) > 1]
    most = min(len(columns[0].cells) / 3, MAX_SIDE)
    labels = [c for c in others if c.filled.all() and len(c.distinct) <= most]
    keys = [c for c in others if (not counted if c.named(PATH) else c.named(SENDER))]
    keys += [
        label
        for label in labels[:_MOST_COMPARED]
        if (not counted and _alternates(label))
        or any(_untangles(label, order) for order in orders if order is not label)
    ]
    if keys and len(columns) > 1:
        choices: list[Choice] = [
            (f"a link for each of the {len(c.distinct)} values of {shown(c.name)}", {"by": c.name})
            for c in dict.fromkeys(keys)
        ]
        raise AmbiguousLog(
            f"the column {shown(keys[0].name)} shows that its rows may mix several links",
            [*choices, ("one link, of all the rows", {"by": NONE})],
        )


def group(columns: list[Column], by: str) -> tuple[list[Column], list[Column], list[str]]:
    """With each link's rows together: the columns, those of them in `by`, and the links' names."""
    wanted = [by] if any(c.name == by for c in columns) else by.split(",")
    keys = [find(columns, name.strip()) for name in wanted]
    for key in keys:
        key.require(key.filled, f"the name of a link in {shown(key.name)}")
    names, senders = _numbered(list(map(" ".join, zip(*(k.cells for k in keys), strict=True))))
    if len(names) > MAX_SIDE:
        raise InputError(f"{shown(by)} has {len(names):,} values, over the limit of {MAX_SIDE}")
    order = np.argsort(senders, kind="stable")
    grouped = {c: c.take(order, senders[order]) for c in columns}
    return list(grouped.values()), [grouped[key] for key in keys], names


def _numbered(cells: Sequence[str]) -> tuple[list[str], Ints]:
    number = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
    return list(number), np.array([number[cell] for cell in cells])


def _untangles(label: Column, counter: Column) -> bool:
    """Whether the counter counts better within each label than down the whole file.

    A link that hops in frequency counts worse within each frequency.
    """
    senders = _numbered(label.cells)[1]
    order = np.argsort(senders, kind="stable")
    if not rises((split := counter.take(order, senders[order])).steps):
        return False
    merged, apart = counter.steps, split.steps
    if merged.max(initial=0) > 2 * apart.max(initial=0) + MAX_REORDERING:
        return True  # one link's rows follow another's, whose count stood far lower
    stalls = (merged <= 0).sum()
    denser = (apart == 1).sum() >= (merged == 1).sum()
    return bool(
        4 * (apart <= 0).mean() < stalls / len(merged) and (denser or stalls > 2 + len(merged) / 10)
    )


def _alternates(label: Column) -> bool:
    """Whether it holds names that take turns, unlike a remark on a stretch of the log."""
    changes = np.count_nonzero(np.diff(_numbered(label.cells)[1]))
    return bool(np.isnan(label.values).all() and 4 * changes > len(label.cells))
