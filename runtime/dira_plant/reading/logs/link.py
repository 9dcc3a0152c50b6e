"""One link's delivered flags, from a column whose kind is settled."""

from dataclasses import dataclass

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs.clock import periods_between
from dira_plant.reading.logs.columns import (
    DELIVERED,
    FAULT,
    LOST,
    NEGATED,
    Column,
    Holds,
    newest_first,
    rises,
)
from dira_plant.reading.logs.counter import MAX_PACKETS, count_packets
from dira_plant.reading.logs.options import AmbiguousLog, LogOptions
from dira_plant.reading.logs.readings import NOT_RATES, refuse_rates, status_choices
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Ints


@dataclass(frozen=True)
class Link:
    """Whether each packet was delivered, and how that was read from the log."""

    name: str
    delivered: Bools
    column: str
    kind: str  # one of KINDS, or "ping"
    rows: int
    late: int  # packets that arrived, and count as lost for missing the deadline
    remarks: list[str]


def read_link(
    name: str,
    column: Column,
    kind: str,
    times: Column | None,
    latency: Column | None,
    options: LogOptions,
) -> Link:
    remarks: list[str] = []
    if not column.distinct and kind != "value":
        raise InputError("is empty")
    if kind in ("sequence", "times"):
        rows, places, remarks = (
            _sequence(column, times, options) if kind == "sequence" else _arrivals(column)
        )
        arrived = np.ones(len(rows), dtype=bool)
    else:
        arrived = _values(column, options) if kind == "value" else _flags(column, kind, options)
        rows = places = np.arange(len(arrived))
    in_time = arrived
    if latency is not None:
        in_time = arrived = arrived & latency.measured[rows]
        if options.deadline:
            if latency.unclear:
                raise InputError(latency.unclear)
            in_time = arrived & (latency.values[rows] <= options.deadline.in_unit(latency.unit))
    delivered = np.zeros(places.max() + 1, dtype=bool)
    delivered[places[in_time]] = True
    late = len(np.unique(places[arrived])) - int(delivered.sum())
    return Link(name, delivered, column.name, kind, len(rows), late, remarks)


def require_numbers(column: Column) -> None:
    """A word may stand for a lost packet, but a cell with digits is a measurement gone wrong."""
    worded = np.array([not any(map(str.isdigit, cell)) for cell in column.cells])
    column.require(worded | np.isfinite(column.values), "a number; put any unit in the header")


def polarity(column: Column, flags: list[Column], options: LogOptions) -> str:
    """Whether 1 means delivered, as by default, or lost. `flags` are all of the log's that vary."""
    if column.worded or options.delivered is not None:
        return "flags"
    negated = column.named(NEGATED)
    if options.kind == "lost" or (column.named(LOST) and not negated):
        return "lost"
    if options.kind is not None or column.holds is not Holds.FLAGS:
        return "flags"
    ones, together = column.ones, float(np.mean([c.ones for c in flags or [column]]))
    doubtful = negated or column.named(FAULT)
    if not doubtful and (column.named(DELIVERED) or max(ones, together) >= 0.5):
        return "flags"
    raise AmbiguousLog(
        f"{'by its name' if doubtful else 'it is mostly 0, so'} 1 may mean lost",
        [
            (f"1 is lost, and {ones:.0%} were", {"kind": "lost"}),
            (f"1 is delivered, and {1 - ones:.0%} were lost", {"kind": "flags"}),
        ],
    )


def _flags(column: Column, kind: str, options: LogOptions) -> Bools:
    if options.delivered is not None:
        wanted = options.delivered.strip().casefold()
        delivered = np.array([cell.casefold() == wanted for cell in column.cells])
        if not delivered.any():
            raise AmbiguousLog(f"no cell is {shown(options.delivered)}", status_choices(column))
        return delivered
    values = column.values[: column.length]
    if not (known := np.isin(values, (0, 1))).all():
        k = int(known.argmin())
        cell = shown(column.cells[k]) if column.cells[k] else "an empty cell"
        cause = f"line {column.lines[k]}: {cell} is not a flag, such as 1 or 0"
        raise AmbiguousLog(cause, status_choices(column))
    return np.asarray(values == (kind != "lost"))


def _values(column: Column, options: LogOptions) -> Bools:
    if column.holds is not Holds.TIMES or np.isfinite(column.values).any():
        require_numbers(column)
    if column.peaks and not options.deadline:
        raise InputError(
            f"its largest value, {np.nanmax(column.values):g}, recurs like a timeout; "
            "give a deadline, below that value if those packets were lost"
        )
    return column.measured


def _arrivals(column: Column) -> tuple[Ints, Ints, list[str]]:
    """As `_sequence`, from the times alone."""
    column.require(np.isfinite(column.times), "a number, an ISO date or a time of day")
    rows = np.argsort(column.times, kind="stable")
    steps = periods_between(waits := np.diff(column.times[rows]))
    period = waits.sum() / max(1, steps.sum())
    if not period or steps.min() < 1 or np.quantile(np.abs(waits / period - steps), 0.9) > 0.3:
        raise InputError("has no steady period, or times too coarse to show it; log a counter")
    if steps.sum() >= MAX_PACKETS:
        raise InputError(f"spans over the limit of {MAX_PACKETS:,} packets")
    return rows, np.append(0, np.cumsum(steps)).astype(np.int64), [f"The period is {period:.4g}."]


def _sequence(
    column: Column, time: Column | None, options: LogOptions
) -> tuple[Ints, Ints, list[str]]:
    """The rows that hold a number, oldest first; their places among the packets sent; remarks."""
    if options.kind is None:
        refuse_rates([column])
    values = column.values
    if options.wrap:  # a signed counter
        values = np.where(
            (values < 0) & (values >= -options.wrap / 2), values + options.wrap, values
        )
    column.require(
        ~column.filled | ((np.floor(values) == values) & (values >= 0) & (values < 2**53)),
        "a delivered flag (1 or 0) or a sequence number"
        + "; a signed counter needs its wrap given" * bool((values < 0).any())
        + f"; {NOT_RATES}" * (not column.whole),
    )
    rows = np.flatnonzero(column.filled)
    if newest_first(np.diff(values[rows])):
        rows = rows[::-1]
    numbers = values[rows].astype(np.int64)
    sure = options.kind is not None or options.wrap is not None
    distinct = np.unique(numbers)
    if not (
        sure or (1 in np.diff(distinct) and (rises(column.steps) or 3 * len(distinct) >= len(rows)))
    ):
        raise AmbiguousLog(
            f"holds neither flags (1 or 0) nor numbers that mostly count up by one; {NOT_RATES}. "
            'Name another column or, if these are sequence numbers, give the kind "sequence"',
            [
                ("these are sequence numbers", {"kind": "sequence"}),
                ("a row without a value is a lost packet", {"kind": "value"}),
            ],
        )
    times = None  # in any one unit, since only their ratio to the period matters
    if time is not None and time.name != column.name:
        if (known := np.isfinite(stamps := time.take(rows).times)).mean() >= 0.9:
            times = np.interp(np.arange(len(rows)), np.flatnonzero(known), stamps[known])
        elif options.time is not None:
            raise InputError(f"{shown(time.name)} holds no numbers, ISO dates or times of day")
    count = count_packets(numbers, column.lines[rows], times, options.wrap)
    remarks = list(count.remarks)
    if repeats := len(rows) - len(np.unique(count.places)):
        remarks.append(f"Rows that repeat a packet, which counts once: {repeats}.")
    return rows, count.places, remarks
