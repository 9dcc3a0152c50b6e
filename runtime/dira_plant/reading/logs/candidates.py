"""Which columns of a log show its losses.

A log has a row for each packet received, and its counter has gaps; or a row for each packet sent,
and a flag or a missing value marks the lost ones. Every column that could show losses either way
is a candidate. They are read unasked only if they are of one sort and nothing speaks against them.
"""

from dataclasses import dataclass

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs import columns as names
from dira_plant.reading.logs.clock import holds_times, read_times
from dira_plant.reading.logs.columns import Column
from dira_plant.reading.logs.options import KINDS, AmbiguousLog, Choice
from dira_plant.reading.text import OUTCOMES
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_MOST_STATUSES = 8  # different cells in a column of outcomes


@dataclass(frozen=True)
class Candidates:
    flags: list[Column]
    counters: list[Column]  # with gaps
    unbroken: list[Column]  # counters without: row numbers, or a link that lost nothing
    values: list[Column]  # measurements that some rows lack
    statuses: list[Column]  # a few words or codes, of unknown meaning
    others: list[Column]  # all else that varies, but for times

    @property
    def marks(self) -> list[Column]:
        """Those that could mark a row as lost."""
        return [*filter(_varies, self.flags), *self.values, *self.statuses]

    @property
    def suspects(self) -> list[Column]:
        """Those that may show losses in a way that is not known, if nothing else shows any."""
        tallies = [c for c in self.unbroken if c.named(names.LOST, names.DELIVERED)]
        return [c for c in tallies if (c.steps == 0).any()] + list(filter(_may_mark, self.others))

    @property
    def outcomes(self) -> list[Column]:
        """Those that say in so many words that some rows were lost."""
        return [c for c in self.flags if _varies(c) and _says_outcome(c)] + self.statuses

    def choices(self) -> list[Choice]:
        counters = [*self.counters, *(c for c in self.unbroken if not c.named(names.ROW_NUMBER))]
        coded = [c for c in self.suspects if len(c.distinct) <= _MOST_STATUSES]
        peaked = [c for c in self.suspects if c.named(names.LATENCY)]
        kinds = {"sequence": counters, "flags": self.flags, "value": self.values + peaked}
        return [
            (
                f"{shown(c.name)} holds {'flags' if kind == 'flags' else KINDS[kind]}",
                {"column": c.name} | ({} if kind == kind_of(c) else {"kind": kind}),
            )
            for kind, columns in kinds.items()
            for c in columns
        ] + [choice for c in self.statuses + coded for choice in status_choices(c)]


def kind_of(column: Column) -> str:
    """How to read a column that was chosen without a kind."""
    if column.named(names.LATENCY) and not column.holds_flags:
        return "value"
    return "flags" if column.holds_flags or _holds_statuses(column) else "sequence"


def status_choices(column: Column) -> list[Choice]:
    return [
        (
            f"{shown(cell)} in {shown(column.name)} means delivered",
            {"column": column.name, "delivered": cell},
        )
        for cell in list(dict.fromkeys(column.cells))[:_MOST_STATUSES]
    ]


def survey(columns: list[Column]) -> Candidates:
    found = Candidates([], [], [], [], [], [])
    for c in columns:
        timed = holds_times(c) or _ticks(c)
        measure = timed or c.named(names.SIGNAL, names.LATENCY)
        sender = c.named(names.SENDER) and len(c.distinct) == 1
        if c.named(names.ROW_NUMBER) and not measure and not _holds_statuses(c):
            (found.counters if c.has_gaps else found.unbroken).append(c)
        elif c.holds_flags and not (measure or sender):
            found.flags.append(c)
        elif _holds_statuses(c) and not measure:
            found.statuses.append(c)
        elif not measure and (c.named(names.SEQUENCE) or _counts(c)):
            (found.counters if c.has_gaps else found.unbroken).append(c)
        elif _lacks_values(c, timed):
            found.values.append(c)
        elif not timed and len(set(c.cells)) > 1:
            found.others.append(c)
    return found


def choose_links(columns: list[Column], kind: str | None) -> list[tuple[Column, str]]:
    """The columns that are links, each with its kind."""
    if len(columns) == 1:
        return [(columns[0], kind or kind_of(columns[0]))]
    found = survey(columns)
    if kind is None:
        if links := _only_reading(found, columns):
            return [(c, "value" if c in found.values else kind_of(c)) for c in links]
    elif links := _of_kind(found, kind, columns):
        return [(c, kind) for c in links]
    if not (found.counters or found.marks):
        refuse_totals(columns)
    if choices := found.choices():
        cause = "does not make plain which column shows the losses"
        if found.flags and found.counters:
            flags, counter = shown(found.flags[0].name), shown(found.counters[0].name)
            cause = f"has flags in {flags} and also gaps in {counter}"
        raise AmbiguousLog(cause, choices)
    raise InputError(
        "has no column of delivered flags or of sequence numbers among "
        f"{', '.join(shown(c.name) for c in columns[:20])}; name the one that shows the losses"
    )


def refuse_totals(columns: list[Column]) -> None:
    for column in filter(_is_total, columns):
        raise InputError(
            f"{shown(column.name)} looks like a running total, which is not read; if there is a "
            "row for each packet sent, add a column of its rise from each row to the next"
        )


def _is_total(column: Column) -> bool:
    """Whether it counts the packets that were received or lost so far."""
    named = column.named(names.LOST, names.DELIVERED) and not column.named(names.SEQUENCE)
    return named and not column.holds_flags and set(column.steps.tolist()) == {0, 1}


def _of_kind(found: Candidates, kind: str, columns: list[Column]) -> list[Column]:
    if kind == "sequence":
        return _counters(found, columns) if found.counters else _unbroken(found)
    if kind == "value":
        latencies = [c for c in columns if c.named(names.LATENCY)]
        return _alone(latencies) or _alone(found.values)
    return [c for c in found.flags if _says_outcome(c)] or found.flags


def _only_reading(found: Candidates, columns: list[Column]) -> list[Column]:
    """Empty if there is none, or more than one."""
    latencies = [c for c in found.values if c.named(names.LATENCY)]
    varying = list(filter(_varies, found.flags))
    # Integers that rise in longer steps, such as times under an unknown name, are weak rivals.
    if any(c.named(names.SEQUENCE) or c.counts_by_one for c in found.counters):
        return [] if varying or latencies or found.statuses else _counters(found, columns)
    stated = list(filter(_says_outcome, found.flags))
    if found.counters and not (any(map(_varies, stated)) or (varying and found.unbroken)):
        return []
    if any(map(_varies, stated)):
        return stated if _stand_alone(stated, varying) else []
    if stated and not found.marks:
        return stated if _complete(found, columns) else []
    if found.statuses:
        return []
    if varying:
        return found.flags if _are_links(found) else []
    if found.values:
        agree = all((c.measured == found.values[0].measured).all() for c in found.values)
        return latencies[:1] if agree else []
    if found.suspects:
        return []
    if any(c.named(names.SEQUENCE) for c in found.unbroken) or not found.flags:
        return _unbroken(found)
    return found.flags if _are_links(found) and _complete(found, columns) else []


def _stand_alone(stated: list[Column], varying: list[Column]) -> bool:
    """Whether flags that say "delivered" or "lost" are the links, and each a different one."""
    rivals = [c for c in varying if c not in stated and not c.named(names.RADIO_STATE)]
    return not rivals and len({c.named(names.LOST, names.MAYBE_LOST) for c in stated}) == 1


def _complete(found: Candidates, columns: list[Column]) -> bool:
    """Whether flags that never change are every packet's, and not only those of the received."""
    if found.unbroken or len(found.flags) == len(columns):
        return True
    times = (read_times(c, required=False) for c in columns if holds_times(c) or _ticks(c))
    return not found.others and any(t is not None and _steady(np.diff(t)) for t in times)


def _counters(found: Candidates, columns: list[Column]) -> list[Column]:
    named = [c for c in found.counters if c.named(names.SEQUENCE)]
    if not named and any(c.named(names.SEQUENCE) for c in found.unbroken):
        return []
    counters = named or [c for c in found.counters if c.counts_by_one] or found.counters
    if all(np.array_equal(c.steps, counters[0].steps) for c in counters):
        return counters[:1]
    # Rows that say more than numbers are single packets, and belong to one link.
    bare = len(found.counters) + len(found.unbroken) == len(columns)
    return counters if bare or not all(c.filled.all() for c in counters) else []


def _unbroken(found: Candidates) -> list[Column]:
    """A link that lost nothing. The logger's own row numbers would look the same."""
    named = [c for c in found.unbroken if c.named(names.SEQUENCE)]
    if named or found.flags or found.others:
        return named[:1]
    return [c for c in found.unbroken if not c.named(names.ROW_NUMBER)]


def _are_links(found: Candidates) -> bool:
    """Whether flags under names that say nothing are links, and not bits that packets carried."""
    if any(c.named(names.RADIO_STATE) for c in found.flags):
        return False
    silent = np.all([c.values != 1 for c in found.flags], axis=0)
    if found.values:
        return all((c.measured != silent).all() for c in found.values)
    # Whatever else a row says must have come in a packet, on one of the links.
    return not found.others or not (
        silent.any()
        or not all(map(_varies, found.flags))
        or any(c.named(names.SEQUENCE) for c in found.unbroken)
    )


def _counts(column: Column) -> bool:
    return column.holds_integers and column.rises and not column.named(names.PATH)


def _ticks(column: Column) -> bool:
    """Whether it rises in equal steps that are too long for a counter, as a timer does."""
    unnamed = not column.named(names.SEQUENCE, names.LATENCY)
    return unnamed and len(column.steps) > 2 and column.steps.min() > 1 and _steady(column.steps)


def _steady(steps: Floats) -> bool:
    return bool(steps.size and steps.max() < 1.5 * np.median(steps))


def _may_mark(column: Column) -> bool:
    if column.named(names.LATENCY, names.SIGNAL, names.PATH):
        return column.named(names.LATENCY) and column.peaks
    most = _MOST_STATUSES if np.isnan(column.values).all() else 2  # words, or two codes
    few = len(set(column.cells)) <= most and len(column.cells) > _MOST_STATUSES
    return few or column.named(names.LOST, names.MAYBE_LOST, names.STATUS)


def _says_outcome(column: Column) -> bool:
    meanings = names.DELIVERED, names.LOST, names.MAYBE_LOST
    worded = all(cell.casefold() in OUTCOMES for cell in column.distinct)
    return (worded or column.named(*meanings)) and not column.named(names.RADIO_STATE)


def _varies(flags: Column) -> bool:
    blank_within = not flags.filled[: len(flags.cells) - int(flags.filled[::-1].argmax())].all()
    return blank_within or len({cell.casefold() for cell in flags.distinct}) > 1


def _holds_statuses(column: Column) -> bool:
    few = 1 < len(column.distinct) <= _MOST_STATUSES
    return few and (column.holds_outcomes or column.named(names.STATUS, names.MAYBE_LOST))


def _lacks_values(column: Column, timed: bool) -> bool:
    if timed and np.isnan(column.values).all():  # dates
        return not column.filled.all()
    return not column.measured.all() and bool(column.measured.any() or column.named(names.LATENCY))


def _alone(columns: list[Column]) -> list[Column]:
    return columns if len(columns) == 1 else []
