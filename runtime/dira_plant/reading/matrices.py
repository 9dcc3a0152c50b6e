"""Matrices and vectors from numbers, MATLAB-style text or files, in the shapes that they need."""

import os
import re
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.array_files import MAX_FILE_BYTES, read_array
from dira_plant.reading.fields import at, check_size, float_of, shown
from dira_plant.reading.labels import Labels
from dira_plant.reading.mat_file import refuse_other_formats
from dira_plant.reading.matrix_text import OnLabels, read_matrix
from dira_plant.reading.octave_text import is_octave_text, read_octave_text
from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_protocol.files import read_bounded

_ARRAY_FILES, _TEXT_FILES = (".mat", ".npz", ".npy"), (".csv", ".tsv", ".txt", ".dat")
_FILE_NAME = re.compile(r"\.(?![de]\d+$)[a-z]\w+\s*(:.*)?$", re.I)  # and not 1.e5
# What printing to five digits can do to a weight whose diagonal is scaled to 1.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Matrices:
    """Reads a scenario's matrices. The files that it names are relative to `folder`."""

    folder: Path
    labels: Labels = field(default_factory=Labels)

    def array(self, value: object, width: int | None = None, infinite: bool = False) -> Floats:
        """A new array of floats, with at most two axes."""
        if isinstance(value, str | os.PathLike):
            value = self._from_text(str(value), width)
        array = _floats(value)
        if not array.size or array.ndim > 2:
            raise InputError(f"must be a number, a list or a matrix, but is {size_of(array)}")
        if (bad := np.isnan(array) if infinite else ~np.isfinite(array)).any():
            place = "".join(f"[{k}]" for k in np.argwhere(bad)[0]) if array.ndim else ""
            entry = f"entry {place} " if place else ""
            raise InputError(f"{entry}is {array[bad][0]}; give a finite number")
        return array

    def vector(self, value: object, size: int, each: str, infinite: bool = False) -> Floats:
        """From a row, a column, or one number for all."""
        if isinstance(value, dict):
            raise InputError(f"is a table; give one number, or a list with one for each {each}")
        return _spread(self.array(value, size, infinite), size, f"or {size}: one for each {each}")

    def weight(self, value: object, size: int, definite: bool = False) -> Floats:
        """A symmetric positive semidefinite matrix, from a number, a diagonal or a matrix."""
        if (array := self.array(value, size)).shape != (size, size):
            array = np.diag(_spread(array, size, f"a diagonal of {size} or a {size}×{size} matrix"))
        return _semidefinite(array, definite)

    def locate(self, reference: str) -> tuple[Path, str | None]:
        """The file and the key of "file:key", also as Windows would find it."""
        parts = re.fullmatch(r"(.+?\.\w+)\s*:(.*)", reference.strip())
        file, key = (parts[1], parts[2].strip()) if parts else (reference.strip(), "")
        if not file.isprintable() or len(file) > 1000:
            raise InputError(f"{shown(file)} is not a file name; write its folders with /")
        path = self.folder / file.replace("\\", "/")
        if not os.path.exists(path) and os.path.isdir(path.parent):  # noqa: PTH110, PTH112
            alike = [p for p in path.parent.iterdir() if p.name.casefold() == path.name.casefold()]
            path = alike[0] if len(alike) == 1 else path
        return path, key or None

    def _from_text(self, value: str, width: int | None) -> Any:
        if not _FILE_NAME.search(value.strip()[-1100:]):
            return read_matrix(text.plain(value))
        path, key = self.locate(value)
        if (suffix := path.suffix.lower()) not in _ARRAY_FILES + _TEXT_FILES:
            raise InputError(f"{path}: cannot read {suffix} files; use .mat, .npz, .npy or .csv")
        data = read_bounded(path, MAX_FILE_BYTES if suffix in _ARRAY_FILES else text.MAX_TEXT_BYTES)
        with at(path):
            on_labels = partial(self.labels.check, file=path.name)
            return _floats(_from_file(data, suffix, key, width, on_labels))


def _from_file(
    data: bytes, suffix: str, key: str | None, width: int | None, on_labels: OnLabels
) -> Any:
    source = None
    if suffix not in (".npz", ".npy"):
        refuse_other_formats(data)
        # `save -ascii` and Octave's `save` write text under any name. A MAT-file has zero bytes.
        if suffix != ".mat" or not (b"\0" in data or data.startswith(b"MATLAB")):
            source = text.plain(text.decode(data))
    if source is not None and is_octave_text(source):
        return read_octave_text(source, key)
    if key and (source is not None or suffix == ".npy"):
        form = "is text, which holds" if suffix == ".mat" else "holds"
        raise InputError(f"{form} one matrix; remove {shown(':' + key)}")
    return (
        read_array(data, suffix, key) if source is None else read_matrix(source, width, on_labels)
    )


def size_of(array: Floats) -> str:
    if array.ndim > 1:
        return "×".join(map(str, array.shape))
    return f"a list of {array.size}" if array.ndim else "one number"


def over_states(array: Floats, n: int, axis: int = 0) -> Floats:
    """As a matrix with a row for each state, or along axis 1 a column."""
    if array.ndim < 2 and (array.size == n or n == 1):
        return array.reshape((-1, n) if axis else (n, -1))
    if array.ndim < 2 or array.shape[axis] != n:
        mend = f"give one {'column' if axis else 'row'} for each state"
        mend = "transpose it" if n in array.shape else mend
        raise InputError(f"is {size_of(array)}, but A is {n}×{n}; {mend}")
    return array


def _spread(array: Floats, size: int, or_else: str) -> Floats:
    if array.size not in (1, size) or array.size != max(array.shape, default=1):
        raise InputError(f"is {size_of(array)}; give one number, {or_else}")
    return np.broadcast_to(array.ravel(), size).copy()


def _floats(value: Any) -> Floats:
    if hasattr(value, "toarray"):  # scipy.sparse
        check_size(value.shape)
        value = value.toarray()
    if isinstance(value, list | tuple):
        rows = [row for row in value if isinstance(row, list | tuple | np.ndarray)]
        check_size(
            [len(value)] + [np.size(row) if hasattr(row, "size") else len(row) for row in rows[:1]]
        )
        if rows and len(rows) < len(value):
            raise InputError("mixes numbers and lists; put each row in brackets")
        if not rows:
            return np.array([_entry(entry) for entry in value])
        if any(isinstance(entry, list | tuple) for row in rows for entry in row):
            raise InputError("has lists inside its rows; a matrix is a list of rows of numbers")
        arrays = [_floats(row) for row in rows]
        for k, row in enumerate(arrays):
            if row.shape != arrays[0].shape:
                raise InputError(f"row {k} has {row.size} entries, but row 0 has {arrays[0].size}")
        return np.array(arrays)
    if not hasattr(value, "__array__"):
        return np.array(_entry(value))
    array = np.asarray(value)
    check_size(array.shape)
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError("is complex; give a real realisation of the plant")
    if array.dtype.kind not in "biufc":
        raise InputError("must hold numbers, not text, cells or objects")
    return np.array(array.real, dtype=np.float64, order="C")


def _entry(value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        return float_of(value)
    raise InputError(f"{shown(value)} is not a number")


def _semidefinite(matrix: Floats, definite: bool) -> Floats:
    """Judged with its diagonal scaled to 1, so that units do not matter. Rounding is mended."""
    kind = "positive definite" if definite else "positive semidefinite"
    diagonal = np.diag(matrix)
    # A zero on the diagonal has no scale of its own: only the whole matrix can call its row noise.
    dust = 1e-14 * np.abs(matrix).max()
    empty = diagonal <= 0
    for k in np.flatnonzero(empty):
        if definite or max(np.abs(matrix[k]).max(), np.abs(matrix[:, k]).max()) > dust:
            beside = " in a row that is not all zero" if diagonal[k] == 0 and not definite else ""
            raise InputError(f"must be {kind}, but entry [{k}][{k}] is {diagonal[k]:g}{beside}")
    matrix = np.where(empty[:, None] | empty, 0.0, matrix)
    if np.count_nonzero(matrix) == np.count_nonzero(~empty):
        return matrix
    root = np.sqrt(np.where(empty, 1.0, diagonal))
    scale = np.outer(root, root)
    skew = np.abs(matrix - matrix.T) / scale
    if skew.max() > _ROUNDING:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"must be symmetric, but entry [{i}][{j}] is {matrix[i, j]:g} "
            f"and [{j}][{i}] is {matrix[j, i]:g}"
        )
    matrix = matrix / 2 + matrix.T / 2
    values, vectors = np.linalg.eigh(matrix / scale)
    if values[0] < (1e-12 if definite else -_ROUNDING * len(matrix) ** 0.5):
        raise InputError(
            f"must be {kind}, but with its diagonal scaled to 1 it has the eigenvalue "
            f"{values[0]:.3g}; reduce the entries off the diagonal"
        )
    if values[0] >= 0:
        return matrix
    mended: Floats = np.where(
        empty[:, None] | empty, 0.0, (vectors * values.clip(0)) @ vectors.T * scale
    )
    return mended / 2 + mended.T / 2
