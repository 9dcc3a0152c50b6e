"""The chosen columns of a run's log as numbers, a block of rows at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.cells import BOOLEANS, NUMERIC, decimal_marks, numbers
from dira_plant.reading.fields import at, listed, shown
from dira_plant.reading.labels import free_name
from dira_plant.reading.runs.columns import Columns
from dira_plant.reading.runs.times import Stamps, bare_unit, stated_unit
from dira_plant.reading.table import Block, Row, block_of, parse_head
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints

MAX_BYTES, MAX_ROWS, MAX_VALUES = 512 * 2**20, 2_000_000, 20_000_000

_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf(inity)?)|n/?a|n\.a\.|<na>|nat|null|none|#\S+", re.I)
_SWITCHES = BOOLEANS | {"on": True, "off": False}
_SAMPLE = 200  # rows that show the decimal mark, and how times are written


@dataclass(frozen=True)
class Choice:
    """Columns by name or position. The time may be in two: a date, and a time of day."""

    time: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    loads: Sequence[str] = ()

    @property
    def signals(self) -> list[str]:
        return [*self.inputs, *self.loads, *self.outputs]

    def complete(self, header: Row) -> Self:
        """Itself, unless a role is left open."""
        if missing := [
            f"--{key}" for key in ("time", "inputs", "outputs") if not getattr(self, key)
        ]:
            names = f"; its columns are {listed(header)}" if header else ""
            raise InputError(f"give {', '.join(missing)}, by name or by position from 0{names}")
        return self


@dataclass(frozen=True, eq=False)
class Samples:
    """A row for each line of data, in the file's order."""

    times: Floats  # (rows,) seconds
    values: Floats  # (rows, m + d + p) the inputs, the loads and the outputs; NaN where missing
    lines: Ints
    inputs: tuple[str, ...]
    loads: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...] = ()  # how the file was understood
    lapses: bool = False  # whether each row is a step, and its inputs last for that one alone


def read_samples(path: Path, choose: Callable[[Row], Choice], unit: float | None = None) -> Samples:
    """`choose` is shown the header. `unit` is the seconds in one of the time column's own."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    with file:
        if path.is_file():  # to refuse a file that is too long before the work
            size, lines = file.seek(0, 2), 0
            file.seek(0)
            while size <= MAX_BYTES and (data := file.read(2**22)):
                lines += data.count(b"\n")
            check_length(lines, 0, size)
            file.seek(0)
        return _read(_whole_lines(text.read_blocks(file)), choose, unit)


def check_length(rows: int, signals: int, size: int = 0) -> None:
    if rows > MAX_ROWS or rows * signals > MAX_VALUES or size > MAX_BYTES:
        raise InputError(
            f"over the limit of {MAX_ROWS:,} rows, {MAX_VALUES:,} values in the chosen columns or "
            f"{MAX_BYTES // 2**20} MiB; keep the part in which the inputs move"
        )


def _whole_lines(blocks: Iterator[str]) -> Iterator[str]:
    """A last line with no end is dropped if it looks cut short: a cut number is still a number."""
    for block in map(text.plain, blocks):
        if not block.endswith("\n"):
            *above, last = (re.split(r"[,;\t| ]+", x.strip()) for x in block.rsplit("\n", _SAMPLE))
            above = [row for row in above[len(above) // 2 :] if any(row)]
            if above and (len(last), len(last[-1])) < min((len(r), len(r[-1])) for r in above):
                block = block[: block.rindex("\n") + 1]
        yield block


def _read(blocks: Iterator[str], choose: Callable[[Row], Choice], unit: float | None) -> Samples:
    first = next(blocks, "")
    head, rows = parse_head(first, width=2)  # a run has a time and more
    choice = choose(head.header or [])
    block = Block.of(rows)
    columns = Columns.of(head, block, [*choice.time, *choice.signals])
    reader = _Reader(columns, choice, head.separator, block, unit)
    reader.add(block)
    lines, size = first.count("\n"), len(first)
    for more in blocks:
        reader.add(block_of(more, head.separator, lines + 1))
        lines, size = lines + more.count("\n"), size + len(more)
        check_length(lines, len(choice.signals), size)
    return reader.finish()


class _Reader:
    def __init__(
        self, columns: Columns, choice: Choice, separator: str, first: Block, unit: float | None
    ) -> None:
        self._columns, self._choice, self._separator = columns, choice, separator
        self._time = list(map(columns.find, choice.time))
        self._signals = list(map(columns.find, choice.signals))
        chosen = self._time + self._signals
        for j, wanted in zip(chosen, [*choice.time, *choice.signals], strict=True):
            if chosen.count(j) > 1:
                raise InputError(f"column {shown(wanted)} is chosen twice; give it one role")
        cells = [column[:_SAMPLE] for column in self._cells(first)]
        # A cell that shows the decimal mark goes before each column, since most leave it open.
        self._mark = list(decimal_marks(chain(*(cells[j] for j in self._signals))).values())[:1]
        self._unit = unit or stated_unit(columns.headings(self._time[-1]))
        times = [cell for cell in self._times(cells) if cell]
        numeric = 2 * sum(bool(NUMERIC.fullmatch(c)) and c.count(".") < 2 for c in times)
        self._stamps = None if numeric >= len(times) else Stamps(self._unit)
        self._blocks: list[tuple[Floats, Floats, Ints, Bools]] = []
        self._analogue: set[int] = set()  # columns with other numbers than a switch's 0 and 1

    def add(self, block: Block) -> None:
        if not block.lines:
            return
        lines, cells = np.array(block.lines), self._cells(block)
        stamps = self._times(cells)
        with at(self._label(self._time[-1])):
            times = self._stamps.read(stamps) if self._stamps else self._numbers(stamps)
        # A row with no time is a title, a header or a total, unless it has a number to lose.
        data = np.ones(len(lines), bool)
        for k in np.flatnonzero(~np.isfinite(times)).tolist():
            numeric = any(NUMERIC.fullmatch(cells[j][k]) for j in self._signals)
            data[k] = numeric and bool(_MISSING.fullmatch(stamps[k]))
            if numeric and stamps[k] not in self._columns.names and re.search(r"\d", stamps[k]):
                raise InputError(f"line {lines[k]}: {self._no_time(stamps[k])}")
        self._check_widths(block, data)
        values = np.column_stack([self._values(j, cells[j], lines, data) for j in self._signals])
        self._blocks.append((times, values[data], lines, data))

    def finish(self) -> Samples:
        times, values, lines, data = map(np.concatenate, zip(*self._blocks, strict=True))
        self._blocks.clear()
        if not (known := np.isfinite(times)).any():
            raise InputError(f"{self._label(self._time[-1])} holds no times")
        notes = []
        with at(self._label(self._time[-1])):
            if self._stamps:
                times = self._stamps.dated(times, lines)
            else:
                unit = self._unit or bare_unit(times[known], self._columns.headings(self._time[0]))
                times = (times - times[known][0]) * unit
                if not self._unit:
                    notes.append(f"Its times have no unit, and were read in units of {unit:g} s.")
        rows = np.arange(len(times))
        times = np.interp(rows, rows[known], times[known] - times[known][0], np.nan, np.nan)[data]
        if not (known := np.isfinite(times)).all():  # before the first time, or after the last
            times, values = times[known], values[known]
        inputs, loads, outputs = self._names()
        return Samples(times, values, lines[data][known], inputs, loads, outputs, tuple(notes))

    def _cells(self, block: Block) -> list[Sequence[str]]:
        lacking = max(self._time + self._signals) + 1 - len(block.columns)
        return [*block.columns, *[[""] * len(block.lines)] * lacking]

    def _times(self, cells: list[Sequence[str]]) -> Sequence[str]:
        if len(self._time) == 1:
            return cells[self._time[0]]
        return [
            " ".join(parts).strip() for parts in zip(*(cells[j] for j in self._time), strict=True)
        ]

    def _numbers(self, cells: Sequence[str]) -> Floats:
        return numbers([*self._mark, *cells], self._separator)[len(self._mark) :]

    def _values(self, j: int, cells: Sequence[str], lines: Ints, data: Bools) -> Floats:
        with at(self._label(j)):
            values = self._numbers(cells)
        known = np.abs(values) < 1e30  # what a meter shows when it is overloaded is 9.9e37
        values[~known] = np.nan
        if ((values != 0) & (values != 1) & known).any():
            self._analogue.add(j)
        rows = np.flatnonzero(~known & data).tolist()
        words = {cell for cell in {cells[k] for k in rows} if not _MISSING.fullmatch(cell)}
        for k in (k for k in rows if cells[k] in words) if words else ():
            if (word := cells[k].casefold()) in _SWITCHES and j not in self._analogue:
                values[k] = _SWITCHES[word]
            elif not re.fullmatch(r"[+-]?[\d.,]+e\+?\d\d+", word):
                raise InputError(
                    f"line {lines[k]}: {shown(cells[k])} in {self._label(j)} is not a number; "
                    "write one, or leave the cell empty"
                )
        return values

    def _check_widths(self, block: Block, data: Bools) -> None:
        """A remark may follow a row, but a number there may have been pushed out of its column."""
        width, widths = self._columns.width, np.array(block.widths)
        for k in np.flatnonzero(data & (widths != width)).tolist():
            short = widths[k] < width and self._separator == " "
            if short or any(NUMERIC.fullmatch(column[k]) for column in block.columns[width:]):
                raise InputError(
                    f"line {block.lines[k]}: has {widths[k]} cells where the others have {width}, "
                    "so its columns are in doubt; mend or remove it"
                )

    def _no_time(self, cell: str) -> str:
        if re.fullmatch(r"\d\d?:\d\d([.,]\d+)?", cell) and self._stamps:
            return f"{shown(cell)} may be hours or minutes; give --time-unit min or --time-unit s"
        return f"{shown(cell)} is not a time like the others; mend or remove it"

    def _label(self, j: int) -> str:
        return f"column {shown(self._columns.name(j) or j)}"

    def _names(self) -> list[tuple[str, ...]]:
        choice, taken, groups = self._choice, list[str](), []
        for letter, group in zip("udy", (choice.inputs, choice.loads, choice.outputs), strict=True):
            for k in range(len(group)):
                heading = self._columns.name(self._signals[len(taken)])
                taken.append(free_name(heading, taken, f"{letter}{k}"))
            groups.append(tuple(taken[len(taken) - len(group) :]))
        return groups
