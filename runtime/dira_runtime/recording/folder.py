"""A recording on disk: numbered segments and the models that they ran, within a size limit."""

import os
import sys
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass
from io import BufferedWriter
from pathlib import Path

from dira_protocol import InputError, RunError
from dira_protocol.files import remove_abandoned_drafts, write_atomically
from dira_runtime.recording import format as fmt


@dataclass
class _Segment:
    number: int
    model: Path | None
    size: int


class RecordingFolder:
    """Adds to what the folder holds. It removes only its own oldest files, and only for room."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._path, self._max_bytes = path, max_bytes
        self._segments: deque[_Segment] = deque()
        self._models: dict[Path, int] = {}  # each one's size
        self._file: BufferedWriter | None = None
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file, but a recording is a folder; give another name")
        with ExitStack() as undo:
            try:
                path.mkdir(exist_ok=True)
                self._lock(undo)
                self._take_stock()
            except OSError as error:
                raise InputError(f"{path}: cannot record there: {error.strerror}") from None
            self._unlock = undo.pop_all()

    def begin_segment(self, model: bytes) -> None:
        self._end_segment()
        digest = fmt.digest_of(model)
        path = fmt.model_path(self._path, digest)
        number = self._segments[-1].number + 1 if self._segments else 0
        self._segments.append(_Segment(number, path, 0))
        if path not in self._models:
            self._make_room(len(model))
            write_atomically(path, model)
            self._models[path] = len(model)
        self._file = fmt.segment_path(self._path, number).open("xb")
        self.append(fmt.HEADER.pack(fmt.MAGIC, fmt.FORMAT, digest))

    def append(self, data: bytes) -> None:
        assert self._file is not None
        self._make_room(len(data))
        self._file.write(data)
        self._file.flush()
        self._segments[-1].size += len(data)

    def close(self) -> None:
        with self._unlock:
            self._end_segment()

    def _lock(self, undo: ExitStack) -> None:
        if not os.access(self._path, os.W_OK):
            raise InputError(f"{self._path}: no permission to write there")
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(self._path, os.O_RDONLY)
            undo.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                message = f"{self._path}: another server is recording there; give another folder"
                raise InputError(message) from None

    def _take_stock(self) -> None:
        remove_abandoned_drafts(self._path, r"model-[0-9a-f]{16}\.onnx")
        for number in fmt.segment_numbers(self._path):
            path = fmt.segment_path(self._path, number)
            with path.open("rb") as file:
                digest = fmt.model_of(path, file.read(fmt.HEADER.size))
            model = None if digest is None else fmt.model_path(self._path, digest)
            if model is not None and model.exists():
                self._models[model] = model.stat().st_size
            self._segments.append(_Segment(number, model, path.stat().st_size))
        self._used = sum(self._models.values()) + sum(s.size for s in self._segments)
        if self._used > self._max_bytes:
            raise InputError(
                f"{self._path}: already holds {self._used / 2**20:.3g} MiB, over the limit of "
                f"{self._max_bytes / 2**20:.3g} MiB; raise the limit, or give another folder"
            )

    def _make_room(self, size: int) -> None:
        self._used += size
        while self._used > self._max_bytes:
            if len(self._segments) == 1:
                raise RunError("its size limit is too small for this model; raise it")
            oldest = self._segments.popleft()
            fmt.segment_path(self._path, oldest.number).unlink(missing_ok=True)
            self._used -= oldest.size
            model = oldest.model
            if model in self._models and all(s.model != model for s in self._segments):
                model.unlink(missing_ok=True)
                self._used -= self._models.pop(model)

    def _end_segment(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with file:
                os.fsync(file.fileno())
