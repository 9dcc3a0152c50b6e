"""Which columns of a log show its losses.

A log has a row for each packet received, and its counter or its times skip the others; or a row
for each packet sent, and a flag or a missing value marks the lost ones. A column is read unasked
only if no other tells a different story. Otherwise the refusal lists every reading.
"""

import numpy as np

from dira_plant.reading.fields import listed, shown
from dira_plant.reading.logs.columns import ARRIVED, FAULT, LOST, SEQUENCE, Column, Holds, holding
from dira_plant.reading.logs.options import KINDS, MOST_CHOICES, AmbiguousLog, Choice
from dira_protocol import InputError

NOT_RATES = "each row must be one packet, and not a rate over many"
_PACKET = r"\b(id|packet|pkt|frame|message|msg)\b"
_KIND_OF = {Holds.FLAGS: "flags", Holds.STATUSES: "flags", Holds.LATENCIES: "value"}


def kind_of(column: Column) -> str:
    """How to read a column that was chosen without a kind."""
    return _KIND_OF.get(column.holds, "sequence")


def choose_links(columns: list[Column], kind: str | None, empty: tuple[str, ...]) -> list[Column]:
    """The columns that are links. `empty` names those that hold nothing."""
    links = _only_reading(columns) if kind is None else _of_kind(columns, kind)
    if empty and not kind and not any(c.shows_loss or c.holds is Holds.FLAGS for c in columns):
        cause = f"the column {shown(empty[0])} is empty, as if no packet had arrived"
    elif links or len(columns) == 1:
        return links or columns
    else:
        cause = _cause(columns)
    if choices := _choices(columns):
        raise AmbiguousLog(cause, choices)
    raise InputError(
        "has no column of delivered flags or of sequence numbers among "
        f"{listed([c.name for c in columns])}; {NOT_RATES}"
    )


def refuse_rates(columns: list[Column]) -> None:
    """Unless another column says what became of single packets."""
    single = (c.holds is not Holds.FLAGS or c.says_outcome for c in columns if c.shows_loss)
    if (rates := holding(columns, Holds.RATES)) and not any(single):
        raise InputError(
            f"{shown(rates[0].name)} holds rates or running totals over many packets, so its rows "
            "are not packets and cannot show bursts; log each packet, or write the mean loss "
            "into a [[channel]] table, as in loss = 0.1"
        )


def status_choices(column: Column) -> list[Choice]:
    name = column.name
    return [
        (f"{shown(cell)} in {shown(name)} means delivered", {"column": name, "delivered": cell})
        for cell in list(dict.fromkeys(column.cells))[:MOST_CHOICES]
    ]


def _only_reading(columns: list[Column]) -> list[Column]:
    """Empty if there is none, or more than one."""
    if not (telling := [c for c in columns if c.shows_loss]):
        return (
            [] if any(c.may_hide_loss for c in columns) else _counters(columns) or _flags(columns)
        )
    if holding(telling, Holds.COUNTER) == telling:
        return _counters(columns)
    if holding(telling, Holds.COUNTER, Holds.STATUSES):
        return []
    if holding(telling, Holds.FLAGS):
        return _flags(columns)
    return telling[:1] if all((c.measured == telling[0].measured).all() for c in telling) else []


def _counters(columns: list[Column]) -> list[Column]:
    counters = holding(columns, Holds.COUNTER)
    named = [c for c in counters if c.named(SEQUENCE)]
    if not (gapped := [c for c in counters if c.shows_loss]):
        if counters == columns:
            return counters
        # A logger's own row numbers have no gaps either, and flags of all 0 may be a dead link.
        timed = any(c.is_clock for c in columns) and not any(c.skips_rows for c in columns)
        dead = any(not c.ones for c in holding(columns, Holds.FLAGS))
        packets = named or [c for c in counters if timed and c.named(_PACKET)]
        return [] if dead and not _payload(columns) else packets[:1]
    if named and not set(named) & set(gapped):
        return []
    if all(np.array_equal(c.steps, gapped[0].steps) for c in gapped):
        return [next((c for c in gapped if c in named), gapped[0])]
    side_by_side = counters == columns or not all(c.filled.all() for c in gapped)
    return gapped if side_by_side and len({c in named for c in gapped}) == 1 else []


def _flags(columns: list[Column]) -> list[Column]:
    """They are links only if there is a row for each packet sent, and not for each received."""
    flags = holding(columns, Holds.FLAGS)
    links = (stated := [c for c in flags if c.says_outcome]) or flags
    inverted = {c.named(LOST, FAULT) and not c.worded for c in links}
    if len(inverted) != 1 or any(c.shows_loss for c in flags if c not in links):
        return []
    lost = np.any([c.values != int(True not in inverted) for c in links], axis=0)
    if not all((c.measured | lost).all() for c in holding(columns, Holds.LATENCIES)):
        return []
    if lost.any() and any(c.worded or c.named(ARRIVED, LOST) for c in links):
        return links
    # Any other flag may be a bit that the packets carried, unless no row is seen to be missing.
    counted = any(c.holds is Holds.COUNTER or c.is_clock for c in columns)
    carried = [c for c in _payload(columns) if not (c.lacks_values and (c.measured != lost).all())]
    alone = not carried and (lost.any() or counted or flags == columns)
    whole = alone or (stated and counted and lost.any())
    return links if whole and not any(c.skips_rows for c in columns) else []


def _of_kind(columns: list[Column], kind: str) -> list[Column]:
    if kind in ("flags", "lost"):
        flags = holding(columns, Holds.FLAGS)
        return [c for c in flags if c.says_outcome] or flags
    found = {
        "sequence": _counters(columns) or holding(columns, Holds.COUNTER),
        "times": [c for c in columns if c.is_clock],
        "value": holding(columns, Holds.LATENCIES) or [c for c in columns if c.lacks_values],
    }[kind]
    return found if len(found) == 1 or found == _counters(columns) else []


def _payload(columns: list[Column]) -> list[Column]:
    """Those that change from row to row, other than flags, counters and clocks."""
    rest = holding(columns, Holds.LATENCIES, Holds.RATES, Holds.OTHER)
    return [c for c in rest if len(set(c.cells)) > 1 and not c.is_clock]


def _cause(columns: list[Column]) -> str:
    gaps = [c for c in holding(columns, Holds.COUNTER) if c.shows_loss]
    gaps += [c for c in columns if c.skips_rows]
    if not gaps or not (flags := holding(columns, Holds.FLAGS)):
        return f"does not make plain which column shows the losses; {NOT_RATES}"
    doubt = "gaps" if gaps[0].measured.any() else "times in an unknown form, which may skip rows,"
    return f"has flags in {shown(flags[0].name)} and also {doubt} in {shown(gaps[0].name)}"


def _choices(columns: list[Column]) -> list[Choice]:
    counters = holding(columns, Holds.COUNTER)
    clocks = [] if any(c.shows_loss for c in counters) else columns
    kinds = {
        "sequence": counters,
        "times": [c for c in clocks if c.skips_rows and c.measured.any()],
        "flags": holding(columns, Holds.FLAGS),
        "value": [c for c in columns if c.lacks_values or c.peaks],
    }
    return [
        (
            f"{shown(c.name)} holds {'flags' if kind == 'flags' else KINDS[kind]}",
            {"column": c.name} | ({} if kind == kind_of(c) else {"kind": kind}),
        )
        for kind, its_columns in kinds.items()
        for c in its_columns
    ] + [choice for c in columns if c.coded for choice in status_choices(c)]
