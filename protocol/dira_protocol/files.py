"""Reading and writing whole files, so that a failure names its cause and loses nothing."""

import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dira_protocol.errors import InputError

if sys.platform != "win32":
    import fcntl

StrPath = str | os.PathLike[str]


def read_bounded(path: StrPath, limit: int) -> bytes:
    """The bytes of a file, refused if there are more than `limit`."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # Pipes and devices have no size, so they are read up to the limit.
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path}: larger than the limit of {limit / 2**20:g} MiB")
    return data


def check_writable(path: StrPath, inputs: Iterable[StrPath | None] = ()) -> None:
    """Refuse an output path now, before the long job that would fill it from these `inputs`."""
    target = Path(path)
    for each in map(Path, filter(None, inputs)):
        if target.exists() and each.exists() and target.samefile(each):
            raise InputError(f"{path}: writing it would overwrite an input; name a new file")
    if target.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write in {target.parent}")


def write_atomically(path: StrPath, data: bytes, mode: int = 0o666) -> None:
    """Replace a file in one step. After a crash or an `OSError` the old one is still whole."""
    with replacing(path, mode) as file:
        file.write(data)


@contextmanager
def replacing(path: StrPath, mode: int = 0o666) -> Iterator[BinaryIO]:
    """`write_atomically`, for contents that are too large to hold in memory."""
    target = Path(path).resolve()
    remove_abandoned_drafts(target.parent, re.escape(target.name))
    try:
        with _draft_of(target, mode) as (draft, descriptor):
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    _sync_folder(target.parent)


def remove_abandoned_drafts(folder: Path, target: str) -> None:
    """Remove what killed writers left, for the files whose names match the pattern `target`."""
    pattern = re.compile(rf"\.{target}\.[0-9a-f]{{8}}\.part")
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if pattern.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(OSError), ExitStack() as stack:
                    if sys.platform != "win32":  # there, a file that is open cannot be removed
                        file = stack.enter_context(Path(entry).open("rb"))
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    Path(entry).unlink()


@contextmanager
def _draft_of(target: Path, mode: int) -> Iterator[tuple[Path, int]]:
    """A new file beside `target`, and a descriptor to close. A lock shows that its writer lives."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    with ExitStack() as stack:
        while True:
            draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
            descriptor = os.open(draft, flags, mode)
            stack.callback(draft.unlink, missing_ok=True)
            if sys.platform != "win32":
                stack.callback(os.close, lock := os.dup(descriptor))
                with suppress(OSError):  # where there are no locks, nothing is removed either
                    fcntl.flock(lock, fcntl.LOCK_EX)
            if draft.exists():
                break
            os.close(descriptor)  # another writer took it for abandoned just before the lock
        yield draft, descriptor


def _sync_folder(folder: Path) -> None:
    """Or a power cut could bring the old file back. Not every system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
