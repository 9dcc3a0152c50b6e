"""A datagram's bytes, and the tag that proves who made them."""

import hashlib
import hmac
import struct
from collections.abc import Sequence
from typing import Final, NamedTuple

from dira_protocol.datagrams.pairing import Pairing

COMMAND, COMMAND_FOR_ACK = 0x10, 0x11  # to an actuator; the high four bits are the version
ACK, SKIP = 0x12, 0x13  # from one
HEADER: Final = struct.Struct("<BBHIQ")  # kind, channel, actuator, epoch; `began` and `age` in one
TAG_BYTES = 8
OVERHEAD = HEADER.size + TAG_BYTES
BEGAN_BITS, AGE_BITS = 48, 16
AGE_STEPS = 256  # an age counts in these parts of a period
# `began` equals the step's number modulo this. That sets it back by 15 µs at most.
STEP_MODULUS, LOCKSTEP_MODULUS = 16, 4096

_TERMS = struct.Struct("<16sQIIII")  # label, period, actuator, inputs, plan steps, hold steps


class Header(NamedTuple):
    kind: int
    channel: int
    actuator: int
    epoch: int  # rises each time that the gateway starts
    began: int  # when the plant was measured: microseconds into the epoch
    age: int  # from then until the datagram can have arrived

    @classmethod
    def unpack(cls, datagram: bytes) -> "Header":
        kind, channel, actuator, epoch, times = HEADER.unpack_from(datagram)
        return cls(kind, channel, actuator, epoch, times % 2**BEGAN_BITS, times >> BEGAN_BITS)


def pack_header(kind: int, channel: int, actuator: int, epoch: int, began: int, age: int) -> bytes:
    return HEADER.pack(kind, channel, actuator, epoch, began | age << BEGAN_BITS)


class Signer:
    """Tags by HMAC-SHA-256. The key derives from the pairing, so both ends must share all of it."""

    def __init__(self, pairing: Pairing) -> None:
        p, size = pairing, len(pairing.trim)
        terms = _TERMS.pack(
            b"dira datagram v1", p.period_us, p.index, size, p.plan_steps, p.hold_steps
        )
        key = hmac.digest(p.key, terms + pack_inputs(p.trim), "sha256")
        self._keyed = hmac.new(key, digestmod=hashlib.sha256)

    def seal(self, contents: bytes) -> bytes:
        keyed = self._keyed.copy()
        keyed.update(contents)
        return contents + keyed.digest()[:TAG_BYTES]

    def proves(self, datagram: bytes) -> bool:
        return hmac.compare_digest(self.seal(datagram[:-TAG_BYTES]), datagram)


def pack_inputs(inputs: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(inputs)}d", *inputs)


def command_bytes(pairing: Pairing) -> int:
    return OVERHEAD + 8 * len(pairing.trim) * pairing.plan_steps
