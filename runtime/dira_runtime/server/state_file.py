"""The operating state on disk. A thread writes it, so control never waits for the disk."""

import json
import logging
import threading
from pathlib import Path

from dira_protocol import InputError
from dira_protocol.errors import too_new
from dira_protocol.files import check_writable, read_bounded, write_atomically
from dira_protocol.wire.messages import Malformed, typed, unpack_json
from dira_runtime.controller import Controller
from dira_runtime.server.operating_state import OperatingState

FORMAT = 1
# Between writes of a reference that the plant keeps moving, which would wear out a flash card, and
# between attempts on a disk that fails.
_PAUSE_SECONDS = 5.0
_CLOSE_SECONDS = 5.0
_MAX_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


class StateFile:
    def __init__(self, path: Path, controller: Controller) -> None:
        """Reads what the last server left. `InputError` if that cannot be honoured in full."""
        check_writable(path)
        self.path = path
        self.error: str | None = None  # why the last write failed
        self.restored = OperatingState.initial(controller.info.layout)
        if path.exists():
            self.restored = parse(read_bounded(path, _MAX_BYTES), str(path), controller)
            if kept := {k: v for k, v in self.restored.to_fields().items() if v}:
                log.info("going on from %s: %.1000r", path, kept)
        self._wanted = self._written = self.restored
        self._wake, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._write_changes, name="state", daemon=True)
        self._thread.start()

    @property
    def saved(self) -> bool:
        return self._written is self._wanted

    def keep(self, state: OperatingState, at_once: bool = True) -> None:
        self._wanted = state
        if at_once:
            self._wake.set()

    def close(self) -> None:
        """Write the last change, unless the disk hangs."""
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSE_SECONDS)

    def _write_changes(self) -> None:
        last = False
        while not last:
            self._wake.wait(_PAUSE_SECONDS)
            self._wake.clear()
            last = self._closing
            if not self.saved:
                self._write(self._wanted)

    def _write(self, state: OperatingState) -> None:
        text = json.dumps({"format": FORMAT} | state.to_fields(), indent=2)
        try:
            write_atomically(self.path, f"{text}\n".encode())
        except OSError as error:
            if self.error is None:
                log.warning("a restart would forget the last change: %s", error)
            self.error = f"{self.path}: {error.strerror}"
        else:
            self._written, self.error = state, None


def parse(data: bytes, source: str, controller: Controller) -> OperatingState:
    try:
        fields = unpack_json(data)
        if (version := typed(fields["format"], int)) <= FORMAT:
            state = OperatingState.from_fields(fields, controller.info.layout)
            controller.check_setpoint(state.setpoint)
            return state
    except (Malformed, KeyError):
        cause = "damaged, or not a state file"
    except InputError as error:
        cause = f"does not fit the model: {error}"
    else:
        raise too_new(source, "state file", version, FORMAT)
    raise InputError(f"{source}: {cause}; mend it, or remove it to start afresh")
