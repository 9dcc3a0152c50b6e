"""Datagrams on a serial line: each has a CRC-16, COBS removes its zeros, and zeros part them."""

from binascii import crc_hqx

_BLOCK = 254  # the most bytes that one code of COBS covers
_MAX_FRAME = 2**16


def frame(datagram: bytes) -> bytes:
    """The zero in front ends whatever noise came before."""
    stuffed = bytearray()
    for run in (datagram + crc_hqx(datagram, 0xFFFF).to_bytes(2, "big")).split(b"\0"):
        for at in range(0, len(run) + 1, _BLOCK):
            block = run[at : at + _BLOCK]
            stuffed += bytes([len(block) + 1]) + block
    return b"\0" + stuffed + b"\0"


def frame_bytes(size: int) -> int:
    """The most that a datagram of this size takes on the line."""
    return size + 5 + (size + 2) // _BLOCK


class Deframer:
    def __init__(self) -> None:
        self.damaged = 0  # frames
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The datagrams that these bytes complete."""
        *frames, rest = (self._rest + data).split(b"\0")
        self._rest = rest[:_MAX_FRAME]
        opened = [_open(stuffed) for stuffed in frames if stuffed]
        self.damaged += opened.count(b"")
        return list(filter(None, opened))


def _open(stuffed: bytes) -> bytes:
    """Empty if it is damaged."""
    contents, at = bytearray(), 0
    while at < len(stuffed):
        code = stuffed[at]
        contents += stuffed[at + 1 : at + code]
        at += code
        if code <= _BLOCK and at < len(stuffed):
            contents.append(0)
    sound = at == len(stuffed) and crc_hqx(contents, 0xFFFF) == 0
    return bytes(contents[:-2]) if sound else b""
