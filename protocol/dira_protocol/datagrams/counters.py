"""The two numbers that must outlast a restart, or old datagrams would pass for new ones."""

import os
import struct
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from dira_protocol.datagrams.receiver import Receiver
from dira_protocol.errors import InputError, RunError
from dira_protocol.files import StrPath, check_writable, write_atomically
from dira_protocol.toml_files import read_toml

FORMAT = 1
RESERVE_US = 2_000_000  # of a `MarkFile`: enough for a slow disk, and less than a reboot takes
_NOTE = struct.Struct("<36sQQQ")  # the boot, the least mark, and the marks that the disk may hold


def next_epoch(path: StrPath) -> int:
    """For a gateway that starts. It is at least the Unix time, in case the file was lost."""
    epoch = max(_read(path, "epoch", 2**32 - 1) + 1, int(time.time()) % 2**32)
    _write(path, "epoch", epoch)
    return epoch


class MarkFile:
    """Stores a receiver's mark from a thread, so that the disk holds up no step.

    A second file notes how far the datagrams have really got. It is never synced, which makes it
    cheap and still lets it outlast a crash of this process. So it counts only until a reboot.
    """

    def __init__(self, path: StrPath) -> None:
        self._path = Path(path).absolute()  # the working folder may change
        self._note_path = self._path.with_name(f"{self._path.name}.live")
        self._note: int | None = None  # its descriptor
        self._noted, self._boot = b"", _boot_id()
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[int] | None = None
        self._asked = self._on_disk = self.initial = _read(path, "mark", 2**64)
        with suppress(OSError, struct.error):
            boot, least, *marks = _NOTE.unpack(self._note_path.read_bytes())
            if boot == self._boot and self.initial in marks:  # or another program has run since
                self.initial = min(least, self.initial)

    def keep(self, receiver: Receiver, wait: bool = False) -> None:
        """Call it before applying any input, and soon again while the inputs are withheld."""
        while receiver.mark != receiver.stored:
            if self._writing is None:
                self._asked = receiver.mark
                self._writing = self._writer.submit(_write, self._path, "mark", self._asked)
            if not (wait or self._writing.done()):
                break
            writing, self._writing = self._writing, None
            self._on_disk = receiver.stored = writing.result()
        if self._boot and receiver.mark != self.initial:
            self._write_note(
                _NOTE.pack(self._boot, receiver.least_mark, self._on_disk, self._asked)
            )

    def close(self, receiver: Receiver) -> None:
        """Give up the reserve, which spares the next start its wait."""
        self._writer.shutdown()
        if self._note is not None:
            os.close(self._note)
            self._note = None
        if receiver.mark != self.initial:
            self.initial = receiver.mark
            _write(self._path, "mark", receiver.least_mark)
            self._note_path.unlink(missing_ok=True)

    def _write_note(self, note: bytes) -> None:
        if note != self._noted:  # about 15 times a second
            with _storing(self._note_path, "mark"):
                if self._note is None:
                    self._note = os.open(self._note_path, os.O_WRONLY | os.O_CREAT, 0o666)
                os.pwrite(self._note, note, 0)
            self._noted = note


def _boot_id() -> bytes | None:
    """None where the system does not say."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    return None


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
    with _storing(path, key):
        write_atomically(Path(path), f"format = {FORMAT}\n{key} = {value}\n".encode())
    return value


@contextmanager
def _storing(path: StrPath, key: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot store the {key}: {error.strerror}") from None
