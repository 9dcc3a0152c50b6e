"""One link's delivered flags, from a column whose kind is settled."""

from dataclasses import dataclass

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs import columns as names
from dira_plant.reading.logs.candidates import refuse_totals, status_choices
from dira_plant.reading.logs.clock import holds_times, read_times
from dira_plant.reading.logs.columns import Column, newest_first
from dira_plant.reading.logs.counter import count_packets
from dira_plant.reading.logs.options import AmbiguousLog, Choice, LogOptions
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Ints

POLARITIES: list[Choice] = [("1 is lost", {"kind": "lost"}), ("1 is delivered", {"kind": "flags"})]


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
    if kind == "sequence":
        rows, places, remarks = _sequence(column, times, options)
        arrived = np.ones(len(rows), dtype=bool)
    else:
        if kind == "value":
            arrived = _values(column, options)
        else:
            arrived, kind = _flags(column, options)
        rows = places = np.arange(len(arrived))
    in_time = arrived
    if latency is not None:
        in_time = arrived = arrived & latency.measured[rows]
        if options.deadline:
            in_time = arrived & (latency.values[rows] <= options.deadline.in_unit(latency.unit))
    delivered, late = tally(places, arrived, in_time, int(places.max()) + 1)
    return Link(name, delivered, column.name, kind, len(rows), late, remarks)


def tally(places: Ints, arrived: Bools, in_time: Bools, sent: int) -> tuple[Bools, int]:
    """Which packets had a copy that came in time, and how many had only late ones."""
    delivered = np.zeros(sent, dtype=bool)
    delivered[places[in_time]] = True
    return delivered, len(np.unique(places[arrived])) - int(delivered.sum())


def require_numbers(column: Column) -> None:
    """A word may stand for a lost packet, but a cell with digits is a measurement gone wrong."""
    worded = np.array([not any(map(str.isdigit, cell)) for cell in column.cells])
    column.require(worded | np.isfinite(column.values), "a number; put any unit in the header")


def _flags(column: Column, options: LogOptions) -> tuple[Bools, str]:
    if options.delivered is not None:
        wanted = options.delivered.strip().casefold()
        delivered = np.array([cell.casefold() == wanted for cell in column.cells])
        if not delivered.any():
            raise AmbiguousLog(f"no cell is {shown(options.delivered)}", status_choices(column))
        return delivered, "flags"
    values = column.values[: np.flatnonzero(column.filled)[-1] + 1]  # links may differ in length
    if not (known := np.isin(values, (0, 1))).all():
        if (
            column.holds_outcomes
            or column.named(names.STATUS, names.LOST)
            or not column.holds_flags
        ):
            k = int(known.argmin())
            cause = f"line {column.lines[k]}: {shown(column.cells[k])} is not a flag"
            raise AmbiguousLog(cause, status_choices(column))
        column.require(
            known, 'a flag; write 1 for delivered and 0 for lost, or give the kind "sequence"'
        )
    if column.holds_outcomes:
        return values == 1, "flags"
    negated = column.named(names.NEGATED)
    if options.kind == "lost" or (column.named(names.LOST) and not negated):
        return values == 0, "lost"
    exit_codes = column.named(names.STATUS) and values.mean() < 0.5  # where 0 is success
    if options.kind is None and (negated or exit_codes or column.named(names.MAYBE_LOST)):
        raise AmbiguousLog("by its name, 1 may mean lost", POLARITIES)
    return values == 1, "flags"


def _values(column: Column, options: LogOptions) -> Bools:
    if holds_times(column) and np.isnan(column.values).all():
        return np.array([any(map(str.isdigit, cell)) for cell in column.cells])
    require_numbers(column)
    if column.named(names.LATENCY) and column.peaks and not options.deadline:
        raise InputError(
            f"its largest value, {np.nanmax(column.values):g}, recurs like a timeout; "
            "give a deadline, below that value if those packets were lost"
        )
    return column.measured


def _sequence(
    column: Column, time: Column | None, options: LogOptions
) -> tuple[Ints, Ints, list[str]]:
    """The rows that hold a number, oldest first; their places among the packets sent; remarks."""
    values = column.values
    if options.wrap:  # a signed counter
        values = np.where(
            (values < 0) & (values >= -options.wrap / 2), values + options.wrap, values
        )
    column.require(
        ~column.filled | ((np.floor(values) == values) & (values >= 0) & (values < 2**53)),
        "a delivered flag (1 or 0) or a sequence number"
        + "; a signed counter needs its wrap given" * bool((values < 0).any()),
    )
    if options.kind is None:
        refuse_totals([column])
    rows = np.flatnonzero(column.filled)
    if newest_first(np.diff(values[rows])):
        rows = rows[::-1]
    numbers = values[rows].astype(np.int64)
    sure = options.kind is not None or options.wrap is not None
    distinct = np.unique(numbers)
    if not (sure or (1 in np.diff(distinct) and (column.rises or 3 * len(distinct) >= len(rows)))):
        raise AmbiguousLog(
            "holds neither flags (1 or 0) nor numbers that mostly count up by one; "
            'name another column or, if these are sequence numbers, give the kind "sequence"',
            [
                ("these are sequence numbers", {"kind": "sequence"}),
                ("a row without a value is a lost packet", {"kind": "value"}),
            ],
        )
    times = None
    if time is not None and time.name != column.name:
        times = read_times(time.take(rows), required=options.time is not None)
    count = count_packets(numbers, column.lines[rows], times, options.wrap)
    remarks = list(count.remarks)
    if repeats := len(rows) - len(np.unique(count.places)):
        remarks.append(f"Rows that repeat a packet, which counts once: {repeats}.")
    return rows, count.places, remarks
