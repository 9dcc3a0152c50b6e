"""One array from a MATLAB or NumPy file. Its size is checked before it is unpacked."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dira_emulator.reading.fields import choose
from dira_protocol import InputError

MAX_SIDE = 1024  # rows or columns of any matrix
MAX_FILE_BYTES = 64 * 2**20
_MAX_UNPACKED = 20 * MAX_SIDE**2  # a full matrix, even one stored as sparse

_COMPRESSED, _OBJECT_CLASSES = 15, (3, 17)
_SAVE = "save('model.mat', 'A', 'B', '-v7')"


def check_size(shape: Sequence[int]) -> None:
    if max(shape, default=1) > MAX_SIDE or math.prod(shape) > MAX_SIDE**2:
        size = "×".join(map(str, shape))
        raise InputError(f"is {size}, over the limit of {MAX_SIDE} rows or columns")


def read_array(data: bytes, suffix: str, key: str | None) -> NDArray[Any]:
    """The array named `key` in a .mat or .npz file, or the only one there or in a .npy file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".mat":
                return _read_mat(data, key)
            if suffix == ".npy":
                return _read_npy(io.BytesIO(data))
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = {name.removesuffix(".npy"): name for name in archive.namelist()}
                with archive.open(members[_pick(key, members)]) as member:
                    return _read_npy(member)
    except InputError:
        raise
    except Exception:  # these readers' failures share no narrower base
        raise InputError(f"is damaged, or not a {suffix} file; save it again") from None


def _pick(key: str | None, names: Collection[str]) -> str:
    if key is not None:
        return choose(key, names, "variable")
    if len(names) != 1:
        listed = ", ".join(map(repr, list(names)[:20])) or "no variables"
        raise InputError(f"holds {listed}; name one after a colon")
    return next(iter(names))


def _read_npy(file: IO[bytes]) -> NDArray[Any]:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    check_size(shape)
    if dtype.kind not in "biufc":
        raise InputError(f"holds {dtype.name} values; save a plain array of numbers")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_mat(data: bytes, key: str | None) -> NDArray[Any]:
    import scipy.io  # slow to import, and every emulator process loads a scenario

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"is a v7.3 (HDF5) file, which is not read; in MATLAB, run: {_SAVE}")
    if data.startswith(b"# Created by Octave"):
        raise InputError(f"is in Octave's text format; in Octave, run: {_SAVE}")
    name, *fields = (None,) if key is None else key.split(".")
    file: Any = io.BytesIO(data)
    if data[126:128] in (b"IM", b"MI"):
        name, alone = _isolate(data, name)
        file = io.BytesIO(alone)
    else:  # version 4, which has neither compression nor objects
        name = _pick(name, [entry[0] for entry in scipy.io.whosmat(file)])
    value: Any = scipy.io.loadmat(file, variable_names=[name])[name]
    for field in fields:
        if not value.dtype.names or value.size != 1:
            raise InputError(f"{name} is not a single struct, so it has no field {field!r}")
        value = value.flat[0][choose(str(field), value.dtype.names, "field")]
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
        raise _is_object(str(key))
    if value.dtype.names:
        example = f"{key or name}.{value.dtype.names[0]}"
        raise InputError(f"{key or name} is a struct; name a field, such as {example!r}")
    check_size(value.shape)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _is_object(name: str) -> InputError:
    return InputError(
        f"{name} is a MATLAB object, such as ss, which only MATLAB can read; "
        f"there, run: [A, B] = ssdata({name}); {_SAVE}"
    )


def _isolate(data: bytes, key: str | None) -> tuple[str, bytes]:
    """A variable's name and an uncompressed file of it alone. scipy would unpack without limit."""
    order = "<" if data[126:128] == b"IM" else ">"
    matrices, objects = {}, []
    for kind, body in _elements(data[128:], order, padded=False):
        start = (
            zlib.decompressobj().decompress(body, 512)[8:] if kind == _COMPRESSED else body[:512]
        )
        parts = (part for _, part in _elements(start, order, padded=True))
        category = struct.unpack_from(order + "I", next(parts))[0] & 0xFF
        shape = b"" if category == _OBJECT_CLASSES[1] else next(parts)
        name = next(parts).decode("latin-1")
        if category in _OBJECT_CLASSES:
            objects.append(name)
        elif name:  # the objects' own data has none
            matrices[name] = kind, body, np.frombuffer(shape, order + "i4").tolist()
    if objects and str(key).casefold() not in map(str.casefold, matrices):
        raise _is_object(key if key in objects else objects[0])
    name = _pick(key, matrices)
    kind, body, sides = matrices[name]
    check_size(sides)
    if kind != _COMPRESSED:
        return name, data[:128] + struct.pack(order + "II", kind, len(body)) + body
    element = zlib.decompressobj().decompress(body, _MAX_UNPACKED + 1)
    if len(element) > _MAX_UNPACKED:
        raise InputError(f"{name} unpacks to over the limit of {_MAX_UNPACKED // 2**20} MiB")
    return name, data[:128] + element


def _elements(data: bytes, order: str, padded: bool) -> Iterator[tuple[int, bytes]]:
    """The type and the bytes of each data element of a version 5 MAT-file."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (-size % 8 if padded else 0)
