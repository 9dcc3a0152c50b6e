"""A datagram's bytes, and the tag that proves who made them."""

import hashlib
import hmac
import struct
from collections.abc import Sequence
from typing import Final, NamedTuple

from dira_protocol.datagrams.pairing import NodePairing, Pairing

COMMAND, COMMAND_FOR_ACK = 0x10, 0x11  # to an actuator; the high four bits are the version
ACK, SKIP = 0x12, 0x13  # from one
POLL, READING = 0x14, 0x15  # to a sensor, and from one
BEACON = 0x16  # to an actuator: the gateway's clock, and no inputs
HEADER: Final = struct.Struct("<BBHIQ")  # kind, channel, node, epoch; `began` and `age` in one
TAG_BYTES = 8
OVERHEAD = HEADER.size + TAG_BYTES
BEGAN_BITS, AGE_BITS = 48, 16
AGE_STEPS = 256  # an age counts in these parts of a period
# `began` equals the step's number modulo this. That sets it back by 15 µs at most.
STEP_MODULUS, LOCKSTEP_MODULUS = 16, 4096

_TERMS = struct.Struct("<16sQIIII")  # label, period, actuator, inputs, plan steps, hold steps
_SENSOR_TERMS = struct.Struct("<16sQII")  # label, period, sensor, outputs


class Header(NamedTuple):
    kind: int
    channel: int
    node: int  # the index of an actuator, or of a sensor
    epoch: int  # rises each time that the gateway starts
    began: int  # when the plant was measured: microseconds into the epoch
    age: int  # from then until the datagram can have arrived

    @classmethod
    def unpack(cls, datagram: bytes) -> "Header":
        kind, channel, node, epoch, times = HEADER.unpack_from(datagram)
        return cls(kind, channel, node, epoch, times % 2**BEGAN_BITS, times >> BEGAN_BITS)


def pack_header(kind: int, channel: int, node: int, epoch: int, began: int, age: int) -> bytes:
    return HEADER.pack(kind, channel, node, epoch, began | age << BEGAN_BITS)


def is_datagram(data: bytes) -> bool:
    return len(data) >= OVERHEAD and COMMAND <= data[0] <= BEACON


class Signer:
    """Tags by HMAC-SHA-256. The key derives from the pairing, so both ends must share all of it."""

    def __init__(self, pairing: NodePairing) -> None:
        key = hmac.digest(pairing.key, _terms(pairing), "sha256")
        self._keyed = hmac.new(key, digestmod=hashlib.sha256)

    def seal(self, contents: bytes) -> bytes:
        keyed = self._keyed.copy()
        keyed.update(contents)
        return contents + keyed.digest()[:TAG_BYTES]

    def proves(self, datagram: bytes) -> bool:
        return hmac.compare_digest(self.seal(datagram[:-TAG_BYTES]), datagram)


def _terms(p: NodePairing) -> bytes:
    if isinstance(p, Pairing):
        sizes = p.inputs, p.plan_steps, p.hold_steps
        return _TERMS.pack(b"dira datagram v1", p.period_us, p.index, *sizes) + pack_values(p.trim)
    return _SENSOR_TERMS.pack(b"dira readings v1", p.period_us, p.index, p.values)


def pack_values(values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def unpack_values(datagram: bytes) -> tuple[float, ...]:
    return struct.unpack_from(f"<{(len(datagram) - OVERHEAD) // 8}d", datagram, HEADER.size)


def datagram_bytes(values: int) -> int:
    return OVERHEAD + 8 * values
