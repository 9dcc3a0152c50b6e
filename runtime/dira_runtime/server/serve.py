"""The thin loop that joins the server's logic to a socket and a clock."""

import gc
import logging
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from dira_protocol.timing import clocks
from dira_protocol.transport.keys import ServerKeys
from dira_protocol.transport.sockets import WAKE_SECONDS, Listener
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.dispatch import Server
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.settings import Settings

log = logging.getLogger(__name__)


def serve(
    models: ModelStore,
    settings: Settings,
    listener: Listener,
    server_keys: ServerKeys | None,
    recorder: Recorder | None,
    state_file: StateFile | None,
    stopping: Callable[[], bool],
) -> dict[str, Any]:
    """Serve until `stopping()`, and return the last status. It tunes the whole process for that."""
    grants = server_keys.grants if server_keys else None
    server = Server(
        models, settings, listener.send, clocks.seconds, grants, recorder, listener, state_file
    )
    gc.freeze()  # a full collection would otherwise walk every imported module, mid-step
    sys.setswitchinterval(1e-4)  # a thread that loads or records gives way this soon
    log.info("serving on %s", listener.address)
    with np.errstate(over="ignore", invalid="ignore"):  # the deviation of a state that has run away
        while not stopping():
            if hurried := (pause := server.pause) < WAKE_SECONDS:
                listener.wait(pause)
            if (not hurried or listener.pending()) and (received := listener.receive()):
                server.receive(*received)
                if listener.pending() and not server.due:
                    continue
            server.work()
    return server.status()
