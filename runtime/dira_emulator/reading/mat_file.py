"""One matrix from a MAT-file, by MathWorks' "MAT-File Format".

scipy's reader of versions 5 to 7 unpacks without limit, and one damaged byte can crash the process.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_emulator.reading.fields import MAX_SIDE, check_size, choose, pick, shown
from dira_protocol import InputError

_MAX_UNPACKED = 20 * MAX_SIDE**2  # a full matrix, even one stored as sparse
_MAX_VARIABLES = 10_000
_SAVE = "save('model.mat', 'A', 'B', '-v7')"

# Types of data element, and classes of array.
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_COMPRESSED = 15
_STRUCT, _OBJECT, _SPARSE, _OPAQUE, _NUMERIC = 2, 3, 5, 17, range(6, 16)
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


@dataclass(frozen=True)
class _Element:
    kind: int
    body: bytes
    order: str  # of the bytes

    def numbers(self) -> NDArray[Any]:
        return np.frombuffer(self.body, self.order + _NUMBERS[self.kind])

    def parts(self, padded: bool = True) -> Iterator["_Element"]:
        at = 0
        while at + 8 <= len(self.body):
            kind, size = struct.unpack_from(self.order + "II", self.body, at)
            start, at = at + 8, at + 8 + size + (-size % 8 if padded else 0)
            if kind >> 16:  # up to four bytes share their tag's eight
                kind, size, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
            yield _Element(kind, self.body[start : start + size], self.order)

    def unpacked(self, limit: int) -> "_Element":
        """Cut short at `limit` bytes, if it was compressed."""
        if self.kind != _COMPRESSED:
            return self
        stream = zlib.decompressobj()
        body = stream.decompress(self.body, limit)
        if len(body) < limit and not stream.eof:
            raise ValueError("cut short")
        return _Element(0, body[8:], self.order)


class _Array:
    """An array's header, and the elements that follow it."""

    def __init__(self, element: _Element) -> None:
        self.rest = element.parts()
        self.flags = int(next(self.rest).numbers()[0])
        self.category = self.flags & 0xFF
        self.shape = [] if self.category == _OPAQUE else next(self.rest).numbers().tolist()
        self.name = next(self.rest).body.decode("latin-1")


def read_mat(data: bytes, key: str | None) -> NDArray[Any]:
    """The variable "A" or the struct's field "plant.A". Damage raises whatever it runs into."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or b"HDF5 schema" in data[:116]:
        raise InputError(f"is a v7.3 (HDF5) file, which is not read; in MATLAB, run: {_SAVE}")
    if data.startswith(b"# Created by Octave"):
        raise InputError(f"is in Octave's text format; in Octave, run: {_SAVE}")
    if 0 in data[:4]:
        return _read_version_4(data, key)
    file = _Element(0, data[128:], {b"IM": "<", b"MI": ">"}[data[126:128]])
    elements = islice(file.parts(padded=False), _MAX_VARIABLES)
    variables = {_Array(element.unpacked(512)).name: element for element in elements}
    variables.pop("", None)  # the contents of its objects
    wanted, *fields = [None] if key is None else key.split(".")
    name = pick(wanted, variables)
    check_size(_Array(variables[name].unpacked(512)).shape)
    element = variables[name].unpacked(_MAX_UNPACKED + 9)
    if len(element.body) > _MAX_UNPACKED:
        raise InputError(f"unpacks to over the limit of {_MAX_UNPACKED // 2**20} MiB")
    array = _Array(element)
    for field in map(str, fields):
        members = _members(array, name)
        field = choose(field, members, "field")
        array, name = _Array(members[field]), f"{name}.{field}"
    return _matrix(array, name)


def _members(array: _Array, name: str) -> dict[str, _Element]:
    _refuse_object(array, name)
    if array.category != _STRUCT or set(array.shape) != {1}:
        raise InputError(f"{shown(name)} is not a single struct; in MATLAB, run: {_SAVE}")
    length, names = int(next(array.rest).numbers()[0]), next(array.rest).body.decode("latin-1")
    fields = (names[k : k + length].partition("\0")[0] for k in range(0, len(names), length))
    return dict(islice(zip(fields, array.rest, strict=True), _MAX_VARIABLES))


def _refuse_object(array: _Array, name: str) -> None:
    if array.category in (_OBJECT, _OPAQUE):
        variable = name if name.isprintable() else "sys"
        raise InputError(
            f"{variable} is a MATLAB object, such as ss, which only MATLAB can read; "
            f"there, run: [A, B] = ssdata({variable}); {_SAVE}"
        )


def _matrix(array: _Array, name: str) -> NDArray[Any]:
    _refuse_object(array, name)
    if array.category == _STRUCT:
        example = f"{name}.{next(iter(_members(array, name)), 'A')}"
        raise InputError(f"{shown(name)} is a struct; name a field, such as {shown(example)}")
    if array.category != _SPARSE and array.category not in _NUMERIC:
        raise InputError(f"{shown(name)} must hold numbers, not text or cells")
    check_size(array.shape)
    if array.category == _SPARSE and array.flags & _LOGICAL_FLAG:  # MATLAB mislabels the values
        parts = [part.numbers() for part in islice(array.rest, 2)]
        parts.append(np.ones(len(parts[0])))
    else:
        parts = [part.numbers() for part in islice(array.rest, 4)]
    if array.flags & _COMPLEX_FLAG:
        parts[-2:] = [parts[-2] + 1j * parts[-1]]
    if array.category != _SPARSE:
        return parts[0].reshape(array.shape, order="F")
    rows, starts, values = parts
    columns = np.searchsorted(starts, np.arange(min(starts[-1], len(rows))), side="right") - 1
    dense = np.zeros(array.shape, values.dtype)
    dense[rows[: starts[-1]], columns] = values[: starts[-1]]
    return dense


def _read_version_4(data: bytes, key: str | None) -> NDArray[Any]:
    import scipy.io  # slow to import, and every emulator process loads a scenario

    file: Any = io.BytesIO(data)
    name = pick(key, [entry[0] for entry in scipy.io.whosmat(file)])
    value: Any = scipy.io.loadmat(file, variable_names=[name])[name]
    check_size(value.shape)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)
