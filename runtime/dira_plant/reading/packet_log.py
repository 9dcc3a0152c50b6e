"""Packet logs: a column for each link, of delivered flags or of received sequence numbers."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.fields import at, choose, shown
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.files import StrPath

MAX_PACKETS = 10_000_000  # that one link's sequence numbers may span
MAX_REORDERING = 32  # a sequence number further back than this is a wrap-around or a restart

_COUNTER_BITS = (8, 10, 12, 15, 16, 24, 31, 32)
_SEQUENCE = re.compile(r"seq|fcnt|counter|^sn$", re.I)
_NOT_A_LINK = re.compile(
    r"^(t|ts|index|row|step)$|(?<![a-z])(time|timestamp|date|rssi|snr|lqi|latency)(?![a-z])", re.I
)
_LINK_ID = re.compile(r"(link|node|mote|src|source|sender|device|channel)[ _]?(id|name)?", re.I)
_INVERTED = re.compile(r"(?<![a-z])(lost|dropped|missed)(?![a-z])", re.I)
_MAYBE_INVERTED = re.compile(
    r"(?<![a-z])(loss|drop|error|err|fail|failed|not|no|nack|nak|timeout|missing)(?![a-z])", re.I
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Column:
    name: str
    cells: list[str]  # without the empty ones at the end: links may differ in length
    lines: list[int]
    values: Floats  # NaN where a cell is neither a number nor a flag

    @property
    def looks_like_flags(self) -> bool:
        flags = np.isin(self.values, (0, 1)).sum()
        return bool(2 * flags > np.isfinite(self.values).sum() and 2 * flags >= len(self.values))

    def require(self, good: Bools, what: str) -> None:
        if not good.all():
            k = int(good.argmin())
            found = shown(self.cells[k]) if self.cells[k] else "an empty cell"
            raise InputError(f"line {self.lines[k]}: {found} is not {what}")


def read_packet_log(
    path: StrPath, column: str | None = None, kind: str | None = None
) -> dict[str, Bools]:
    """Whether each packet was delivered, for each link of a log, or for the one in `column`.

    `column` is a name or a position from 0. `kind` is "flags" or "sequence", and is needed only
    where the values could be either. A repeated or reordered packet counts as delivered once.
    """
    table = text.read_table(Path(path), width=2)  # no value in a log has a decimal comma
    with at(path):
        if kind is not None:
            kind = choose(str(kind), ("flags", "sequence"), "kind of log")
        columns = _columns(table)
        _refuse_interleaved(columns)
        chosen = _links(columns, kind) if column is None else [_named(columns, str(column))]
        if len(table.rows) == 1 and len(chosen) > 1:
            raise InputError("has only one row; put each packet on a line of its own")
        links = {}
        for link in chosen:
            with at(f"column {shown(link.name)}"):
                flags = kind == "flags" if kind else link.looks_like_flags
                links[link.name] = (_flags if flags else _sequence)(link, kind is not None)
    for name, delivered in links.items():
        if delivered.mean() < 0.5:
            logger.warning(
                "%s: column %s reads as %.0f%% lost; check that 1 means delivered, or that it "
                "holds sequence numbers and not times",
                *(path, shown(name), 100 * (1 - delivered.mean())),
            )
    return links


def _columns(table: text.Table) -> list[_Column]:
    columns: dict[str, _Column] = {}
    for j, whole in enumerate(zip(*table.rows, strict=True)):
        cells = list(whole)
        while not cells[-1]:
            cells.pop()
        unnamed = "index" if table.header and j == 0 and len(table.header) > 1 else f"link{j}"
        name = (table.header and "".join(filter(str.isprintable, table.header[j]))) or unnamed
        if name in columns:
            raise InputError(f"two columns are named {shown(name)}; rename one")
        value = {cell: _value(cell) for cell in set(cells)}
        columns[name] = _Column(name, cells, table.lines, np.array([value[c] for c in cells]))
    return list(columns.values())


def _value(cell: str) -> float:
    if (flag := text.FLAG_WORDS.get(cell.casefold())) is not None:
        return float(flag)
    if re.fullmatch(r"0x[0-9a-f]{1,12}", cell, re.I):
        return int(cell, 16)
    # Whole numbers as a spreadsheet formats them: "1,024", or "1,00" with a decimal comma.
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell):
        cell = cell.replace(",", "")
    number = text.to_number(re.sub(r",0+$", "", cell))
    return np.nan if number is None else number


def _refuse_interleaved(columns: list[_Column]) -> None:
    for column in columns if len(columns) > 1 else ():
        if _LINK_ID.fullmatch(column.name) and len(set(column.cells)) > 1:
            raise InputError(
                f"the column {shown(column.name)} shows that its rows mix several links; "
                "give each link a column or a file of its own"
            )


def _named(columns: list[_Column], wanted: str) -> _Column:
    by_name = {column.name: column for column in columns}
    if wanted not in by_name and wanted in map(str, range(len(columns))):
        return columns[int(wanted)]
    return by_name[choose(wanted, by_name, "column")]


def _links(columns: list[_Column], kind: str | None) -> list[_Column]:
    """The columns that describe packets. Beside flags, a counter only numbers the rows."""
    if len(columns) == 1:
        return columns
    usable = [
        c
        for c in columns
        if not (_NOT_A_LINK.search(c.name) or _LINK_ID.fullmatch(c.name))
        and (_SEQUENCE.search(c.name) or (np.floor(c.values) == c.values).mean() >= 0.5)
    ]
    flags = [c for c in usable if c.looks_like_flags]
    counters = [c for c in usable if not c.looks_like_flags]
    named = [c for c in counters if _SEQUENCE.search(c.name)]
    if kind is None and flags and any((np.diff(c.values) > 1).any() for c in named):
        # With gaps, the rows are not every packet sent, and the flags would miss those losses.
        if any(len(set(c.cells)) > 1 for c in flags):
            raise InputError(
                f"has flags in {shown(flags[0].name)} and also gaps in {shown(named[0].name)}; "
                "name the column that shows the losses"
            )
        kind = "sequence"
    links = (named or counters) if kind == "sequence" or not flags else flags
    if not links:
        raise InputError("has no column of delivered flags or of sequence numbers")
    if passed := [shown(c.name) for c in columns if not any(c is link for link in links)]:
        logger.info("columns not read as links: %s", ", ".join(passed))
    return links


def _flags(column: _Column, sure: bool) -> Bools:
    column.require(
        np.isin(column.values, (0, 1)),
        'a flag; write 1 for delivered and 0 for lost, or give the kind "sequence"',
    )
    delivered: Bools = column.values == 1
    if column.cells[0].casefold() in ("ok", "delivered", "received", "lost", "dropped", "missed"):
        return delivered
    if _INVERTED.search(column.name):
        logger.info("column %s: by its name, 1 means lost", shown(column.name))
        return ~delivered
    if _MAYBE_INVERTED.search(column.name) and not sure:
        raise InputError(
            'by its name, 1 may mean lost; if so name it "lost", and if not give the kind "flags"'
        )
    return delivered


def _sequence(column: _Column, sure: bool) -> Bools:
    values = column.values
    blank = np.array([not cell for cell in column.cells])
    column.require(
        blank | ((np.floor(values) == values) & (values >= 0) & (values < 2**53)),
        "a delivered flag (1 or 0) or a sequence number",
    )
    numbers, lines = values[~blank].astype(np.int64), np.array(column.lines[: len(blank)])[~blank]
    if (np.diff(numbers) < 0).sum() > 3 * (np.diff(numbers) > 0).sum():  # newest first
        numbers, lines = numbers[::-1], lines[::-1]
    numbers = _unwrapped(numbers, lines)
    distinct = np.unique(numbers)
    if not sure and (3 * len(distinct) < len(numbers) or 1 not in np.diff(distinct)):
        raise InputError(
            "holds neither flags (1 or 0) nor numbers that mostly count up by one; "
            'choose another column or, if these are sequence numbers, give the kind "sequence"'
        )
    if (span := distinct[-1] - distinct[0] + 1) > MAX_PACKETS:
        raise InputError(f"spans {span:,} packets, over the limit of {MAX_PACKETS:,}")
    delivered = np.zeros(span, dtype=bool)
    delivered[distinct - distinct[0]] = True
    return delivered


def _unwrapped(numbers: Ints, lines: Ints) -> Ints:
    """As a counter that never wraps around would have counted."""
    steps = np.diff(numbers)
    if not (back := steps < -MAX_REORDERING).any():
        return numbers
    modulus = next((2**bits for bits in _COUNTER_BITS if numbers.max() < 2**bits), 2**62)
    # A packet that is reordered across the wrap seems to jump almost a whole turn ahead.
    ahead = steps >= modulus - MAX_REORDERING
    # The wrap may fall in a gap, but hardly in one far longer than any other.
    widest = int(steps[~back & ~ahead].max(initial=0))
    longest = max(2 * MAX_REORDERING, min(2 * widest, modulus // 16))
    if (unexplained := back & (steps + modulus > longest)).any():
        k = int(unexplained.argmax())
        raise InputError(
            f"line {lines[k + 1]}: falls from {numbers[k]} to {numbers[k + 1]}, which is neither "
            "reordering nor a counter wrapping around; if the sender restarted, split the log there"
        )
    logger.info(
        "packet log, line %d: the sequence numbers wrap around at %d",
        lines[back.argmax() + 1],
        modulus,
    )
    turns = np.cumsum(back.astype(np.int64) - ahead)
    return np.asarray(numbers + modulus * np.concatenate([[0], turns]))
