"""The bytes of a recording (docs/reference/stored-files.md), and how to read them back."""

import hashlib
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dira_protocol import Layout, model_file
from dira_protocol.arrays import Floats, Ints
from dira_protocol.errors import InputError, too_new
from dira_runtime.controller import Decision

FORMAT = 3
MAGIC = b"DIRA-REC"
HEADER = struct.Struct("<8sI32s")  # magic, format, the digest of its model
BLOCK = struct.Struct("<BII")  # kind, length, CRC-32 of the kind and the contents
STEP = struct.Struct("<QQdQB")  # run, step, Unix time, skipped states, flags

# Kinds of block. The first two hold a snapshot of the controller's memory. In the steps of the
# last, other inputs were sent than the model had decided on.
BEGIN, CARRY_ON, STEPS, OVERRIDDEN = 1, 2, 3, 4
# The keywords of `Controller.step` that follow a step, each if the flag 1 << position is set.
KEYWORDS = (
    ("setpoint", "<f8"),
    ("channels", "?"),
    ("actuators", "?"),
    ("schedule", "<i8"),
    ("reference", "<f8"),
    ("sensors", "?"),
)
SINGLE, AFTER_RESET = 0x40, 0x80


@dataclass(frozen=True)
class Step:
    run: int
    step: int
    time: float
    state: Floats  # what was measured; with an estimator, NaN where there was no reading
    decision: Decision  # the model's
    sent: Decision  # the same, unless a stop, manual mode or a ramp gave other inputs
    keywords: dict[str, Any]  # as they were given to `Controller.step`
    after_reset: bool
    single: bool  # whether it was decided in single precision


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"segment-{number:08}.dira"


def digest_of(model: bytes) -> bytes:
    return bytes.fromhex(model_file.checksum(model))


def is_model(digest: bytes, model: bytes) -> bool:
    """Whether a segment's header names this sound model. Format 1 hashed the file as it stands."""
    return digest in (digest_of(model), hashlib.sha256(model).digest())


def model_path(folder: Path, digest: bytes) -> Path:
    return folder / f"model-{digest.hex()[:16]}.onnx"


def segment_numbers(folder: Path) -> list[int]:
    """Oldest first."""
    found = (re.fullmatch(r"segment-([0-9]{8,})\.dira", path.name) for path in folder.iterdir())
    return sorted(int(match[1]) for match in found if match)


def model_of(segment: Path, start: bytes) -> bytes | None:
    """The digest in a segment's header, or None if a kill or a power cut came before it."""
    start = start[: HEADER.size]
    if not any(start) or (len(start) < HEADER.size and MAGIC.startswith(start[: len(MAGIC)])):
        return None
    if not start.startswith(MAGIC):
        raise InputError(f"{segment}: damaged, or not part of a recording; move it away")
    _, version, digest = HEADER.unpack(start)
    if version > FORMAT:
        raise too_new(segment, "recording", version, FORMAT)
    return bytes(digest)


def block(kind: int, contents: bytes) -> bytes:
    return BLOCK.pack(kind, len(contents), zlib.crc32(contents, kind)) + contents


def blocks(segment: bytes) -> tuple[list[tuple[int, bytes]], int]:
    """The kind and contents of each block up to the first broken one, and the bytes left over."""
    whole, at = [], HEADER.size
    while at + BLOCK.size <= len(segment):
        kind, length, checksum = BLOCK.unpack_from(segment, at)
        contents = segment[at + BLOCK.size : at + BLOCK.size + length]
        if not kind or len(contents) < length or zlib.crc32(contents, kind) != checksum:
            break
        whole.append((kind, contents))
        at += BLOCK.size + length
    return whole, len(segment) - at


def steps(kind: int, contents: bytes, layout: Layout) -> Iterator[Step]:
    """The steps in one block."""
    n, M, N = len(layout.states), len(layout.channels), len(layout.actuators)
    p, sizes = len(layout.measured), (n, M, N, M, len(layout.tracked), len(layout.measured))
    at = 0

    def take(dtype: str, size: int) -> Any:
        nonlocal at
        values = np.frombuffer(contents, dtype, size, at)
        at += values.nbytes
        return values

    def take_plan(nodes: Ints) -> Decision:
        plan = take("<f8", layout.plan_steps * len(layout.trim)).reshape(layout.plan_steps, -1)
        if not (-1 <= nodes.min() <= nodes.max() < len(layout.nodes) and np.isfinite(plan).all()):
            raise ValueError("no model decides so")
        polls = np.maximum(nodes - N, -1) if layout.wireless else None
        return Decision.from_plan(np.where(nodes < N, nodes, -1), plan, polls)

    while at < len(contents):
        run, step, time, skipped, flags = STEP.unpack_from(contents, at)
        at += STEP.size
        state, schedule = take("<f8", p), take("<i8", M)
        decision = take_plan(schedule)
        sent = take_plan(schedule) if kind == OVERRIDDEN else decision
        keywords = {"skipped": skipped}
        if layout.loads:
            keywords["loads"] = take("<f8", len(layout.loads))
        for k, ((name, dtype), size) in enumerate(zip(KEYWORDS, sizes, strict=True)):
            if flags >> k & 1:
                keywords[name] = take(dtype, size)
        marks = bool(flags & AFTER_RESET), bool(flags & SINGLE)
        yield Step(run, step, time, state, decision, sent, keywords, *marks)
