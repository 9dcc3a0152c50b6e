"""Reading and writing whole files, so that a failure names its cause and loses nothing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dira_protocol.errors import InputError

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


def check_writable(path: StrPath) -> None:
    """Refuse an output path now, before the long job that would fill it."""
    target = Path(path)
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
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
