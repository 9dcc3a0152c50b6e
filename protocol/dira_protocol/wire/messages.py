"""Messages and their bytes. docs/reference/protocol.md is the specification.

Every decoder raises `Malformed`, and nothing else, for bytes that it cannot take.
"""

import json
import math
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Final, NamedTuple

if TYPE_CHECKING:  # a gateway has no arrays, and starts again in half the time without NumPy
    from dira_protocol.arrays import Floats, Ints

MAGIC, VERSION = b"DIRA", 1
MAX_MESSAGE_BYTES = 256 * 2**10  # what a listener takes; it refuses and counts a longer one
LARGEST = 1e308  # of a number in JSON
CHUNK_BYTES = 64 * 2**10  # models and experience travel in pieces that hold no step up

# Plain integers: an enum's lookups would show in the latency.
HELLO, WELCOME, REFUSE, BEAT, WHO, BYE, CLOCK = 1, 2, 3, 4, 5, 6, 7
STATE, SCHEDULE, COMMAND, ACK, SETPOINT, REFERENCE, STATE_AND_REFERENCE = 16, 17, 18, 19, 20, 21, 22
POLL, READING, LOADS = 23, 24, 25
REQUEST, REPLY, CHUNK, FETCH, EXPERIENCE, OUTPUT_EXPERIENCE = 32, 33, 34, 35, 36, 37
TICK, DRIVE = 48, 49  # between an emulated plant and its actuators; they stand for physics

# Flags.
WANTS_ACK = 1  # of a COMMAND
TIMED = 2  # a state, a COMMAND or a POLL ends in when its step began; a WELCOME allows that
LOCKSTEP = 4  # the plant waits for this step's commands, so they cannot be late
PARTIAL = 8  # a DRIVE answers for its packets' channels alone; one with no inputs was lost

HEADER: Final = struct.Struct("<4sBBHQQ")  # magic, version, kind, flags, run, step
_PACKET: Final = struct.Struct("<hhI")  # channel, actuator, number of inputs
MISSES: Final = struct.Struct("<I")  # in an actuator's BEAT
TIME: Final = struct.Struct("<q")  # microseconds on the sender's own clock


class Malformed(Exception):
    """Bytes that are no message. `cause` is the name that they are counted under."""

    def __init__(self, cause: str = "malformed") -> None:
        super().__init__(cause)
        self.cause = cause


class Message(NamedTuple):
    kind: int
    flags: int
    run: int
    step: int
    body: bytes


class Packet(NamedTuple):
    """What one channel carries in one step."""

    channel: int
    actuator: int
    inputs: tuple[float, ...]


class Reading(NamedTuple):
    """A sensor's answer on one channel. Without values it is the poll, or says that it was lost."""

    channel: int
    sensor: int
    values: tuple[float, ...] = ()  # NaN where one of its outputs has no reading


def encode(kind: int, body: bytes = b"", run: int = 0, step: int = 0, flags: int = 0) -> bytes:
    return HEADER.pack(MAGIC, VERSION, kind, flags, run, step) + body


def decode(frame: bytes) -> Message:
    try:
        magic, version, kind, flags, run, step = HEADER.unpack_from(frame)
    except struct.error:
        raise Malformed("truncated") from None
    if magic != MAGIC:
        raise Malformed("unknown")
    # A refusal reads the same in every version, so that it can name the difference.
    if version != VERSION and kind != REFUSE:
        raise Malformed("version")
    return Message(kind, flags, run, step, frame[HEADER.size :])


def unpack_time(field: bytes) -> int:
    if len(field) != TIME.size:
        raise Malformed("truncated" if len(field) < TIME.size else "oversized")
    return int(TIME.unpack(field)[0])


def split_time(message: Message) -> tuple[bytes, int | None]:
    """The body without its time, and that time if the message has one."""
    if not message.flags & TIMED:
        return message.body, None
    return message.body[: -TIME.size], unpack_time(message.body[-TIME.size :])


def pack_floats(values: "Floats | Sequence[float]") -> bytes:
    import numpy as np

    return np.asarray(values, "<f8").tobytes()


def unpack_floats(body: bytes, count: int) -> "Floats":
    """Exactly `count` numbers, as a read-only view. They may not be finite."""
    import numpy as np

    if len(body) != 8 * count:
        raise Malformed("truncated" if len(body) < 8 * count else "oversized")
    return np.frombuffer(body, "<f8")


def pack_indices(values: "Ints | Sequence[int]") -> bytes:
    return struct.pack(f"<{len(values)}h", *values)


def unpack_indices(body: bytes, low: int, high: int) -> tuple[int, ...]:
    """Any number of indices, each in `range(low, high)`."""
    if len(body) % 2:
        raise Malformed("truncated")
    values = struct.unpack(f"<{len(body) // 2}h", body)
    if values and not low <= min(values) <= max(values) < high:
        raise Malformed
    return values


@lru_cache(maxsize=64)
def packet_format(inputs: int) -> struct.Struct:
    """Of a whole packet: the channel, the actuator, the number of inputs, and the inputs."""
    return struct.Struct(f"{_PACKET.format}{inputs}d")


def pack_packets(packets: Iterable[Packet | Reading]) -> bytes:
    return b"".join(
        packet_format(len(inputs)).pack(channel, actuator, len(inputs), *inputs)
        for channel, actuator, inputs in packets
    )


def unpack_packets(body: bytes) -> list[Packet]:
    """Packets back to back, whose inputs are all finite."""
    packets = [Packet(*fields) for fields in _split_packets(body)]
    if not all(all(map(math.isfinite, packet.inputs)) for packet in packets):
        raise Malformed("non_finite")
    return packets


def unpack_readings(body: bytes) -> list[Reading]:
    """The packets of a POLL or a READING."""
    readings = [Reading(*fields) for fields in _split_packets(body)]
    if any(any(map(math.isinf, reading.values)) for reading in readings):
        raise Malformed("non_finite")
    return readings


def _split_packets(body: bytes) -> list[tuple[int, int, tuple[float, ...]]]:
    packets, at = [], 0
    try:
        while at < len(body):
            channel, node, count = _PACKET.unpack_from(body, at)
            packets.append((channel, node, struct.unpack_from(f"<{count}d", body, at + 8)))
            if channel < 0 or node < 0:
                raise Malformed
            at += 8 + 8 * count
    except struct.error:
        raise Malformed("truncated") from None
    return packets


def pack_json(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode()


def unpack_json(body: bytes) -> dict[str, Any]:
    try:
        fields = json.loads(body.decode())
    except (ValueError, RecursionError):
        raise Malformed from None
    if not isinstance(fields, dict):
        raise Malformed
    return fields


def typed(value: Any, kind: type) -> Any:
    """A JSON value that must be of one type. A float is finite, and may be written as an int."""
    if kind is float and type(value) in (int, float) and abs(value) < LARGEST:
        return float(value)
    if kind is float or type(value) is not kind:
        raise Malformed
    return value


def typed_list(values: Any, kind: type) -> tuple[Any, ...]:
    return tuple(typed(value, kind) for value in typed(values, list))


def typed_limits(values: Any) -> tuple[float | None, ...]:
    """Numbers, with null for an open side."""
    return tuple(None if value is None else typed(value, float) for value in typed(values, list))
