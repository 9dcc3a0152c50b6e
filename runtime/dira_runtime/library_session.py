"""A model's graph as compiled code: a shared library from `dira compile --library`."""

import ctypes
import json
import os
import re
import struct
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_protocol import InputError
from dira_protocol.errors import too_new
from dira_protocol.files import StrPath, read_bounded
from dira_protocol.model_file import CONTROL, MAX_MODEL_BYTES, PLAN, SHORT_CHECKSUM

FORMAT = 1
# A library holds this word and then its description, as one C string of JSON.
MARK = "DIRA-LIBRARY "
_AGAIN = "build it again with dira compile --library"


class SelfTestFailed(InputError):
    """The library is this model's, and computes something else."""


class LibrarySession:
    """Runs the graph in place, as `OnnxSession` does. Its `rows` have the graph's own types."""

    def __init__(self, path: StrPath, checksum: str) -> None:
        """Nothing in the file is run unless it says that it is of the model with this checksum."""
        data = read_bounded(path, MAX_MODEL_BYTES)
        described = _description(data, path)
        if described["checksum"] != checksum:
            theirs, ours = (each[:SHORT_CHECKSUM] for each in (described["checksum"], checksum))
            raise InputError(f"{path}: compiled from model {theirs}, not from {ours}; {_AGAIN}")
        try:
            code = _loaded(data, Path(path).resolve())
        except OSError as error:
            cause = str(error).rpartition(": ")[2]
            raise InputError(f"{path}: this machine cannot load it ({cause}); {_AGAIN}") from None
        if not code.dira_processor_fits():
            raise InputError(f"{path}: built for a newer processor than this one; {_AGAIN}")
        self.single: bool = described["precision"] == "single"
        self.input_limits = tuple(described["input_min"]), tuple(described["input_max"])
        self._struct = np.zeros(code.dira_memory_bytes(), np.uint8)  # the header's ctl_memory
        self._memory = {
            name: np.frombuffer(self._struct, dtype, length, offset)
            for name, dtype, length, offset in described["memory"]
        }
        self.rows: dict[str, NDArray[Any]] = {
            name: np.zeros(length, dtype) for name, dtype, length in described["rows"]
        }
        addresses = [each.ctypes.data for each in (self._struct, *self.rows.values())]
        self._addresses = (ctypes.c_void_p * len(addresses))(*addresses)
        self.run = partial(code.dira_run, ctypes.byref(self._addresses))
        if PLAN in self.rows:
            self.rows[CONTROL] = self.rows[PLAN][: len(described["input_min"])]
        if code.dira_self_test(self._addresses):
            raise SelfTestFailed(f"{path}: does not reproduce the model's examples here; {_AGAIN}")

    def forget(self) -> None:
        self._struct.fill(0)

    def memory(self) -> dict[str, NDArray[Any]]:
        """The buffers that the next step will read as its memory. They may be of narrower types."""
        return self._memory


def model_of(library: StrPath) -> str:
    """The checksum of the model that it was compiled from."""
    return str(_description(read_bounded(library, MAX_MODEL_BYTES), library)["checksum"])


def _description(data: bytes, path: StrPath) -> dict[str, Any]:
    found = re.search(MARK.encode() + rb"(\{[^\0]*\})\0", data)
    if not found:
        raise InputError(f"{path}: not a DIRA library; make one with dira compile --library")
    try:
        described: dict[str, Any] = json.loads(found[1])
        version, whole = int(described["format"]), len(data) >= _stated_size(data)
    except (ValueError, KeyError, struct.error):
        version, whole = FORMAT, False
    if version > FORMAT:
        raise too_new(path, "library", version, FORMAT)
    if not whole:  # the loader would crash on it
        raise InputError(f"{path}: damaged or cut short; copy it again")
    return described


def _stated_size(data: bytes) -> int:
    """Where an ELF file's table of sections ends, which linkers put last. 0 for other formats."""
    if not data.startswith(b"\x7fELF"):
        return 0
    fields = "40xQ10xHH" if data[4] == 2 else "32xI10xHH"
    start, size, count = struct.unpack_from("<>"[data[5] == 2] + fields, data)
    return int(start + size * count)


@cache
def _loaded(data: bytes, path: Path) -> ctypes.PyDLL:
    """On Linux, a copy of the very bytes that were checked.

    The loader would take a rebuilt file for the one that it already has, and copying over a loaded
    one would crash its process. A step is too short to be worth releasing the interpreter's lock.
    """
    if not (hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir()):
        return ctypes.PyDLL(str(path))
    copy = os.memfd_create("dira-library")  # stays open, so that no other library gets its name
    with open(copy, "wb", closefd=False) as file:
        file.write(data)
    return ctypes.PyDLL(f"/proc/self/fd/{copy}")
