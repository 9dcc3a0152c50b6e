"""Text as a table of cells. `csv` splits the lines; this finds the header and the rows of data.

It knows nothing of what the columns mean, so matrices and logs of any kind can share it.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat, zip_longest
from typing import Self

from dira_plant.reading.cells import BOOLEANS, FLAG_WORDS, NUMERIC, OUTCOMES
from dira_plant.reading.fields import shown
from dira_plant.reading.text import MAX_CELLS
from dira_protocol import InputError

_COMMENT = re.compile(r"%|//|```|#(?![NDRV])|(?i:sep=)")  # but not a spreadsheet's #N/A or #DIV/0!
_NO_VALUE = re.compile(r"[+-]?\.?\d\S*|n/?a|null|none|#\S+", re.I)
_SLIP = re.compile(r"^(n/?a|#\S+|)$|\d\W\d", re.I)
_UNIT = re.compile(r"-*|\[.*\]|\(.*\)|%|°\w|m?s|sec|min|hh:mm.*")
_TOTAL = re.compile(r"(total|sum|mean|average)s?:?", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.I)
_NO_NUMBER_FIRST = re.compile(r"\n[^\d-]")
_SAMPLE = 2000  # lines at the end, which show the separator
_TALLEST = 8  # lines of one quoted cell

Row = list[str]


@dataclass(frozen=True)
class Table:
    """The columns that hold anything, all of one length. A missing cell is empty."""

    header: list[str] | None
    columns: list[tuple[str, ...]]
    lines: list[int]  # each row's line in the file, from 1
    separator: str
    empty: tuple[str, ...] = ()  # the header's names for the columns that were left out


@dataclass(frozen=True)
class Head:
    """What the start of a file settles. `block_of` splits the rest of a long one."""

    separator: str
    header: Row | None  # the last row of words, which may yet be a title
    header_line: str
    above: list[str]  # every line above the data, comments too


@dataclass(frozen=True)
class Block:
    """Some rows of a long file."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]  # all of one length
    widths: Sequence[int]  # each row's own cells

    @classmethod
    def of(cls, rows: dict[int, Row]) -> Self:
        columns = list(zip_longest(*rows.values(), fillvalue=""))
        return cls(list(rows), columns, list(map(len, rows.values())))


def parse_table(text: str, width: int | None = None) -> Table:
    """Separated values. The expected `width` settles whether "1,5" is one cell or two."""
    head, rows = parse_head(text, width)
    separator, header = head.separator, head.header
    if max(map(len, rows.values())) * len(rows) > MAX_CELLS:
        raise InputError(f"over the limit of {MAX_CELLS:,} cells")
    columns = list(zip_longest(*rows.values(), fillvalue=""))
    if header is None:
        header = commented_header(head.above, separator, len(columns))
    elif separator == " " and len(columns) == 1:
        header = [" ".join(header)]
    elif len(header) == len(columns) - 1 and leaves_a_corner(head.header_line, columns[0]):
        header = ["", *header]
    used = {j: column for j, column in enumerate(columns) if any(column)}
    if not header or len(header) <= max(used) or (separator == " " and len(header) != len(columns)):
        return Table(None, list(used.values()), list(rows), separator)  # it was a title
    empty = tuple(name for j, name in enumerate(header) if name and j not in used)
    return Table([header[j] for j in used], list(used.values()), list(rows), separator, empty)


def parse_head(text: str, width: int | None = None) -> tuple[Head, dict[int, Row]]:
    """With the rows of data, by their lines."""
    lines = _lines(text, 1)
    separator = _separator(list(lines.values())[-_SAMPLE:], width)
    rows = _split(lines, separator)
    header, header_line = _take_headings(rows, lines)
    if len(rows) > 1 and any(map(_TOTAL.fullmatch, next(reversed(rows.values())))):
        rows.popitem()
    rows = {k: row for k, row in rows.items() if row != header and any(row)}  # joined files
    if not rows:
        raise InputError("has no rows of numbers")
    above = text.split("\n", next(iter(rows)) - 1)[:-1]
    return Head(separator, header, header_line, above), rows


def rows_of(text: str, separator: str, first_line: int = 1) -> dict[int, Row]:
    return _split(_lines(text, first_line), separator)


def block_of(text: str, separator: str, first_line: int) -> Block:
    """As `rows_of`. Lines that are all alike are split at once, which is five times as quick."""
    lines = text.removesuffix("\n").split("\n")
    counts = set(map(str.count, lines, repeat(separator)))
    if len(counts) > 1 or separator == " " or '"' in text or _NO_NUMBER_FIRST.search(f"\n{text}"):
        return Block.of(rows_of(text, separator, first_line))
    cells, width = separator.join(lines).split(separator), counts.pop() + 1
    if " " in text or (separator != "\t" and "\t" in text):
        cells = list(map(str.strip, cells))
    numbers = range(first_line, first_line + len(lines))
    return Block(numbers, [cells[j::width] for j in range(width)], [width] * len(lines))


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether a column reads 0, 1, 2... or 1, 2, 3..."""
    return cells[0] in ("0", "1") and all(c == str(k) for k, c in enumerate(cells, int(cells[0])))


def _lines(text: str, first: int) -> dict[int, str]:
    """Those that hold anything but a comment. A quoted cell of several lines is joined."""
    every_line = text.split("\n")
    unclosed = [k for k, line in enumerate(every_line) if line.count('"') % 2] * ('"' in text)
    for start, end in pairwise(unclosed):
        # What begins with a digit is the next row, which a stray quote must not swallow.
        rest = every_line[start + 1 : end + 1] if end - start < _TALLEST else []
        opens = re.search(r'(^|[,;\t|])"[^"]+$', every_line[start])
        closes = rest and re.match(r'[^"]*[^",;\t|]"([,;\t|]|$)', rest[-1])
        if opens and closes and not any(line[:1].isdigit() for line in rest):
            every_line[start : end + 1] = [" ".join([every_line[start], *rest]), *[""] * len(rest)]
    return {
        k: line
        for k, line in enumerate(every_line, first)
        if (bare := line.strip(' \t,;|"')) and (bare[0].isdigit() or not _COMMENT.match(bare))
    }


def _separator(lines: list[str], width: int | None) -> str:
    """Judged by the lines with values, because a title may hold any punctuation."""
    data = [line for line in lines if any(map(_is_value, re.split(r'[\s,;|"]+', line)))] or lines
    bare = [re.sub(r'"[^"]*"', "q", line.strip()) for line in data]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare) or all(mark in x for x in lines):
            return mark
    if not any("," in line for line in bare):
        # Columns of unequal length leave the last lines with one value each.
        return next((mark for mark in ";\t|" if any(mark in line for line in lines[1:])), " ")
    if all(_DECIMAL_COMMA.fullmatch(word) for line in bare for word in line.split()):
        headed = any("," in line for line in lines[: len(lines) - len(data)][-1:])
        if any(" " in line for line in bare) or (not headed and _one_column(bare, width)):
            return " "
    return ","


def _one_column(lines: list[str], width: int | None) -> bool:
    """Whether lines like "0,5" are numbers with decimal commas, and not pairs of integers."""
    tails = [line.partition(",")[2] for line in lines]
    if width == 1 or any(len(tail) > 1 and tail[0] == "0" for tail in tails):
        return True
    if width == 2 or ("0" in tails and "" not in tails):
        return False
    raise InputError(
        f"{shown(next(line for line in lines if ',' in line))} may be two numbers, or one with a "
        "decimal comma; use decimal points, or separate the columns with semicolons"
    )


def _split(lines: dict[int, str], separator: str) -> dict[int, Row]:
    """A line at a time, so that a stray quote cannot swallow the rows below it."""
    rows, dialect = {}, csv.reader([], delimiter=separator, skipinitialspace=True).dialect
    for k, line in lines.items():
        line = " ".join(line.split()) if separator == " " else line
        try:
            rows[k] = list(map(str.strip, next(csv.reader([line], dialect))))
        except csv.Error as error:
            raise InputError(f"line {k}: {error}") from None
    return rows


def _is_value(cell: str) -> bool:
    return bool(NUMERIC.fullmatch(cell)) or cell.casefold() in FLAG_WORDS


def _take_headings(rows: dict[int, Row], lines: dict[int, str]) -> tuple[Row | None, str]:
    """Remove the titles, names and units above the data. Returns the names, and their line."""
    header, header_line, last = None, "", next(reversed(rows.values()), [])
    for k, line in lines.items():
        row = rows[k]
        below_header = header is not None and len(header) == len(row)
        if not _is_heading(row, last, line) or (below_header and _lacks_numbers(row, last)):
            break
        del rows[k]
        if not (below_header and all(header or ()) and any(map(_UNIT.fullmatch, row))):
            header, header_line = row, line
    return header, header_line


def _is_heading(row: Row, last: Row, line: str) -> bool:
    """Whether a leading row is unlike the last. A row of data with a typing slip is not."""
    cells = list(filter(None, row))
    if not any(map(NUMERIC.fullmatch, cells)):
        # "delivered" and "y" are flags in a column of flags, and names above numbers.
        pairs = [(a.casefold(), b.casefold()) for a, b in zip(row, last, strict=False)]
        flags = [(a, b) for a, b in pairs if a in FLAG_WORDS and b in FLAG_WORDS]
        named = all(a in OUTCOMES and b in BOOLEANS for a, b in flags)
        return named and not (len(cells) == 1 and _NO_VALUE.fullmatch(cells[0]))
    if cells == list(map(str, range(len(last) - 1))) and last[0] and (line[0] == " " or not row[0]):
        return True  # pandas numbers the columns, and leaves the corner empty
    # Words and then a number, as in "Exported,2024".
    worded = cells[0][0].isalpha() and not _is_value(cells[0])
    return worded and len(cells) != len(list(filter(None, last)))


def _lacks_numbers(row: Row, last: Row) -> bool:
    """Whether it is a first row of data, with words such as "timeout" or a label beside a slip."""
    if row[0][:1].isalpha() and last[0][:1].isalpha() and not _is_value(last[0]):
        return any(b and _SLIP.search(a) for a, b in zip(row[1:], last[1:], strict=False))
    worded = all(c.casefold() in OUTCOMES or _NO_VALUE.fullmatch(c) for c in row if c)
    return worded and not all(cell.casefold() in ("0", "1", *BOOLEANS) for cell in last)


def commented_header(above: list[str], separator: str, width: int) -> Row | None:
    """numpy.savetxt and gnuplot put the header in a comment. It has a name for each column."""
    for line in reversed([line.strip() for line in above[-20:]]):
        if line.startswith(("#", "%", "//")):
            bare = re.sub(r"^[#%/ ]+((columns|fields):\s*)?", "", line, flags=re.I)
            for mark in (separator, ",", " "):
                names = [name.strip(' "') for name in bare.split(mark.strip(" ") or None)]
                worded = all(re.match(r"[^\W\d]|$", name) for name in names)
                prose = re.search("[=:]", bare) or (width == 1 and len(bare.split()) > 2)
                if len(names) == width and worded and any(names) and not prose:
                    return names
    return None


def leaves_a_corner(line: str, labels: Sequence[str]) -> bool:
    """Whether a header is one cell short because it names no row labels, unlike a title.

    pandas indents it over the labels when it prints, and R quotes it.
    """
    labelled = counts_rows(labels) or not any(map(_is_value, labels))
    return labelled and line.startswith((" ", '"')) and not re.search("[=:]", line)
