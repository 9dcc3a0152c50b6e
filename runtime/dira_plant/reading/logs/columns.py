"""A log's columns. Each holds one sort of thing, told from that column alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from dira_plant.reading.cells import FLAG_WORDS, OUTCOMES, TIME_OF_DAY, numbers, seconds
from dira_plant.reading.fields import MAX_SIDE, choose, shown
from dira_plant.reading.logs.clock import periods_between
from dira_plant.reading.logs.options import SECONDS
from dira_plant.reading.table import Table
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints

# These match a name in lower case with spaces between its words: "isLost" is "is lost".
SEQUENCE = r"seq|f ?cnt|counter|ctr\b|^sn$"
TIME = r"^t( s| ms| us)?$|time\b|\b(ts|timestamp|date|clock|epoch|elapsed)\b|^(millis|seconds)\b"
LATENCY = r"\b(rtt|latency|delay|round ?trip|owd|(response|reply|ping) (time|ms))\b"
SENDER = r"^(link|node|mote|src|source|sender|device|dev|host) ?(id|name)?$|eui\b|^mac$|addr(ess)?$"
# A link for each value, or the paths that one sender's packets took: only a counter shows which.
PATH = r"^(channel|gateway|gw|receiver|dst|dest|destination) ?(id|name|eui)?$"
ARRIVED = r"\b(delivered|received|recv|rcvd|arrived|acked)\b"
DELIVERED = rf"{ARRIVED}|^(packet |pkt |tx |rx |is )?(ok|success|rx)( .| ?\d+)?$"
LOST = r"lost\b|\blost|dropped|\bmissed\b"
NEGATED = r"\b(not|no|non|un(delivered|received|acked))\b"
FAULT = r"loss|drop|fail|miss|eras|time ?out|timed out|error|corrupt|\b(err|bad|late|nack|nak)\b"
_STAMP = re.compile(rf"{TIME_OF_DAY.pattern}|^\d{{4}}-\d\d-\d\d$")
_STATUS = r"\b(status|result|outcome)\b"
_RATE = r"^(mean |avg )?(pdr|prr|per|plr|psr)\b|\b(loss|delivery|success|reception|rx)\b"

_MOST_STATUSES = 8  # different cells in a column of outcomes
# What loggers write in place of a measurement that they do not have.
_PLACEHOLDERS = (0, -1, -127, -128, 255, -255, 999, -999, 9999, -9999, 65535, 99999)
_TIMEOUT_RATIO = 20  # to a quick reply: more than queueing adds, less than a timeout does


class Holds(Enum):
    COUNTER = auto()
    FLAGS = auto()
    STATUSES = auto()  # a few words or codes, of which one means delivered
    LATENCIES = auto()
    TIMES = auto()
    RATES = auto()  # or totals: each is about many packets
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: Sequence[str]
    lines: Ints
    values: Floats  # NaN where a cell is neither a number nor a flag
    senders: Ints  # which link each row belongs to; a link's rows are together
    unclear: str | None  # why its numbers may be off by a factor of 1,000

    def take(self, rows: Ints, senders: Ints | None = None) -> "Column":
        return replace(
            self,
            cells=[self.cells[k] for k in rows.tolist()],
            lines=self.lines[rows],
            values=self.values[rows],
            senders=self.senders[rows] if senders is None else senders,
        )

    @cached_property
    def words(self) -> str:
        return words_of(self.name)

    def named(self, *meanings: str) -> bool:
        return any(re.search(meaning, self.words) for meaning in meanings)

    @property
    def unit(self) -> str | None:
        return next((word for word in reversed(self.words.split()) if word in SECONDS), None)

    @cached_property
    def distinct(self) -> list[str]:
        """Its cells, but for empty ones, in the order in which they first appear."""
        return [cell for cell in dict.fromkeys(self.cells) if cell]

    @cached_property
    def filled(self) -> Bools:
        return np.array(list(map(bool, self.cells)))

    @property
    def length(self) -> int:
        """Links that stand side by side may differ in it."""
        return int(np.flatnonzero(self.filled)[-1]) + 1

    @property
    def ones(self) -> float:
        """The share of its flags that are 1."""
        return float(self.values[np.isin(self.values, (0, 1))].mean())

    @cached_property
    def holds(self) -> Holds:
        numeric = self.values[np.isfinite(self.values)]
        bits = np.isin(numeric, (0, 1)).sum()
        # A few other whole numbers are slips, which reading the flags will name.
        slips = len(numeric) - bits < min(bits, 3 + bits / 20) and not (numeric % 1).any()
        counts = self.whole and len(np.unique(numeric)) > 2 and _counts_by_one(self.steps)
        few = 1 < len(self.distinct) <= _MOST_STATUSES
        if self.named(LATENCY):
            return Holds.LATENCIES
        stamped = not len(numeric) and any(map(_STAMP.search, self.distinct[:1]))
        if stamped or (self.named(TIME) and not self.named(SEQUENCE)):
            return Holds.TIMES
        if slips and 2 * bits >= self.filled.sum() and not counts:
            return Holds.OTHER if self.named(SENDER, PATH) and not few else Holds.FLAGS
        if few and (self.worded or self.named(_STATUS)):
            return Holds.STATUSES
        # A running total counts by one too, but it stands still where a counter would skip.
        total = not (counts and (self.steps.min() > 0 or self.steps.max() > 1))
        if total and self.named(DELIVERED, LOST, _RATE) and len(numeric) and numeric.min() >= 0:
            return Holds.RATES
        if (counts and not self.named(PATH)) or (self.named(SEQUENCE) and len(numeric)):
            return Holds.COUNTER
        if len(self.steps) >= _MOST_STATUSES and self.steps.min() > 0 and not self.whole:
            return Holds.TIMES
        return Holds.STATUSES if few and self.named(FAULT) else Holds.OTHER

    @cached_property
    def worded(self) -> bool:
        """Whether it says "ok", "lost" or the like."""
        return any(cell.casefold() in OUTCOMES for cell in self.distinct[:1000])

    @cached_property
    def whole(self) -> bool:
        numeric = self.values[np.isfinite(self.values)]
        return bool(len(numeric) and (np.floor(numeric) == numeric).mean() > 0.9)

    @cached_property
    def times(self) -> Floats:
        """Its numbers in their own unit, or else its dates or times of day in seconds."""
        return self.values if np.isfinite(self.values).any() else seconds(self.cells)

    @cached_property
    def steps(self) -> Floats:
        return self.steps_of(self.values)

    def steps_of(self, values: Floats) -> Floats:
        """From each value to the same link's next, with a newest-first log turned round."""
        known = np.isfinite(values)
        steps: Floats = np.diff(values[known])[np.diff(self.senders[known]) == 0]
        return -steps if newest_first(steps) else steps

    @cached_property
    def measured(self) -> Bools:
        """Which cells hold a measurement, and not a blank, a word or a placeholder."""
        known: Bools = np.isfinite(self.times if self.holds is Holds.TIMES else self.values)
        if self.worded:
            known &= np.array([cell.casefold() not in OUTCOMES for cell in self.cells])
        levels = np.unique(self.values[known])
        if self.holds is Holds.LATENCIES:  # only a clock that rounds to whole units shows a real 0
            rounded = np.isin((1, 2, 3), levels).any() and (np.floor(levels) == levels).all()
            known &= self.values >= 0 if rounded else self.values > 0
        if not rises(self.steps):
            known &= ~np.isin(self.values, placeholders(levels))
        rest = self.values[known & (self.values != 0)]
        if (self.values == 0).sum() > 1 and (rest % 1).any() and (np.diff(rest) > 0).all():
            known &= self.values != 0  # times of arrival, where nothing arrived
        return known

    @property
    def peaks(self) -> bool:
        """Whether it is a latency whose largest value recurs far above the rest, like a timeout."""
        values = self.values[self.measured]
        recurs = self.holds is Holds.LATENCIES and (values == values.max(initial=0)).sum() > 1
        return bool(recurs and values.max() > _TIMEOUT_RATIO * np.quantile(values, 0.25) > 0)

    @cached_property
    def shows_loss(self) -> bool:
        """Whether it is a counter with gaps, or marks some rows apart from the others."""
        if self.holds is Holds.FLAGS:
            return len({cell.casefold() for cell in set(self.cells[: self.length])}) > 1
        if self.holds is Holds.COUNTER:
            return bool((self.steps > 1).any())
        lacking = self.holds is Holds.LATENCIES and not self.measured.all()
        return lacking or self.holds is Holds.STATUSES

    @property
    def may_hide_loss(self) -> bool:
        """Whether it may show losses in a way that only the user knows."""
        return self.coded or self.lacks_values or self.peaks or self.holds is Holds.RATES

    @property
    def says_outcome(self) -> bool:
        worded = all(cell.casefold() in OUTCOMES for cell in self.distinct)
        return worded or self.named(DELIVERED, LOST, FAULT)

    @property
    def coded(self) -> bool:
        """Whether it holds a few words, or two codes, of which one may mean delivered."""
        most = _MOST_STATUSES if np.isnan(self.values).all() else 2
        few = 1 < len(set(self.cells)) <= most and len(self.cells) > _MOST_STATUSES
        return self.holds is Holds.STATUSES or (self.holds is Holds.OTHER and few)

    @property
    def lacks_values(self) -> bool:
        measures = self.holds in (Holds.LATENCIES, Holds.TIMES, Holds.OTHER)
        return measures and bool(self.measured.any() and not self.measured.all())

    @property
    def is_clock(self) -> bool:
        """Whatever only ever rises may be one, such as milliseconds under an unknown name."""
        rising = self.holds is Holds.OTHER and len(self.steps) > 2 and self.steps.min() > 0
        return bool(rising) or self.holds is Holds.TIMES

    @cached_property
    def skips_rows(self) -> bool:
        """Whether it is a clock that leaves room for rows that are not there, or is illegible."""
        if not self.is_clock or not self.measured.any():
            return self.is_clock
        waits = self.steps_of(self.times)
        # A clock that is coarser than the period has as many rows in each tick, give or take one.
        in_tick = np.diff(np.flatnonzero(waits))
        return bool((periods_between(waits) > 1).any() or (in_tick.size and np.ptp(in_tick) > 2))

    def require(self, good: Bools, what: str) -> None:
        if not good.all():
            k = int(good.argmin())
            found = shown(self.cells[k]) if self.cells[k] else "an empty cell"
            raise InputError(f"line {self.lines[k]}: {found} is not {what}")


def words_of(name: str) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name[:200])
    return " ".join(re.findall(r"[^\W\d_]+|\d+", apart.lower()))


def placeholders(levels: Floats, fewest: int = 5) -> list[float]:
    """Those of a column's distinct values, rising, that stand for none: far off, and like -999."""
    ends = ((levels[0], levels[1:]), (levels[-1], levels[:-1])) if len(levels) >= fewest else ()
    far = (end for end, rest in ends if 2 * np.abs(rest - end).min() > np.ptp(rest))
    return [float(end) for end in far if end in _PLACEHOLDERS]


def holding(columns: list[Column], *sorts: Holds) -> list[Column]:
    return [column for column in columns if column.holds in sorts]


def newest_first(steps: Floats | Ints) -> bool:
    return bool((steps < 0).sum() > 3 * (steps > 0).sum())


def rises(steps: Floats) -> bool:
    """As a counter would, with room for reordering and for a short counter's wraps."""
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return bool(up >= 2 * down and 4 * up >= len(steps) > 0)


def _counts_by_one(steps: Floats) -> bool:
    """Losses make longer steps, but none is much commoner than a step of one."""
    _, times = np.unique(steps[steps > 0], return_counts=True)
    return rises(steps) and bool(2 * (steps == 1).sum() >= times.max())


def columns_of(table: Table) -> list[Column]:
    if len(table.columns) > 2 * MAX_SIDE:
        raise InputError(f"has over {2 * MAX_SIDE} columns; put each packet on a line of its own")
    lines, senders = np.array(table.lines), np.zeros(len(table.lines), dtype=np.int64)
    columns: dict[str, Column] = {}
    for j, cells in enumerate(table.columns):
        unnamed = "index" if table.header and j == 0 and len(table.header) > 1 else f"link{j}"
        name = (table.header and "".join(filter(str.isprintable, table.header[j]))) or unnamed
        if name in columns:
            raise InputError(f"two columns are named {shown(name)}; rename one")
        values, unclear = _values(cells, table.separator)
        columns[name] = Column(name, cells, lines, values, senders, unclear)
    return list(columns.values())


def find(columns: Sequence[Column], wanted: str) -> Column:
    """By its name or its position from 0, which may be written as an unnamed column's name is."""
    by_name = {column.name: column for column in columns}
    position = wanted.removeprefix("link")
    if wanted not in by_name and position in map(str, range(len(columns))):
        return columns[int(position)]
    return by_name[choose(wanted, by_name, "column")]


def _values(cells: Sequence[str], separator: str) -> tuple[Floats, str | None]:
    try:
        values, unclear = numbers(cells, separator), None
    except InputError as error:  # it matters only where the size of a number does
        values, unclear = numbers([cell.replace(",", "") for cell in cells], ""), str(error)
    for k in np.flatnonzero(np.isnan(values)).tolist():
        word = cells[k].casefold()
        hexadecimal = re.fullmatch(r"0x[0-9a-f]{1,12}", word)
        values[k] = int(word, 16) if hexadecimal else FLAG_WORDS.get(word, np.nan)
    return np.where(np.abs(values) < 1e30, values, np.nan), unclear
