"""A file's bytes as text."""

import io
import json
from collections.abc import Iterator
from pathlib import Path

from dira_plant.reading.fields import at
from dira_protocol import InputError
from dira_protocol.files import read_bounded

MAX_TEXT_BYTES = 32 * 2**20
MAX_LINES, MAX_CELLS = 1_000_000, 8_000_000
_BLOCK = 2**18  # characters

_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    data = read_bounded(path, limit)
    with at(path):
        return decode(data)


def read_blocks(file: io.BufferedReader) -> Iterator[str]:
    """`read_text` in runs of whole lines, for a file whose cells would not fit in memory."""
    encoding = json.detect_encoding(file.peek(4)[:4])
    kept = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    with io.TextIOWrapper(file, encoding, kept, newline="") as stream:
        while block := stream.read(_BLOCK) + stream.readline(_BLOCK):
            yield decode(block.encode(errors=kept))


def decode(data: bytes) -> str:
    """With plain line ends, from UTF-8, UTF-16 or UTF-32, which a file's first bytes tell apart."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # stored scenarios may be in Windows-1252, and so may Excel's CSV
        text = data.decode("cp1252", errors="replace")
    if "\0" in text or data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError("not a text file; unpack it, or save a spreadsheet as CSV")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def plain(text: str) -> str:
    """With the minus signs and spaces of typeset text replaced by ordinary ones."""
    for lookalike, ordinary in _LOOKALIKES.items():
        text = text.replace(lookalike, ordinary)
    return text


def check_length(text: str) -> None:
    if text.count("\n") > MAX_LINES or max(map(text.count, ",;\t| ")) > MAX_CELLS:
        raise InputError(f"over the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells")
