"""Ctrl-C while a command's libraries load. It imports nothing heavy, since it must come first."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Leave at once, since there is nothing to save yet.

    A `KeyboardInterrupt` would not do: an extension module turns it into an `ImportError`.
    """

    def leave(*_: object) -> None:
        os.write(2, b"dira: interrupted\n")
        os._exit(130)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
