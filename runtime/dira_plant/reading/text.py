"""Text and tables as editors, loggers and spreadsheets really save them."""

import codecs
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dira_plant.reading.fields import at, shown
from dira_protocol import InputError
from dira_protocol.files import read_bounded

MAX_TEXT_BYTES = 32 * 2**20
MAX_LINES, MAX_CELLS = 1_000_000, 8_000_000

# Words that say the same under any heading, unlike "yes" or 1.
OUTCOMES = {
    **dict.fromkeys(["ok", "delivered", "received", "success", "ack", "acked"], True),
    **dict.fromkeys(["lost", "dropped", "missed", "timeout", "timed out", "fail", "failed"], False),
    **dict.fromkeys(["nack", "noack", "no_ack", "no ack", "loss", "drop"], False),
}
_BOOLEANS = {
    **dict.fromkeys(["true", "yes", "y", "wahr", "vrai"], True),
    **dict.fromkeys(["false", "no", "n", "falsch", "faux"], False),
}
FLAG_WORDS = OUTCOMES | _BOOLEANS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_NUMERIC = re.compile(r"[+-]?([.,]?\d[\d.,]*(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NO_VALUE = re.compile(r"[+-]?\.?\d\S*|n/?a|null|none|#\S+", re.I)
_UNIT = re.compile(r"-*|\[.*\]|\(.*\)")
_TOTAL = re.compile(r"(total|sum|mean|average)s?:?", re.I)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.I)


@dataclass(frozen=True)
class Table:
    """The rows below any title and header, all of one width. A missing cell is empty."""

    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    separator: str
    unfilled: tuple[str, ...] = ()  # the header's names for columns that are empty, and left out
    titled: bool = False  # whether it has a heading that does not fit its columns


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    data = read_bounded(path, limit)
    with at(path):
        return decode(data)


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text or data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError("not a text file; unpack it, or save a spreadsheet as CSV")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def plain(text: str) -> str:
    """With the minus signs and spaces of typeset text replaced by ordinary ones."""
    for lookalike, ordinary in _LOOKALIKES.items():
        text = text.replace(lookalike, ordinary)
    return text


def to_number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) else None


def check_length(text: str) -> None:
    if text.count("\n") > MAX_LINES or max(map(text.count, ",;\t| ")) > MAX_CELLS:
        raise InputError(f"over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells")


def parse_table(text: str, width: int | None = None) -> Table:
    """Separated values. The expected `width` settles whether "1,5" is one cell or two."""
    every_line = text.split("\n")
    lines = {k: line for k, line in enumerate(every_line, 1) if _has_content(line)}
    separator = _separator(list(lines.values()), width)
    distinct = {line: k for k, line in lines.items()}  # a long log of flags has very few
    cells = {line: _split(line, separator, k) for line, k in distinct.items()}
    return _tabulate({k: cells[line] for k, line in lines.items()}, separator, every_line)


def numbers(cells: Iterable[str], separator: str) -> dict[str, float | None]:
    """The value of each distinct cell, or None. They settle the decimal mark between them."""
    distinct = dict.fromkeys(cells)
    numeric = [cell for cell in distinct if _NUMERIC.fullmatch(cell)]
    # A mark is surely the decimal one in a cell where it cannot be grouping thousands.
    proof = {}
    for cell in numeric:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell):
            proof[mark] = cell
    if len(proof) == 2:
        both = " and ".join(map(shown, proof.values()))
        raise InputError(f"mixes decimal points and commas ({both}); use one of them")
    comma = "," in proof
    if not proof and (unsure := [cell for cell in numeric if cell.count(",") == 1]):
        if separator != ";":
            raise InputError(
                f"the comma in {shown(unsure[0])} may mark decimals or thousands; "
                "save the numbers with a decimal point and no grouping"
            )
        comma = True
    decimal, group = ",." if comma else ".,"

    def value(cell: str) -> float | None:
        head, mark, tail = cell.partition(decimal)
        if group in head and not _GROUPED[group].fullmatch(head):
            return None
        return to_number(head.replace(group, "") + ("." if mark else "") + tail)

    return {cell: value(cell) for cell in distinct}


def _has_content(line: str) -> bool:
    bare = line.strip(' \t,;|"')
    comment = bare.startswith(("%", "//", "#", "```")) and not bare.startswith(
        ("#N", "#D", "#R", "#V")
    )
    return bool(bare) and not comment and not bare.lower().startswith("sep=")


def _separator(lines: list[str], width: int | None) -> str:
    """Judged by the later lines, because a title may hold any punctuation."""
    data = [line.strip() for line in lines[-2000:]]
    data = [line for line in data if any(map(_is_value, re.split(r'[\s,;|"]+', line)))] or data
    bare = [re.sub(r'"[^"]*"', "q", line) for line in data]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in bare) > len(bare) or (
            mark in "".join(lines[:1] + lines[-1:]) and all(mark in line for line in lines)
        ):
            return mark
    if not any("," in line for line in bare):
        # Columns of unequal length leave the last lines with one value each.
        return next((m for m in ";\t|" if any(m in line for line in lines[-2000:][1:])), " ")
    if all(_DECIMAL_COMMA.fullmatch(word) for line in bare for word in line.split()):
        titled = any("," in line for line in lines[: len(lines) - len(data)][-1:])
        if any(" " in line for line in bare) or (not titled and _one_column(bare, width)):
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


def _split(line: str, separator: str, k: int) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {k}: {error}") from None
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell)) or cell.casefold() in FLAG_WORDS


def _tabulate(rows: dict[int, list[str]], separator: str, lines: list[str]) -> Table:
    header, header_line, last = None, "", next(reversed(rows.values()), [])
    for k, row in list(rows.items()):
        if not (_is_heading(row, last) or _numbers_columns(row, last, lines[k - 1])):
            break
        if header and len(header) == len(row) and _is_lost_packet(row, last):
            break
        del rows[k]
        if not (header and _are_units(row, header)):
            header, header_line = row, lines[k - 1]
    if len(rows) > 1 and any(map(_TOTAL.fullmatch, last)):
        rows.popitem()
    # Files that were joined repeat their header.
    rows = {k: row for k, row in rows.items() if row != header and any(row)}
    if not rows:
        raise InputError("has no rows of numbers")
    width = max(map(len, rows.values()))
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"over the limit of {MAX_CELLS:,} cells")
    body = [row + [""] * (width - len(row)) if len(row) < width else row for row in rows.values()]
    used = [j for j in range(width) if any(row[j] for row in body)]
    if len(used) < width:
        body = [[row[j] for j in used] for row in body]
    if header is None:
        header = _commented_header(lines[: next(iter(rows)) - 1], separator, width)
    elif separator == " " and width == 1:
        header = [" ".join(header)]
    elif len(header) == width - 1 and _leaves_a_corner(header, header_line, body):
        header = ["", *header]
    if header is None or len(header) <= used[-1] or (separator == " " and len(header) != width):
        return Table(None, body, list(rows), separator, titled=header is not None)
    unfilled = tuple(header[j] for j in sorted(set(range(len(header))) - set(used)))
    return Table([header[j] for j in used], body, list(rows), separator, unfilled)


def counts_rows(cells: list[str]) -> bool:
    """Whether a column reads 0, 1, 2... or 1, 2, 3..."""
    return cells[0] in ("0", "1") and all(c == str(k) for k, c in enumerate(cells, int(cells[0])))


def _commented_header(above: list[str], separator: str, width: int) -> list[str] | None:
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


def _leaves_a_corner(header: list[str], line: str, body: list[list[str]]) -> bool:
    """Whether a header is one cell short because it names no row labels, unlike a title.

    pandas indents it over the labels when it prints, and R quotes it.
    """
    labels = [row[0] for row in body]
    labelled = counts_rows(labels) or not any(map(_is_value, labels))
    return labelled and line.startswith((" ", '"')) and not re.search("[=:]", "".join(header))


def _numbers_columns(row: list[str], last: list[str], line: str) -> bool:
    """Whether it is the header 0 1 2... that pandas prints, indented over the row labels."""
    return line[0] == " " and row[0] == "0" and len(row) == len(last) - 1 and counts_rows(row)


def _is_heading(row: list[str], last: list[str]) -> bool:
    """Whether a leading row is a title or a header. A row of data with a typing slip is neither."""
    cells, data = list(filter(None, row)), list(filter(None, last))
    if not any(map(_NUMERIC.fullmatch, cells)):
        # "delivered" and "y" are flags in a column of flags, and names above numbers.
        words = [j for j, cell in enumerate(last[: len(row)]) if cell.casefold() in FLAG_WORDS]
        flags = [(row[j].casefold(), last[j].casefold()) for j in words if _is_value(row[j])]
        named = all(cell in OUTCOMES and below in _BOOLEANS for cell, below in flags)
        return named and not (len(cells) == 1 and _NO_VALUE.fullmatch(cells[0]))
    if not row[0] and last[0] and row[1:] == [str(j) for j in range(len(row) - 1)]:
        return True  # pandas numbers the columns, and leaves the corner empty
    # Words and then a number, as in "Exported,2024".
    return cells[0][0].isalpha() and not _is_value(cells[0]) and len(cells) != len(data)


def _is_lost_packet(row: list[str], last: list[str]) -> bool:
    """A log's first row may hold only words such as "timeout". Over flags they are names."""
    worded = all(c.casefold() in OUTCOMES or _NO_VALUE.fullmatch(c) for c in row if c)
    return worded and not all(cell.casefold() in ("0", "1", *_BOOLEANS) for cell in last)


def _are_units(row: list[str], header: list[str]) -> bool:
    return len(row) == len(header) and all(header) and any(map(_UNIT.fullmatch, row))
