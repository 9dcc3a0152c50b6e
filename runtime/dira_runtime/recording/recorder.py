"""Keep a bounded log of a controller's steps, without ever making control wait for the disk."""

import logging
import threading
import time
from collections import deque
from contextlib import closing
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol.files import StrPath
from dira_runtime.controller import Controller, Decision
from dira_runtime.recording import format as fmt
from dira_runtime.recording.folder import RecordingFolder

FLUSH_PERIOD = 0.02  # seconds of steps that a kill can lose
MAX_BACKLOG = 4 * 2**20  # bytes that may wait for a slow disk before steps are left out
MAX_SEGMENT = 8 * 2**20
CLOSE_TIMEOUT = 5.0

_NEW_SEGMENT = 0  # queued with a model, where the other kinds are queued with a block's contents

logger = logging.getLogger(__name__)


class Recorder:
    """The caller's thread only queues bytes, and another thread writes them.

    Nothing raises after construction: on any failure `error` says why, and recording stops.
    """

    def __init__(self, path: StrPath, max_bytes: int) -> None:
        """Record into the folder `path`, after whatever it already holds."""
        self.error: str | None = None
        self.dropped = 0  # steps left out because the disk was too slow
        self._path, self._max_bytes = path, max_bytes
        self._folder = RecordingFolder(Path(path), max_bytes)
        self._controller: Controller | None = None
        self._model = self._segment_model = b""
        self._resets = 0
        self._room = 0  # left in the segment
        self._in_step = False  # whether the log could rebuild the controller's present memory
        self._queue: deque[tuple[int, bytes]] = deque()
        self._queued = self._written = 0  # bytes; each is changed by one thread alone
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._drain, name="recorder", daemon=True)
        self._thread.start()

    def start(self, controller: Controller, model_bytes: bytes) -> None:
        """Call it at each new run or swapped model, after the reset."""
        self._controller, self._model, self._in_step = controller, model_bytes, False
        if 2 * len(model_bytes) > self._max_bytes:
            self._stop(
                f"its size limit must be at least twice the model's {len(model_bytes)} bytes"
            )
        elif self.error is None:
            self._snapshot(controller)

    def write(
        self,
        run: int,
        step: int,
        x: ArrayLike,
        decision: Decision,
        sent: Decision | None = None,
        **keywords: Any,
    ) -> None:
        """Call it after each `Controller.step`, with the keywords that it was given.

        If other inputs were `sent`, call it after `Controller.amend`.
        """
        controller = self._controller
        if self.error is not None or controller is None:
            return
        if not self._in_step or self._queued - self._written > MAX_BACKLOG:
            self.dropped += 1
            self._in_step = False
            self._snapshot(controller)
            return
        flags = fmt.AFTER_RESET if controller.resets != self._resets else 0
        flags |= fmt.SINGLE * controller.single_precision
        self._resets = controller.resets
        try:
            nodes = decision.nodes(len(controller.info.layout.actuators))
            parts = [np.asarray(x, "<f8"), nodes, decision.plan]
            kind = fmt.STEPS
            if sent is not None and sent is not decision:
                kind, parts = fmt.OVERRIDDEN, [*parts, sent.plan]
            if count := len(controller.info.layout.loads):
                loads = keywords.get("loads")
                parts.append(np.full(count, np.nan if loads is None else np.asarray(loads, "<f8")))
            for k, (name, dtype) in enumerate(fmt.KEYWORDS):
                if (value := keywords.get(name)) is not None:
                    flags |= 1 << k
                    parts.append(np.asarray(value, dtype))
            header = fmt.STEP.pack(run, step, time.time(), keywords.get("skipped", 0), flags)
            self._put(kind, header + b"".join([part.tobytes() for part in parts]))
        except Exception as error:  # whatever it is, control goes on
            self._stop(f"step {step!r} cannot be stored: {error}")
        if self._room <= 0:
            self._snapshot(controller)

    def close(self) -> None:
        """Write what is queued, unless the disk hangs."""
        self._controller = None
        self._closing.set()
        self._wake.set()
        self._thread.join(CLOSE_TIMEOUT)
        if self._thread.is_alive():
            self._stop("the disk does not answer")

    def _snapshot(self, controller: Controller) -> None:
        """Let a replay begin here. Every segment opens this way, so older ones can be dropped."""
        if not self._in_step and self._queued - self._written > MAX_BACKLOG // 2:
            return
        if self._room <= 0 or self._model != self._segment_model:
            self._put(_NEW_SEGMENT, self._model)
            self._segment_model = self._model
            self._room = min(MAX_SEGMENT, (self._max_bytes - len(self._model)) // 16)
        self._put(fmt.CARRY_ON if self._in_step else fmt.BEGIN, controller.snapshot())
        self._resets, self._in_step = controller.resets, True

    def _put(self, kind: int, data: bytes) -> None:
        self._queue.append((kind, data))
        if kind != _NEW_SEGMENT:  # the model is in memory anyway
            self._queued += len(data)
            self._room -= len(data) + fmt.BLOCK.size
        if not self._wake.is_set():
            self._wake.set()

    def _stop(self, cause: str) -> None:
        if self.error is None:
            self.error = f"{self._path}: {cause}"
            logger.warning("recording stopped, and control goes on: %s", self.error)

    def _drain(self) -> None:
        try:
            with closing(self._folder):
                last = False
                while not last:
                    self._wake.wait()
                    self._wake.clear()
                    last = self._closing.wait(FLUSH_PERIOD)
                    self._flush()
        except Exception as error:
            self._stop(getattr(error, "strerror", None) or str(error))
            self._queue.clear()

    def _flush(self) -> None:
        """Write what is queued by now, with consecutive steps in one block."""
        waiting = [self._queue.popleft() for _ in range(len(self._queue))]
        for kind, group in groupby(waiting, key=itemgetter(0)):
            items = [data for _, data in group]
            for data in [b"".join(items)] if kind >= fmt.STEPS else items:
                if kind == _NEW_SEGMENT:
                    self._folder.begin_segment(data)
                else:
                    self._folder.append(fmt.block(kind, data))
                    self._written += len(data)
