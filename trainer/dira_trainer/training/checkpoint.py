"""A training run's state on disk, so that it resumes after Ctrl-C or a kill.

The file is a NumPy `.npz` archive of plain arrays, one of which holds JSON. Nothing is pickled.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_plant import Channel, Plant, Scenario
from dira_plant.plant import Variant
from dira_protocol.errors import InputError, too_new
from dira_protocol.files import StrPath, check_writable, read_bounded, write_atomically

FORMAT = 1
MAX_CHECKPOINT_BYTES = 2**31
_HEADER = "dira.checkpoint"

Arrays = dict[str, NDArray[Any]]


class Checkpoint:
    """The checkpoint of one run. With no path, nothing is loaded or saved.

    `identity` is all that the run's result depends on, as JSON values: the scenario's fingerprint,
    the method, the seed and the settings. A file of another identity, or one that is damaged,
    raises `InputError` and is not overwritten.
    """

    def __init__(self, path: StrPath | None, identity: Mapping[str, Any]) -> None:
        self.path = None if path is None else Path(path)
        self._identity = json.loads(json.dumps(dict(identity)))
        self._ours = False
        if self.path is not None:
            check_writable(self.path)

    def load(self) -> tuple[dict[str, Any], Arrays] | None:
        """What was last saved, or None if the run is new."""
        if self.path is None or not self.path.exists():
            return None
        mend = "delete it to start afresh, or choose another path"
        data = read_bounded(self.path, MAX_CHECKPOINT_BYTES)
        try:
            arrays = _unpack(data)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            newer = header["format"] > FORMAT
            difference = None if newer else _difference(dict(header["identity"]), self._identity)
            state = {} if newer else dict(header["state"])
        except (zipfile.BadZipFile, zlib.error, *_MALFORMED):
            raise InputError(f"{self.path}: not a checkpoint, or a damaged one; {mend}") from None
        if newer:
            raise too_new(self.path, "checkpoint", header["format"], FORMAT)
        if difference:
            raise InputError(f"{self.path}: belongs to another run ({difference}); {mend}")
        self._ours = True
        return state, arrays

    def save(self, state: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new."""
        if self.path is None:
            return
        if not self._ours:
            self.load()  # refuses another run's file
            self._ours = True
        header = json.dumps({"format": FORMAT, "identity": self._identity, "state": dict(state)})
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, array in {**arrays, _HEADER: np.frombuffer(header.encode(), "u1")}.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array, allow_pickle=False)
        write_atomically(self.path, buffer.getvalue())


def fingerprint(scenario: Scenario) -> str:
    """A digest of every value in a scenario, whatever file or format they came from."""
    digest = hashlib.sha256(repr(scenario.name).encode())
    parts: list[Plant | Channel] = [scenario.plant, *scenario.channels]
    for part in parts:
        for field in fields(part):
            value = getattr(part, field.name)
            # Fields that came later count only if set, so that older digests still hold.
            later = isinstance(part, Plant) or field.name == "carries"
            if not (later and _at_default(value, field.default)):
                digest.update(repr((field.name, _digestible(value))).encode())
    return digest.hexdigest()[:16]


def _at_default(value: object, default: object) -> bool:
    return not isinstance(value, np.ndarray) and value == default


def _digestible(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()
    if isinstance(value, Variant):
        return tuple(map(_digestible, vars(value).values()))
    return tuple(map(_digestible, value)) if isinstance(value, tuple) else value


# What zipfile, numpy and json raise between them on bytes that they did not write.
_MALFORMED = (EOFError, KeyError, MemoryError, OSError, RuntimeError, TypeError, ValueError)


def _unpack(data: bytes) -> Arrays:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_CHECKPOINT_BYTES:
            raise ValueError("too large once unpacked")
        # Each member is read whole, so its checksum is checked before numpy sees any of it.
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


def _difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    for key in sorted(theirs.keys() | ours.keys()):
        a, b = theirs.get(key), ours.get(key)
        if isinstance(a, dict) and isinstance(b, dict) and (inner := _difference(a, b)):
            return inner
        if a != b:
            return f"its {key} is {a!r}, not {b!r}"
    return None
