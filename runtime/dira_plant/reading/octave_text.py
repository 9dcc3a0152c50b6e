"""Octave's own text format, which `save` writes unless it is told otherwise."""

import math
import re

import numpy as np

from dira_plant.reading.cells import to_number
from dira_plant.reading.fields import check_size, pick, shown
from dira_plant.reading.mat_file import SAVE
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.M)
_SIZE = re.compile(r"^[#%] (\w+): *(\d{1,18}) *$", re.M | re.A)
_REAL = re.compile(r"(float |u?int\d+ )?(scalar|(sparse |diagonal )?(bool )?matrix)|bool")
_NESTING = re.compile("struct|cell|class|object|function")


def is_octave_text(source: str) -> bool:
    return source.startswith("# Created by Octave") or bool(_VARIABLE.search(source))


def read_octave_text(source: str, key: str | None) -> Floats:
    """The variable named `key`, or the only one."""
    parts = _VARIABLE.split(source)[1:]
    names, kinds, bodies = parts[::3], [kind.strip() for kind in parts[1::3]], parts[2::3]
    # The members of a struct are written just as variables are, with nothing to mark its end.
    nested = next((k for k, kind in enumerate(kinds) if _NESTING.search(kind)), len(kinds))
    variables = {name.strip(): k for k, name in enumerate(names[:nested])}
    if not variables or (nested < len(kinds) and key not in variables):
        raise InputError(
            f"is in Octave's text format, and holds more than matrices; in Octave, run: {SAVE}"
        )
    k = variables[name := pick(key, variables)]
    if not _REAL.fullmatch(kinds[k]):
        raise InputError(
            f"{shown(name)} is an Octave {shown(kinds[k])}; save it as a real, full matrix"
        )
    sizes = {word: int(size) for word, size in _SIZE.findall(bodies[k])}
    words = re.sub(r"(?m)^[#%].*", "", bodies[k]).split()
    if bad := next((word for word in words if to_number(word) is None), None):
        raise InputError(f"{shown(name)}: {shown(bad)} is not a number")
    try:
        return _matrix(kinds[k], sizes, np.array(words, dtype=float))
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{shown(name)} does not have the size that its header gives") from None


def _matrix(kind: str, sizes: dict[str, int], entries: Floats) -> Floats:
    if "matrix" not in kind:
        return entries.reshape(1, 1)
    if "ndims" in sizes:  # its shape comes first, and then the entries, column by column
        dimensions = [int(side) for side in entries[: min(sizes["ndims"], 32)]]
        check_size(dimensions)
        if math.prod(dimensions) != len(entries) - len(dimensions):
            raise ValueError("not as many entries as the shape has")
        return entries[len(dimensions) :].reshape(dimensions, order="F")
    check_size(shape := (sizes["rows"], sizes["columns"]))
    matrix = np.zeros(shape)
    if "diagonal" in kind:
        matrix[np.diag_indices(min(shape))] = entries.reshape(min(shape))
    elif "sparse" in kind:  # a row, a column and a value for each entry, counted from 1
        rows, columns, values = entries.reshape(sizes["nnz"], 3).T
        for places, side in zip((rows, columns), shape, strict=True):
            if not np.isin(places, np.arange(1, side + 1)).all():
                raise ValueError("an entry outside the matrix")
        matrix[rows.astype(int) - 1, columns.astype(int) - 1] = values
    else:
        matrix[:] = entries.reshape(shape)
    return matrix
