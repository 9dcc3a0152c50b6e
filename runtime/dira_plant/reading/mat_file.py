"""One matrix from a MAT-file. scipy reads it, behind the two guards that scipy lacks.

It unpacks without limit, and it trusts each element's type: one damaged byte can crash the process.
The layout is that of MathWorks' "MAT-File Format".
"""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_plant.reading.fields import MAX_SIDE, check_size, choose, pick, shown
from dira_protocol import InputError

_MAX_UNPACKED = 20 * MAX_SIDE**2  # a full matrix, even one stored as sparse
_MAX_VARIABLES = 10_000
_SAVE = "save('model.mat', 'A', 'B', '-v7')"
_HEADER = 128  # bytes
# Types of data element, and classes of array.
_PLAIN, _ARRAY, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_CONTAINERS, _SPARSE, _OPAQUE, _COMPLEX_FLAG = {1, 2, 3, 16, 17}, 5, 17, 0x800


def read_mat(data: bytes, key: str | None) -> NDArray[Any]:
    """The variable "A" or the struct's field "plant.A". Damage raises whatever it runs into."""
    from scipy.io import matlab  # slow to import, and every emulator process loads a scenario

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or b"HDF5 schema" in data[:116]:
        raise InputError(f"is a v7.3 (HDF5) file, which is not read; in MATLAB, run: {_SAVE}")
    if data.startswith(b"# Created by Octave"):
        raise InputError(f"is in Octave's text format; in Octave, run: {_SAVE}")
    wanted, *fields = [None] if key is None else key.split(".")
    if 0 not in data[:4]:  # version 4 has neither danger
        data = _guarded(data, wanted)
    file: Any = io.BytesIO(data)
    variables: dict[str, Any] = matlab.loadmat(file)
    value = variables[name := pick(wanted, [key for key in variables if key[:2] != "__"])]
    while True:
        if isinstance(value, matlab.MatlabObject | matlab.MatlabOpaque):
            raise _object_refused(name)
        members = value.dtype.names
        if not fields:
            break
        if not members or value.size != 1:
            raise InputError(f"{shown(name)} is not a single struct; in MATLAB, run: {_SAVE}")
        field = choose(str(fields.pop(0)), members, "field")
        value, name = value.flat[0][field], f"{name}.{field}"
    if members:
        example = shown(f"{name}.{members[0]}")
        raise InputError(f"{shown(name)} is a struct; name a field, such as {example}")
    check_size(value.shape)
    if hasattr(value, "check_format"):  # a sparse matrix's indices are trusted too
        value.check_format(full_check=True)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _object_refused(name: str) -> InputError:
    variable = name if name.isprintable() else "sys"
    return InputError(
        f"{variable} is a MATLAB object, such as ss, which only MATLAB can read; "
        f"there, run: [A, B] = ssdata({variable}); {_SAVE}"
    )


def _guarded(data: bytes, wanted: str | None) -> bytes:
    """A file of the wanted variable alone, unpacked and with its elements checked."""
    order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
    variables = {}
    for kind, body in islice(_elements(data[_HEADER:], order, padded=False), _MAX_VARIABLES):
        start = zlib.decompressobj().decompress(body, 512)[8:] if kind == _COMPRESSED else body
        flags, *others = (part for _, part in islice(_elements(start, order), 3))
        opaque = struct.unpack_from(order + "I", flags)[0] & 0xFF == _OPAQUE  # it has no shape
        variables[others[not opaque].decode("latin-1")] = kind, body, opaque
    variables.pop("", None)  # the contents of its objects
    kind, body, opaque = variables[name := pick(wanted, variables)]
    if opaque:
        raise _object_refused(name)
    if kind == _COMPRESSED:
        body = (stream := zlib.decompressobj()).decompress(body, _MAX_UNPACKED)[8:]
        if stream.unconsumed_tail:
            raise InputError(f"unpacks to over the limit of {_MAX_UNPACKED // 2**20} MiB")
    _check_array(body, order)
    return data[:_HEADER] + struct.pack(order + "II", _ARRAY, len(body)) + body


def _check_array(body: bytes, order: str) -> None:
    """scipy reads as many elements as an array's class and shape call for, of whatever type."""
    if not (parts := list(_elements(body, order))):
        return  # an empty field
    flags, arrays = (
        struct.unpack(order + "II", parts[0][1])[0],
        [p for k, p in parts if k == _ARRAY],
    )
    category, plain = flags & 0xFF, sum(kind in _PLAIN for kind, _ in parts)
    numbers = (6 if category == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
    if plain + len(arrays) < len(parts) or (
        category not in _CONTAINERS and (arrays or plain != numbers)
    ):
        raise ValueError("not the elements of an array")
    if category != _OPAQUE:
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        if np.prod(shape, dtype=float) > len(body):  # room for it would be set aside unread
            check_size(shape)
    for array in arrays:
        _check_array(array, order)


def _elements(body: bytes, order: str, padded: bool = True) -> Iterator[tuple[int, bytes]]:
    """The type and the bytes of each."""
    at = 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(order + "II", body, at)
        start, at = at + 8, at + 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
        yield kind, body[start : start + size]
