"""The inputs in force as a line of JSON, and then the last steps, kept on disk for a restart.

They change in every step, so a thread writes them in place and never syncs: the system's cache
outlasts a crash, and reaches the disk too seldom to wear it out. After a power cut the file may be
torn, but then no input is in force any more.
"""

import json
import logging
import math
import os
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.files import read_bounded
from dira_protocol.wire.messages import Malformed, typed, unpack_json
from dira_runtime.server.in_force import InForce, Moment
from dira_runtime.server.operating_state import OperatingState
from dira_runtime.server.recent_steps import RecentSteps

_PAUSE_SECONDS = 0.05
_CLOSE_SECONDS = 1.0
_MAX_BYTES = 2**20

log = logging.getLogger(__name__)


def path_beside(state_file: Path) -> Path:
    return state_file.with_name(f"{state_file.name}.inputs")


def open_in_place(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o644)


class InputsFile:
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._loop_checksum = zlib.crc32(repr(layout).encode())
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def attach(self, in_force: InForce, recent: RecentSteps, clock: Callable[[], float]) -> None:
        """Give both what the last server left, and keep the file up to date with them."""
        if self._layout.packet_life == 1 and not self._layout.outputs:
            return  # no input outlasts its step, and none bears a load
        with suppress(InputError, Malformed, KeyError):
            self._restore(in_force, recent, clock())
        args = in_force, recent, clock, in_force.moment
        self._thread = threading.Thread(target=self._follow, args=args, name="inputs", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(_CLOSE_SECONDS)

    def _restore(self, in_force: InForce, recent: RecentSteps, now: float) -> None:
        line, _, steps = read_bounded(self._path, _MAX_BYTES + recent.most_bytes).partition(b"\n")
        fields, layout = unpack_json(line), self._layout
        blank, trim = OperatingState.initial(layout), np.array(layout.trim)
        inputs = blank.with_manual(trim, typed(fields["inputs"], dict)).manual
        assert inputs is not None
        queued = blank.with_manual(inputs, typed(fields.get("ramping_to", {}), dict)).manual
        assert queued is not None
        # Either clock may have been set back: by a time daemon, or by a reboot.
        ages = time.time() - typed(fields["time"], float), now - typed(fields["clock"], float)
        age = max(ages) if min(ages) >= 0 else math.inf
        step, lockstep = typed(fields["step"], int), typed(fields["lockstep"], bool)
        in_force.restore(inputs, queued, Moment(now - age, step, lockstep))
        if fields["steps_crc"] == self._checksum(steps):
            recent.restore(steps)

    def _follow(
        self, in_force: InForce, recent: RecentSteps, clock: Callable[[], float], written: Moment
    ) -> None:
        last = False
        try:
            with os.fdopen(open_in_place(self._path), "wb", buffering=0) as file:
                while not last:
                    last = self._closing.wait(_PAUSE_SECONDS)
                    if (moment := in_force.moment) is not written and math.isfinite(moment.time):
                        file.seek(0)
                        file.write(self._contents(in_force, recent.to_bytes(), moment, clock()))
                        file.truncate()
                        written = moment
        except OSError as error:
            log.warning("a restart will begin from the trim: %s: %s", self._path, error.strerror)

    def _contents(self, in_force: InForce, steps: bytes, moment: Moment, now: float) -> bytes:
        inputs, queued = (
            dict(zip(self._layout.input_names, values(moment.time).tolist(), strict=True))
            for values in (in_force.inputs, in_force.queued)
        )
        fields = {
            "inputs": inputs,
            "ramping_to": {name: u for name, u in queued.items() if u != inputs[name]},
            "step": moment.step,
            "lockstep": moment.lockstep,
            "clock": moment.time,
            "time": time.time() - (now - moment.time),
            "steps_crc": self._checksum(steps),
        }
        return f"{json.dumps(fields)}\n".encode() + steps

    def _checksum(self, steps: bytes) -> int:
        """It also tells the steps of another loop from these."""
        return zlib.crc32(steps, self._loop_checksum)
