"""How a command that runs until it is told to stop learns of that, and logs meanwhile."""

import logging
import os
import queue
import signal
import threading
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

_GRACE_SECONDS = 8.0


def add_lifeline(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--lifeline", action="store_true", help="stop when standard input closes, for a supervisor"
    )


@cache  # a command may begin again
def hold_lifeline(wanted: bool) -> None:
    def watch() -> None:
        with suppress(OSError):
            while os.read(0, 4096):
                pass
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    if wanted:
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def until_stopped() -> Iterator[Callable[[], bool]]:
    """Yields a test that turns true on SIGTERM or Ctrl-C."""
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield lambda: bool(caught)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def logging_in_background() -> Iterator[None]:
    """Log from a thread, so that a blocked terminal or a full pipe holds up no step."""
    root, handler = logging.getLogger(), _QueueHandler()
    before, root.handlers = root.handlers, [handler]
    writer = threading.Thread(target=handler.write, daemon=True)
    writer.start()
    try:
        yield
    finally:
        root.handlers = before
        with suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(1.0)


class _QueueHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(1000)

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.lines.put_nowait(self.format(record))

    def write(self) -> None:
        # Not through sys.stderr: at exit, Python would wait for the lock of its buffer.
        while (line := self.lines.get()) is not None:
            with suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="backslashreplace"))
