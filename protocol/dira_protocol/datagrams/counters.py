"""The two numbers that must outlast a restart, or old datagrams would pass for new ones."""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from dira_protocol.datagrams.receiver import Receiver
from dira_protocol.errors import InputError, RunError
from dira_protocol.files import StrPath, check_writable, write_atomically
from dira_protocol.toml_files import read_toml

FORMAT = 1


def next_epoch(path: StrPath) -> int:
    """For a gateway that starts. It is at least the Unix time, in case the file was lost."""
    epoch = max(_read(path, "epoch", 2**32 - 1) + 1, int(time.time()) % 2**32)
    _write(path, "epoch", epoch)
    return epoch


class MarkFile:
    """Stores a receiver's mark from a thread, so that the disk holds up no step."""

    def __init__(self, path: StrPath) -> None:
        self._path = Path(path).absolute()  # the working folder may change
        self.initial = _read(path, "mark", 2**64)
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[int] | None = None

    def keep(self, receiver: Receiver, wait: bool = False) -> None:
        """Call it after each datagram, and soon again while the receiver's inputs are withheld."""
        while receiver.mark != receiver.stored:
            if self._writing is None:
                self._writing = self._writer.submit(_write, self._path, "mark", receiver.mark)
            if not (wait or self._writing.done()):
                return
            writing, self._writing = self._writing, None
            receiver.stored = writing.result()

    def close(self, receiver: Receiver) -> None:
        """Give up the reserve, which spares the next start its wait."""
        self._writer.shutdown()
        if receiver.mark != self.initial:
            self.initial = receiver.mark
            _write(self._path, "mark", receiver.least_mark)


def _read(path: StrPath, key: str, limit: int) -> int:
    check_writable(path)
    if not os.path.lexists(path):
        return 0
    value = read_toml(path, f"{key} file", FORMAT).get(key)
    if type(value) is not int or not 0 <= value < limit:
        mend = "remove it, and make new keys with dira pair"
        raise InputError(f"{path}: holds no {key} that can be used; {mend}")
    return value


def _write(path: StrPath, key: str, value: int) -> int:
    try:
        write_atomically(Path(path), f"format = {FORMAT}\n{key} = {value}\n".encode())
    except OSError as error:
        raise RunError(f"{path}: cannot store the {key}: {error.strerror}") from None
    return value
