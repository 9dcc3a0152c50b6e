"""Which columns of a log show its losses.

A log has a row for each packet received, and its counter has gaps; or a row for each packet sent,
and a flag or a missing value marks the lost ones. Every column that could show losses either way
is a candidate. They are read unasked only if they are of one sort and nothing speaks against them.
"""

from dataclasses import dataclass

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs import columns as names
from dira_plant.reading.logs.clock import holds_times
from dira_plant.reading.logs.columns import Column
from dira_plant.reading.logs.options import KINDS, AmbiguousLog, Choice
from dira_protocol import InputError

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
    def labels(self) -> list[Column]:
        """Those with a few words, which could be outcomes if nothing else shows a loss."""
        worded = [c for c in self.others if np.isnan(c.values).all()]
        return [c for c in worded if len(c.distinct) <= _MOST_STATUSES < len(c.cells)]

    def choices(self) -> list[Choice]:
        counters = [*self.counters, *(c for c in self.unbroken if not c.named(names.ROW_NUMBER))]
        kinds = {"sequence": counters, "flags": self.flags, "value": self.values}
        return [
            (
                f"{shown(c.name)} holds {'flags' if kind == 'flags' else KINDS[kind]}",
                {"column": c.name} | ({} if kind == kind_of(c) else {"kind": kind}),
            )
            for kind, columns in kinds.items()
            for c in columns
        ] + [choice for c in self.statuses + self.labels for choice in status_choices(c)]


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
        for cell in column.distinct[:_MOST_STATUSES]
    ]


def survey(columns: list[Column]) -> Candidates:
    found = Candidates([], [], [], [], [], [])
    for c in columns:
        timed = holds_times(c)
        measure = timed or c.named(names.SIGNAL, names.LATENCY)
        sender = c.named(names.SENDER) and len(c.distinct) == 1
        if c.named(names.ROW_NUMBER) and not measure and not _holds_statuses(c):
            (found.counters if c.has_gaps else found.unbroken).append(c)
        elif c.holds_flags and not (measure or sender):
            found.flags.append(c)
        elif _holds_statuses(c) and not measure:
            found.statuses.append(c)
        elif not measure and (c.named(names.SEQUENCE) or (c.holds_integers and c.rises)):
            (found.counters if c.has_gaps else found.unbroken).append(c)
        elif _lacks_values(c, timed):
            found.values.append(c)
        elif not timed and len(c.distinct) > 1:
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
        return stated if _complete(found, stated) else []
    if found.statuses:
        return []
    if varying:
        return found.flags if _are_links(found) else []
    if found.values:
        agree = all((c.measured == found.values[0].measured).all() for c in found.values)
        return latencies[:1] if agree else []
    if found.labels:
        return []
    if any(c.named(names.SEQUENCE) for c in found.unbroken) or not found.flags:
        return _unbroken(found)
    return found.flags if _are_links(found) else []


def _stand_alone(stated: list[Column], varying: list[Column]) -> bool:
    """Whether flags that say "delivered" or "lost" are the links, and each a different one."""
    rivals = [c for c in varying if c not in stated and not c.named(names.RADIO_STATE)]
    return not rivals and len({c.named(names.LOST, names.MAYBE_LOST) for c in stated}) == 1


def _complete(found: Candidates, flags: list[Column]) -> bool:
    """Whether flags that never change are every packet's, and not only those of the received."""
    return bool(found.unbroken or not found.others or len(flags) > 1)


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


def _says_outcome(column: Column) -> bool:
    meanings = names.DELIVERED, names.LOST, names.MAYBE_LOST
    worded = all(cell.casefold() in names.OUTCOMES for cell in column.distinct)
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
