"""The operating state on disk. A thread writes it, so control never waits for the disk."""

import json
import logging
import os
import threading
import time
from pathlib import Path

from dira_protocol import InputError
from dira_protocol.errors import too_new
from dira_protocol.files import read_bounded, write_atomically
from dira_protocol.wire.messages import Malformed, typed, unpack_json
from dira_runtime.server.models.model_files import PATIENCE_SECONDS
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.operating_state import OperatingState
from dira_runtime.server.restart.inputs_file import InputsFile, path_beside

FORMAT = 2  # format 1 has no manual mode and no swap
# Between writes of a reference that the plant keeps moving, which would wear out a flash card, and
# between attempts on a disk that fails.
_PAUSE_SECONDS = 5.0
_CLOSE_SECONDS = 5.0
_MAX_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


class StateFile:
    def __init__(self, path: Path, models: ModelStore) -> None:
        """Reads what the last server left, and puts its models back in service.

        `InputError` if what operators set cannot be honoured in full.
        """
        self.path = path
        self.inputs = InputsFile(path_beside(path), models.current.layout)
        self.restored = OperatingState.initial(models.current.layout)
        if os.path.exists(path):  # noqa: PTH110  (this one takes a locked folder for an empty one)
            self.restored = _restore(read_bounded(path, _MAX_BYTES), str(path), models)
            if kept := {k: v for k, v in self.restored.to_fields().items() if v}:
                log.info("going on from %s: %.1000r", path, kept)
        else:
            models.restore(None)
        self._wanted = self._written = self.restored
        # Urgent changes are numbered: the last one, the last that was tried, and the last on disk.
        self.change = self._tried = self._stored = 0
        self._failure: str | None = None  # of the last write
        self._writing_since: float | None = None
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._write_changes, name="state", daemon=True)
        self._thread.start()

    @property
    def saved(self) -> bool:
        return self._stored == self.change

    @property
    def error(self) -> str | None:
        return f"{self.path}: the disk does not answer" if self._hangs else self._failure

    def settled(self, change: int) -> bool:
        """Whether this change is on disk, or else `error` says why not."""
        return self._tried >= change or self._hangs

    @property
    def _hangs(self) -> bool:
        since = self._writing_since
        return since is not None and time.monotonic() - since > PATIENCE_SECONDS

    def keep(self, state: OperatingState, at_once: bool = True) -> None:
        self._wanted = state
        if at_once:
            self.change += 1
            self._wake.set()

    def close(self) -> None:
        """Write the last change, unless the disk hangs."""
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSE_SECONDS)
        self.inputs.close()

    def _write_changes(self) -> None:
        last = False
        while not last:
            self._wake.wait(_PAUSE_SECONDS)
            self._wake.clear()
            last = self._closing
            change = self.change  # read first, so that the state is at least as new
            if not self.saved or self._written is not self._wanted:
                self._writing_since = time.monotonic()
                self._write(self._wanted, change)
                self._writing_since, self._tried = None, change

    def _write(self, state: OperatingState, change: int) -> None:
        text = json.dumps({"format": FORMAT} | state.to_fields(), indent=2)
        try:
            write_atomically(self.path, f"{text}\n".encode())
        except OSError as error:
            if self._failure is None:
                log.warning("a restart would forget the last change: %s", error)
            self._failure = f"{self.path}: {error.strerror}"
        else:
            self._written, self._stored, self._failure = state, change, None


def _restore(data: bytes, source: str, models: ModelStore) -> OperatingState:
    try:
        fields = unpack_json(data)
        if (version := typed(fields["format"], int)) <= FORMAT:
            state = OperatingState.from_fields(fields, models.current.layout)
            models.restore(state.swap)
            models.current.controller.check_setpoint(state.setpoint)
            return state
    except (Malformed, KeyError):
        cause = "damaged, or not a state file"
    except InputError as error:
        cause = f"does not fit the model: {error}"
    else:
        raise too_new(source, "state file", version, FORMAT)
    raise InputError(f"{source}: {cause}; mend it, or remove it to start afresh")
