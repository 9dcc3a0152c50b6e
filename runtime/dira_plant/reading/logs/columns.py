"""A log's columns, and what the name and the values of each say that it could be."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.fields import MAX_SIDE, choose, shown
from dira_plant.reading.logs.options import SECONDS
from dira_plant.reading.text import OUTCOMES
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({words})\b")


# These match a name in lower case with spaces between its words: "isLost" is "is lost".
SEQUENCE = re.compile(r"seq|f ?cnt|counter|ctr\b|^sn$")
ROW_NUMBER = re.compile(r"^(index|idx|row|line|step|no|frame number|unnamed 0)$")
TIME = _any_word(r"^t$|^t (s|ms|us)|ts|\w*time|timestamp|date|clock|epoch|elapsed|^millis|^seconds")
LATENCY = _any_word("rtt|latency|delay|round ?trip|owd|(response|reply|ping) (time|ms)")
SIGNAL = _any_word("rssi|snr|lqi|rsrp|rsrq|sinr|dbm")
SENDER = re.compile(
    r"^(link|node|mote|src|source|sender|device|dev|host)( ?(id|name))?$"
    r"|eui\b|^mac$|addr(ess)?$"
)
# A link for each value, or the paths that one sender's packets took: the counter shows which.
PATH = re.compile(r"^(channel|gateway|gw|receiver)( ?(id|name|eui))?$")
STATUS = _any_word("status|result|outcome")
DELIVERED = _any_word("delivered|received|recv|rcvd|rx|arrived|success|acked|ok")
LOST = re.compile(r"lost\b|\blost|dropped|\bmissed\b")
MAYBE_LOST = re.compile(
    r"loss|drop|fail|miss|time ?out|timed out|error|corrupt|\b(err|bad|late|nack|nak)\b"
)
NEGATED = _any_word("not|no|non|un(delivered|received|acked)")
RADIO_STATE = _any_word("adr|gps|fix|lock|confirmed|retry|retries|pending|port|battery")

# What loggers write in place of a measurement that they do not have.
_PLACEHOLDERS = (0, -1, -127, -128, 255, -255, 999, -999, 9999, -9999, 65535, 99999)
_TIMEOUT_RATIO = 20  # to a quick reply: more than queueing adds, less than a timeout does


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[str]
    lines: Ints
    values: Floats  # NaN where a cell is neither a number nor a flag
    senders: Ints  # which link each row belongs to; a link's rows are together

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
        apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", self.name[:200])
        return " ".join(re.findall(r"[^\W\d_]+|\d+", apart.lower()))

    def named(self, *meanings: re.Pattern[str]) -> bool:
        return any(meaning.search(self.words) for meaning in meanings)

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

    @cached_property
    def steps(self) -> Floats:
        """From each number to the same link's next, with a newest-first log turned round."""
        known = np.isfinite(self.values)
        steps: Floats = np.diff(self.values[known])[np.diff(self.senders[known]) == 0]
        return -steps if newest_first(steps) else steps

    @cached_property
    def holds_flags(self) -> bool:
        flags = np.isin(self.values, (0, 1)).sum()
        others = np.isfinite(self.values).sum() - flags  # a few are slips, and many are counts
        return bool(others < min(flags, 3 + flags / 20) and 2 * flags >= self.filled.sum())

    @property
    def holds_outcomes(self) -> bool:
        return any(cell.casefold() in OUTCOMES for cell in self.distinct[:20])

    @cached_property
    def holds_integers(self) -> bool:
        whole = (np.floor(self.values) == self.values) & (self.values >= 0)
        return bool(2 * whole.sum() >= self.filled.sum()) and not self.holds_flags

    @property
    def rises(self) -> bool:
        """As a counter would, with room for reordering and for a short counter's wraps."""
        up, down = (self.steps > 0).sum(), (self.steps < 0).sum()
        return bool(up >= 2 * down and 4 * up >= len(self.steps) > 0)

    @property
    def counts_by_one(self) -> bool:
        """Losses make longer steps, but each is rarer than a step of one."""
        sizes, times = np.unique(self.steps[self.steps > 0], return_counts=True)
        return bool(sizes.size and sizes[0] == 1 and 2 * times[0] >= times.max())

    @property
    def has_gaps(self) -> bool:
        return bool((self.steps > 1).any())

    @cached_property
    def measured(self) -> Bools:
        """Which cells hold a measurement, and not a blank, a word or a placeholder."""
        known: Bools = np.isfinite(self.values)
        if any(cell.casefold() in OUTCOMES for cell in self.distinct):
            known &= np.array([cell.casefold() not in OUTCOMES for cell in self.cells])
        levels = np.unique(self.values[known])
        if self.named(LATENCY):  # only a clock that rounds to whole units can show a real 0
            rounded = np.isin((1, 2, 3), levels).any() and (np.floor(levels) == levels).all()
            known &= self.values >= 0 if rounded else self.values > 0
        if len(levels) > 4 and not self.rises:
            for end, rest in ((levels[0], levels[1:]), (levels[-1], levels[:-1])):
                if end in _PLACEHOLDERS and 2 * np.abs(rest - end).min() > np.ptp(rest):
                    known &= self.values != end
        rest = self.values[known & (self.values != 0)]
        if (self.values == 0).sum() > 1 and (rest % 1).any() and (np.diff(rest) > 0).all():
            known &= self.values != 0  # times of arrival, where nothing arrived
        return known

    @property
    def peaks(self) -> bool:
        """Whether its largest value recurs far above the usual ones, as a timeout would."""
        values = self.values[self.measured]
        recurs = (values == values.max(initial=0)).sum() > 1
        return bool(recurs and values.max() > _TIMEOUT_RATIO * np.quantile(values, 0.25) > 0)

    def require(self, good: Bools, what: str) -> None:
        if not good.all():
            k = int(good.argmin())
            found = shown(self.cells[k]) if self.cells[k] else "an empty cell"
            raise InputError(f"line {self.lines[k]}: {found} is not {what}")


def newest_first(steps: Floats | Ints) -> bool:
    return bool((steps < 0).sum() > 3 * (steps > 0).sum())


def columns_of(table: text.Table) -> list[Column]:
    if len(table.rows[0]) > 2 * MAX_SIDE:
        raise InputError(f"has over {2 * MAX_SIDE} columns; put each packet on a line of its own")
    lines, senders = np.array(table.lines), np.zeros(len(table.rows), dtype=np.int64)
    columns: dict[str, Column] = {}
    for j, cells in enumerate(zip(*table.rows, strict=True)):
        unnamed = "index" if table.header and j == 0 and len(table.header) > 1 else f"link{j}"
        name = (table.header and "".join(filter(str.isprintable, table.header[j]))) or unnamed
        if name in columns:
            raise InputError(f"two columns are named {shown(name)}; rename one")
        value = {cell: _value(cell) for cell in set(cells)}
        values = np.array([value[cell] for cell in cells])
        columns[name] = Column(name, list(cells), lines, values, senders)
    return list(columns.values())


def find(columns: Sequence[Column], wanted: str) -> Column:
    """By its name or its position from 0, which may be written as an unnamed column's name is."""
    by_name = {column.name: column for column in columns}
    position = wanted.removeprefix("link")
    if wanted not in by_name and position in map(str, range(len(columns))):
        return columns[int(position)]
    return by_name[choose(wanted, by_name, "column")]


def _value(cell: str) -> float:
    word = cell.casefold()
    if (flag := text.FLAG_WORDS.get(word)) is not None:
        return float(flag)
    if re.fullmatch(r"0x[0-9a-f]{1,12}", word):
        return float(int(word, 16))
    # As a spreadsheet formats numbers: "1,024", or "7,81" with a decimal comma.
    grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell)
    number = text.to_number(cell.replace(",", "" if grouped else "."))
    return number if number is not None and abs(number) < 1e30 else np.nan
