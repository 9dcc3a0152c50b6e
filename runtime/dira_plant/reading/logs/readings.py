"""Which columns of a log show its losses.

A log has a row for each packet received, and its counter or its times skip the others; or a row
for each packet sent, and a flag or a missing value marks the lost ones. A column is read unasked
only if no other tells a different story. A name says what its own column holds, and never makes it
win over another.
"""

import numpy as np

from dira_plant.reading.cells import OUTCOMES
from dira_plant.reading.fields import shown
from dira_plant.reading.logs.clock import periods_between
from dira_plant.reading.logs.columns import (
    ARRIVED,
    DELIVERED,
    FAULT,
    LOST,
    MOST_STATUSES,
    SEQUENCE,
    Column,
    Holds,
)
from dira_plant.reading.logs.options import KINDS, AmbiguousLog, Choice
from dira_protocol import InputError

_KIND_OF = {Holds.FLAGS: "flags", Holds.STATUSES: "flags", Holds.LATENCIES: "value"}


def kind_of(column: Column) -> str:
    """How to read a column that was chosen without a kind."""
    return _KIND_OF.get(column.holds, "sequence")


def holding(columns: list[Column], *sorts: Holds) -> list[Column]:
    return [column for column in columns if column.holds in sorts]


def shows_loss(column: Column) -> bool:
    """Whether it is a counter with gaps, or marks some rows apart from the others."""
    if column.holds is Holds.FLAGS:  # links may differ in length
        cells = column.cells[: np.flatnonzero(column.filled)[-1] + 1]
        return len({cell.casefold() for cell in set(cells)}) > 1
    if column.holds is Holds.LATENCIES:
        return not column.measured.all()
    return column.has_gaps if column.holds is Holds.COUNTER else column.holds is Holds.STATUSES


def says_outcome(column: Column) -> bool:
    worded = all(cell.casefold() in OUTCOMES for cell in column.distinct)
    return worded or column.named(DELIVERED, LOST, FAULT)


def skips_rows(column: Column) -> bool:
    """Whether it is a clock that leaves room for rows that are not there."""
    if not _is_clock(column):
        return False
    waits = column.steps_of(column.times)
    # A clock that is coarser than the period has as many rows in each tick, give or take one.
    rows_in_tick = np.diff(np.flatnonzero(waits))
    return bool(
        (periods_between(waits) > 1).any() or (rows_in_tick.size and np.ptp(rows_in_tick) > 2)
    )


def could_hide_loss(column: Column) -> bool:
    """Whether it may show losses in a way that only the user knows."""
    other = column.holds is Holds.OTHER and _is_coded(column)
    return other or column.holds is Holds.RATES or _lacks_values(column) or column.peaks


def choose_links(columns: list[Column], kind: str | None, empty: tuple[str, ...]) -> list[Column]:
    """The columns that are links. `empty` names those that hold nothing."""
    if len(columns) == 1 and not empty:
        return columns
    links = _only_reading(columns) if kind is None else _of_kind(columns, kind)
    if kind is None and links and not any(map(shows_loss, links)):
        if empty and links[0].holds is Holds.COUNTER:
            cause = f"the column {shown(empty[0])} is empty, as if no packet had arrived"
            raise AmbiguousLog(cause, _choices(columns))
        links = [] if any(could_hide_loss(c) for c in columns if c not in links) else links
    if links or len(columns) == 1:
        return links or columns
    refuse_rates(columns)
    if choices := _choices(columns):
        raise AmbiguousLog(_cause(columns), choices)
    raise InputError(
        "has no column of delivered flags or of sequence numbers among "
        f"{', '.join(shown(c.name) for c in columns[:20])}; each row must be one packet, "
        "and not a rate over many"
    )


def refuse_rates(columns: list[Column]) -> None:
    """Unless another column says what became of single packets."""
    single = (c.holds is not Holds.FLAGS or says_outcome(c) for c in columns if shows_loss(c))
    if (rates := holding(columns, Holds.RATES)) and not any(single):
        raise InputError(
            f"{shown(rates[0].name)} holds rates or running totals over many packets, so its rows "
            "are not packets and cannot show bursts; log each packet, or write the mean loss "
            "into a [[channel]] table, as in loss = 0.1"
        )


def status_choices(column: Column) -> list[Choice]:
    return [
        (
            f"{shown(cell)} in {shown(column.name)} means delivered",
            {"column": column.name, "delivered": cell},
        )
        for cell in list(dict.fromkeys(column.cells))[:MOST_STATUSES]
    ]


def _only_reading(columns: list[Column]) -> list[Column]:
    """Empty if there is none, or more than one."""
    telling = list(filter(shows_loss, columns))
    sorts, flags = {column.holds for column in telling}, holding(columns, Holds.FLAGS)
    if sorts == {Holds.COUNTER}:
        return _counters(columns)
    if sorts & {Holds.COUNTER, Holds.STATUSES}:
        return []
    if Holds.FLAGS in sorts or any(map(says_outcome, flags)):
        return _flags(columns)
    if telling:
        agree = all((c.measured == telling[0].measured).all() for c in telling)
        return telling[:1] if agree else []
    if flags and not any(c.named(SEQUENCE) for c in holding(columns, Holds.COUNTER)):
        return _flags(columns)
    # Flags that are all 0 may be a dead link, unless each row also holds what a packet carried.
    dead = any(not (c.values == 1).any() for c in flags)
    return [] if dead and not _carried(columns) else _counters(columns)


def _counters(columns: list[Column]) -> list[Column]:
    counters = holding(columns, Holds.COUNTER)
    named = [c for c in counters if c.named(SEQUENCE)]
    if not (gapped := list(filter(shows_loss, counters))):
        # A logger's own row numbers have no gaps either, so something has to vouch for it.
        clocks = list(filter(_is_clock, columns))
        if len(counters) == len(columns):
            return named or counters
        return named[:1] or (counters[:1] if clocks and not any(map(skips_rows, clocks)) else [])
    if named and not any(c in named for c in gapped):
        return []
    if all(np.array_equal(c.steps, gapped[0].steps) for c in gapped):
        return [next((c for c in gapped if c in named), gapped[0])]
    # Rows that say more than numbers are single packets, and belong to one link.
    side_by_side = len(counters) == len(columns) or not all(c.filled.all() for c in gapped)
    return gapped if side_by_side and len({c in named for c in gapped}) == 1 else []


def _flags(columns: list[Column]) -> list[Column]:
    """They are links only if there is a row for each packet sent, and not for each received."""
    flags = holding(columns, Holds.FLAGS)
    links = (stated := list(filter(says_outcome, flags))) or flags
    inverted = {c.named(LOST, FAULT) and not c.worded for c in links}
    if len(inverted) > 1 or any(shows_loss(c) for c in flags if c not in links):
        return []
    outright = any(shows_loss(c) and (c.worded or c.named(ARRIVED, LOST)) for c in links)
    if not outright and any(map(skips_rows, columns)):
        return []
    lost = np.array([c.values != int(True not in inverted) for c in links])
    if stated and (lost.any() or holding(columns, Holds.COUNTER)):
        agree = all((c.measured | lost.any(0)).all() for c in holding(columns, Holds.LATENCIES))
    elif lacking := list(filter(_lacks_values, columns)):  # what a packet carried, where it came
        agree = all((c.measured != lost.all(0)).all() for c in lacking)
    else:
        timed = any(c.holds is Holds.COUNTER or _is_clock(c) for c in columns)
        agree = not _carried(columns) and (bool(lost.any()) or timed or flags == columns)
    return links if agree else []


def _of_kind(columns: list[Column], kind: str) -> list[Column]:
    if kind == "sequence":
        return _counters(columns)
    if kind in ("flags", "lost"):
        flags = holding(columns, Holds.FLAGS)
        return list(filter(says_outcome, flags)) or flags
    found = holding(columns, Holds.TIMES if kind == "times" else Holds.LATENCIES)
    found = found or list(filter(_is_clock if kind == "times" else _lacks_values, columns))
    return found if len(found) == 1 else []


def _carried(columns: list[Column]) -> list[Column]:
    """Those that change from row to row, other than flags, counters and clocks."""
    rest = holding(columns, Holds.LATENCIES, Holds.RATES, Holds.OTHER)
    return [c for c in rest if len(set(c.cells)) > 1 and not _is_clock(c)]


def _is_clock(column: Column) -> bool:
    """Whatever only ever rises may be one, such as milliseconds under an unknown name."""
    rising = column.holds is Holds.OTHER and len(column.steps) > 2 and column.steps.min() > 0
    return bool(rising) or column.holds is Holds.TIMES


def _is_coded(column: Column) -> bool:
    most = MOST_STATUSES if np.isnan(column.values).all() else 2  # words, or two codes
    return 1 < len(set(column.cells)) <= most and len(column.cells) > MOST_STATUSES


def _lacks_values(column: Column) -> bool:
    measures = column.holds in (Holds.LATENCIES, Holds.TIMES, Holds.OTHER)
    return measures and bool(column.measured.any() and not column.measured.all())


def _cause(columns: list[Column]) -> str:
    flags = holding(columns, Holds.FLAGS)
    gaps = [c for c in holding(columns, Holds.COUNTER) if c.has_gaps]
    if flags and (gaps := gaps or list(filter(skips_rows, columns))):
        return f"has flags in {shown(flags[0].name)} and also gaps in {shown(gaps[0].name)}"
    return "does not make plain which column shows the losses"


def _choices(columns: list[Column]) -> list[Choice]:
    counters = holding(columns, Holds.COUNTER)
    kinds = {
        "sequence": counters,
        "times": [] if any(map(shows_loss, counters)) else list(filter(skips_rows, columns)),
        "flags": holding(columns, Holds.FLAGS),
        "value": [c for c in columns if _lacks_values(c) or c.peaks],
    }
    coded = [c for c in holding(columns, Holds.OTHER) if _is_coded(c)]
    return [
        (
            f"{shown(c.name)} holds {'flags' if kind == 'flags' else KINDS[kind]}",
            {"column": c.name} | ({} if kind == kind_of(c) else {"kind": kind}),
        )
        for kind, its_columns in kinds.items()
        for c in its_columns
    ] + [choice for c in holding(columns, Holds.STATUSES) + coded for choice in status_choices(c)]
