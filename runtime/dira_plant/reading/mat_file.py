"""One matrix from a MAT-file. scipy reads it, behind the guards that scipy lacks.

It unpacks without limit, sets aside whatever room a header asks for, and trusts each element's
type: one damaged byte can crash the process. So it is only ever given one checked numeric array.
The layout is that of MathWorks' "MAT-File Format".
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_plant.reading.fields import MAX_SIDE, check_size, choose, pick, shown
from dira_protocol import InputError

SAVE = "save('model.mat', 'A', 'B', '-v7')"
_MAX_UNPACKED = 20 * MAX_SIDE**2  # a full matrix, even one stored as sparse
_MAX_VARIABLES = 10_000  # of a file, or fields of a struct
_HEADER = 128  # bytes
# Types of data element, and classes of array.
_NUMBERS, _INT8, _INT32, _ARRAY, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}, 1, 5, 14, 15
_STRUCT, _OBJECT, _SPARSE, _NUMERIC, _OPAQUE, _COMPLEX_FLAG = 2, 3, 5, range(5, 16), 17, 0x800

_Element = tuple[int, memoryview]  # its type and its bytes


def refuse_other_formats(data: bytes) -> None:
    """MATLAB and Octave save several formats under the same name."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or b"HDF5 schema" in data[:116]:
        raise InputError(f"is a v7.3 (HDF5) file, which is not read; in MATLAB, run: {SAVE}")
    if data.startswith(b"Octave-1-"):
        raise InputError(f"is in Octave's binary format, which is not read; in Octave, run: {SAVE}")
    if data.startswith(b"\x1f\x8b"):
        raise InputError(f"is zipped, which is not read; unpack it or, in Octave, run: {SAVE}")


def read_mat(data: bytes, key: str | None) -> NDArray[Any]:
    """The variable "A" or the struct's field "plant.A". Damage raises whatever it runs into."""
    from scipy.io import matlab  # slow to import, and every emulator process loads a scenario

    refuse_other_formats(data)
    file: Any = io.BytesIO(data if (old := 0 in data[:4]) else _version_5(data, key))
    name = "A"
    if old:  # version 4, which is never packed and is read in plain Python
        shapes = {name: shape for name, shape, _ in matlab.whosmat(file)}
        check_size(shapes[name := pick(key, shapes)])
    value: Any = matlab.loadmat(file, variable_names=[name])[name]
    if hasattr(value, "check_format"):  # a sparse matrix's indices are trusted too
        value.check_format(full_check=True)
        if (np.diff(value.indptr) < 0).any():  # which that check skips if the last one is 0
            raise ValueError("columns out of order")
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _version_5(data: bytes, key: str | None) -> bytes:
    """A file of the wanted variable or field alone, unpacked, checked and named A."""
    order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
    wanted, *fields = [None] if key is None else key.split(".")
    name, body = _variable(memoryview(data)[_HEADER:], order, wanted)
    for field in fields:
        if not (members := _members(name, body, order)):
            raise InputError(f"{shown(name)} is not a single struct; in MATLAB, run: {SAVE}")
        field = choose(str(field), members, "field")
        name, body = f"{name}.{field}", members[field]
    if members := _members(name, body, order):
        example = shown(f"{name}.{next(iter(members))}")
        raise InputError(f"{shown(name)} is a struct; name a field, such as {example}")
    if not body:
        raise InputError(f"{shown(name)} is empty")
    flags, shape, _, *numbers = islice(_elements(body, order), 8)
    if (category := _flags(body, order) & 0xFF) not in _NUMERIC:
        raise InputError("must hold numbers, not text, cells or objects")
    # scipy reads as many elements as the class calls for, of whatever type.
    expected = (3 if category == _SPARSE else 1) + bool(_flags(body, order) & _COMPLEX_FLAG)
    sides = np.frombuffer(shape[1], order + "i4").tolist()
    if len(numbers) != expected or any(kind not in _NUMBERS for kind, _ in numbers):
        raise ValueError("not the elements of an array")
    if len(flags[1]) != 8 or not 2 <= len(sides) <= 32 or min(sides) < 0:
        raise ValueError("not the header of an array")
    check_size(sides)
    elements = [flags, (_INT32, shape[1]), (_INT8, memoryview(b"A")), *numbers]
    array = b"".join(_packed(kind, bytes(part), order) for kind, part in elements)
    return data[:_HEADER] + _packed(_ARRAY, array, order)


def _variable(file: memoryview, order: str, wanted: str | None) -> tuple[str, memoryview]:
    """Its name and its elements. Only the start of the other variables is unpacked."""
    variables = {}
    for kind, body in islice(_elements(file, order, padded=False), _MAX_VARIABLES):
        start = body
        if kind == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(body, 512))[8:]
        opaque = _flags(start, order) & 0xFF == _OPAQUE  # it has no shape before its name
        _, name = list(islice(_elements(start, order), 3))[1 if opaque else 2]
        variables[str(name, "latin-1")] = kind, body
    variables.pop("", None)  # the contents of its objects
    kind, body = variables[chosen := pick(wanted, variables)]
    if kind == _COMPRESSED:
        body = memoryview((stream := zlib.decompressobj()).decompress(body, _MAX_UNPACKED))[8:]
        if stream.unconsumed_tail:
            raise InputError(f"unpacks to over the limit of {_MAX_UNPACKED // 2**20} MiB")
    return chosen, body


def _members(name: str, body: memoryview, order: str) -> dict[str, memoryview]:
    """The fields of a single struct, and none for any other array."""
    category = _flags(body, order) & 0xFF if body else None
    if category in (_OBJECT, _OPAQUE):
        variable = name if name.isprintable() else "sys"
        raise InputError(
            f"{variable} is a MATLAB object, such as ss, which only MATLAB can read; "
            f"there, run: [A, B] = ssdata({variable}); {SAVE}"
        )
    if category != _STRUCT:
        return {}
    elements = (part for _, part in islice(_elements(body, order), _MAX_VARIABLES))
    _, shape, _, length, names, *values = elements
    if math.prod(np.frombuffer(shape, order + "i4")[:32].tolist()) != 1:
        return {}
    [width] = struct.unpack(order + "I", length)
    return {
        str(names[k * width : (k + 1) * width][:256], "latin-1").partition("\0")[0]: value
        for k, value in enumerate(values)
    }


def _flags(array: memoryview, order: str) -> int:
    return int(struct.unpack_from(order + "I", next(_elements(array, order))[1])[0])


def _elements(body: memoryview, order: str, padded: bool = True) -> Iterator[_Element]:
    at = 0
    while at + 8 <= len(body):
        kind, size = struct.unpack_from(order + "II", body, at)
        start, at = at + 8, at + 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
        yield kind, body[start : start + size]


def _packed(kind: int, body: bytes, order: str) -> bytes:
    return struct.pack(order + "II", kind, len(body)) + body + bytes(-len(body) % 8)
