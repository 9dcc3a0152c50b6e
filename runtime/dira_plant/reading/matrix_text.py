"""A matrix as text: typed in MATLAB's or NumPy's notation, pasted from a display, or a table."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.cells import numbers, to_number
from dira_plant.reading.fields import MAX_SIDE, check_size, shown
from dira_plant.reading.table import Table, counts_rows, parse_table
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+\b)")
_ASSIGNMENT = re.compile(r"\A\s*[A-Za-z_][\w.]* *=")
_LITERAL = re.compile(r"\s*((np\.|numpy\.)?(array|matrix)\()?\[[\s\[]*[-+.\d]")
_NUMPY_CALL = re.compile(r"(?:np\.|numpy\.)?(?:array|matrix)\((.*\])(?:,\s*dtype=[\w.]+)?\)", re.S)
# MATLAB's and Octave's lines for a factor that all the entries of a display share.
_SCALE = re.compile(r"(1\.0+e[+-]\d+) ?\*|Common scale factor is (\S+)")
_BLOCK = re.compile(r"Columns? \d+( (through|and|to) \d+)?:?")
_MAYBE_SCALE = re.compile(
    r"\b(scale|factor|multipl|divide|times\b|units of)\D{0,30}\d|\d ?[*×]$"
    r"|(^|[\s(\[])[x×*] ?1(e[+-]?\d|0\^|0{2})|\b10\^|MatrixMarket.{0,20}coordinate",
    re.I,
)
_INDEX = re.compile(r"index|idx|row|row[._ ]?names?|unnamed: 0|level_0", re.I)
_FACTOR = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?) *\.?\* *(?=\[)")  # as in 1e-3 * [1 2]

# It is told the names of a table's "rows" and of its "columns", where it has any.
OnLabels = Callable[[str, Sequence[str]], None]


@np.errstate(over="ignore", invalid="ignore")
def read_matrix(source: str, width: int | None = None, on_labels: OnLabels | None = None) -> Floats:
    """The expected `width` settles what a table leaves open. Typed text has no `on_labels`."""
    text.check_length(source)
    source = _FORTRAN_EXPONENT.sub("e", source)
    uncommented = _ASSIGNMENT.sub("", re.sub(r"(?m)^[ \t]*(#( .*)?|%.*)$", "", source))
    if _LITERAL.match(uncommented):
        return _literal(uncommented)
    if factor := _FACTOR.match(uncommented):
        return _number(factor[1]) * _literal(uncommented[factor.end() :])
    scale, blocks = _display(source)
    parts = [
        _table(block, width, on_labels) if on_labels else _literal(_ASSIGNMENT.sub("", block))
        for block in blocks
    ]
    if len({len(part) for part in parts}) > 1:
        raise InputError("its blocks of columns differ in height; paste the whole display")
    check_size((len(parts[0]), sum(part.shape[-1] for part in parts)))
    return scale * np.hstack(parts)


def _display(source: str) -> tuple[float, list[str]]:
    """A display's common factor and its blocks of columns. Other text is one block, times 1."""
    scale, blocks, started = None, [list[str]()], False
    for k, line in enumerate(source.split("\n"), 1):
        bare = line.strip()
        if (factor := _SCALE.fullmatch(bare)) and scale is None and not started:
            if (scale := to_number(factor[1] or factor[2])) is None:
                raise InputError(f"line {k}: {shown(bare)} does not end in a number")
            line = ""
        elif _BLOCK.fullmatch(bare):
            if started and len(blocks) <= MAX_SIDE:
                blocks.append([])
            line = ""
        elif _MAYBE_SCALE.search(bare[:200]) and not _is_header(bare):
            raise InputError(
                f"line {k}: {shown(bare)} may change what the numbers mean; "
                "write out the matrix's own entries, and remove that line"
            )
        started = started or bool(re.match(r"[-+]?\.?\d", line.lstrip()))
        blocks[-1].append(line)
    return 1.0 if scale is None else scale, ["\n".join(block) for block in blocks]


def _is_header(line: str) -> bool:
    """Names such as "factor1,factor2" scale nothing."""
    return bool(re.fullmatch(r"[A-Za-z]\w*([,;\t ]+[A-Za-z]\w*)*", line[:200])) and not re.search(
        r"\bx1[0e]", line
    )


def _literal(value: str) -> Floats:
    """Such as "[1 0.1; 0 1]" or "[[1, 0.1], [0, 1]]"."""
    if re.search(r"\d ?%\s*[\],;]|\d ?%\s*$", value):  # it would pass for a MATLAB comment
        raise InputError("write a share, such as 0.1, and not a percentage")
    if re.search(r"\.\.\.,? +[-+\d].{0,200}\]", value) and "[[" in value:
        raise InputError('leaves out entries, as "..."; save the whole matrix to a file')
    body = re.sub(r"\.\.\..*", "\0", re.sub(r"%.*", "", value))
    body = re.sub("\0\n?", " ", body).strip().rstrip("; ")
    body = call[1] if (call := _NUMPY_CALL.fullmatch(body)) else body
    transposed = body.endswith("]'")
    body = body.removesuffix("'")
    if body.count("[") != body.count("]"):
        raise InputError(f"the brackets of {shown(value)} do not match")
    lines = re.split(r"\][\s,;]*\[", body)
    if len(lines) == 1 or not re.match(r"\[\s*\[", body):
        lines = re.split(r"[;\n]", body)
    # Otherwise each row has its own brackets, and NumPy may have wrapped it over several lines.
    rows: list[list[float]] = []
    for j, line in enumerate(lines):
        if re.search(r"\d,\d", line) and re.search(r"\d\s+[-+\d]", line):
            raise InputError(f"{shown(line.strip())} may have decimal commas; use decimal points")
        line = line.lstrip("[ \t\n") if j == 0 else line
        line = line.rstrip("], \t\n") if j == len(lines) - 1 else line
        if words := line.replace(",", " ").split():
            check_size((len(rows) + 1, len(words)))
            rows.append([_number(word) for word in words])
            if len(words) != len(rows[0]):
                raise InputError(
                    f"row {len(rows) - 1} has {len(words)} entries, but row 0 has {len(rows[0])}"
                )
    return np.array(rows).T if transposed else np.array(rows)


def _number(word: str) -> float:
    if (value := to_number(word)) is None:
        raise InputError(
            f'{shown(word)} is not a number; write plain numbers, as in "[1 0.1; 0 1]", '
            'or name a file, as in "model.mat:A"'
        )
    return value


def _table(source: str, width: int | None, on_labels: OnLabels) -> Floats:
    table = parse_table(source, width)
    labels = _row_labels(table, width)
    if not (columns := [column for j, column in enumerate(table.columns) if j not in labels]):
        raise InputError("has only row numbers; add the matrix's own columns")
    check_size(shape := (len(table.lines), len(columns)))
    for j in labels:
        on_labels("rows", table.columns[j])
    if table.header:
        on_labels("columns", [name for j, name in enumerate(table.header) if j not in labels])
    cells = [cell for row in zip(*columns, strict=True) for cell in row]
    values = numbers(cells, table.separator)
    for k in np.flatnonzero(np.isnan(values)).tolist():
        fault = f"{shown(cells[k])} is not a number" if cells[k] else "a cell is empty or missing"
        line = table.lines[k // len(columns)]
        raise InputError(f"line {line}: {fault}; fill the table with plain numbers")
    return values.reshape(shape)


def _row_labels(table: Table, width: int | None) -> set[int]:
    """The columns that name or number the rows. Taken as data, they would be inputs."""
    header, first, columns = table.header or [], table.columns[0], len(table.columns)
    named = {j for j, name in enumerate(header) if _INDEX.fullmatch(name)}
    if len(header) > 1 and not header[0] and all(header[1:]):
        named.add(0)  # pandas and R leave the corner empty
    if named or columns == 1:
        return named
    if all(cell[:1].isalpha() and to_number(cell) is None for cell in first):
        return {0}
    # A width of 2 is also how a square matrix is asked for.
    needed = width == columns or (width == 2 and len(first) == columns)
    series = len({re.sub(r"\d+", "0", name) for name in header[:2]}) == 1  # u1 beside u2
    # Two entries count up by chance, unless they are also written unlike the others.
    whole = [cell.lstrip("+-").isdigit() for column in table.columns[1:] for cell in column]
    by_chance = len(first) == 1 or (len(first) == 2 and (all if header else any)(whole))
    if counts_rows(first) and not (needed or series or by_chance):
        raise InputError(
            f"its first column, {', '.join(first[:3])}{'...' * (len(first) > 3)}, may number the "
            f'rows; if so remove it or head it "index", and if not write {first[0]} as {first[0]}.0'
        )
    return set()
