"""A UDP socket or a serial line, as something that sends and receives datagrams and never blocks.

A port that fails loses its datagrams, as a radio would, and is opened again ten times a second.
"""

import errno
import ipaddress
import os
import socket
import sys
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from dira_protocol.datagrams.addresses import Address, SerialAddress, UdpAddress
from dira_protocol.datagrams.framing import Deframer, frame, frame_bytes
from dira_protocol.errors import InputError
from dira_protocol.miss_log import MissLog

if sys.platform != "win32":
    import fcntl
    import termios

Received = tuple[bytes, Any]  # a datagram, and where an answer to it goes

REOPEN_SECONDS = 0.1
_MOST_AT_ONCE = 256  # datagrams, so that a flood cannot keep an input past its time
_BITS_PER_BYTE = 10  # with the start and the stop bit


class Port(ABC):
    def __init__(self, address: Address) -> None:
        self.address = address
        self.files: list[int] = []  # to wait on; none while it is broken
        self._failures, self._reopen_at = MissLog(), 0.0
        try:
            self._open()
        except OSError as error:
            self.close()
            raise InputError(f"{address}: cannot open it: {error.strerror or error}") from None

    @property
    def damaged(self) -> int:
        """Frames with a wrong checksum. The kernel hides those of UDP."""
        return 0

    def airtime(self, size: int) -> int:
        """The microseconds for which a datagram of this size keeps the port busy."""
        return 0

    def send(self, datagram: bytes, to: Any = None) -> bool:
        """Whether the system took it."""
        try:
            return bool(self.files or self._reopen()) and self._write(datagram, to)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(error)
            return False

    def receive(self) -> list[Received]:
        received: list[Received] = []
        try:
            for _ in range(_MOST_AT_ONCE if self.files or self._reopen() else 0):
                received += self._read()
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error)
        return received

    def close(self) -> None:
        if self.files:
            self._close()
        self.files = []

    def _reopen(self) -> bool:
        if (now := time.monotonic()) >= self._reopen_at:
            self._reopen_at = now + REOPEN_SECONDS
            try:
                self._open()
            except OSError:
                self.close()
        return bool(self.files)

    def _fail(self, error: OSError) -> None:
        if self._is_fatal(error):
            self.close()
        self._failures.note(f"{self.address}: {error.strerror or error}", time.monotonic())

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    @abstractmethod
    def _write(self, datagram: bytes, to: Any) -> bool: ...

    @abstractmethod
    def _read(self) -> list[Received]: ...

    @abstractmethod
    def _is_fatal(self, error: OSError) -> bool:
        """Whether only opening it again can help."""


class UdpPort(Port):
    address: UdpAddress

    def __init__(self, address: UdpAddress, listen: bool) -> None:
        """It listens at the address, or else sends to it."""
        try:  # just once, since a name server may take seconds
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError):
            raise InputError(f"{address}: no host is named {address.host!r}") from None
        found.sort(key=lambda each: each[0] != socket.AF_INET)
        self._family, self._place = found[0][0], found[0][4]
        if ipaddress.ip_address(self._place[0]).is_multicast:
            raise InputError(f"{address}: multicast is not supported; give a broadcast address")
        if not (listen or address.port):
            raise InputError(f"{address}: give the port that the actuator listens on")
        if address.interface and sys.platform != "linux":
            raise InputError(f"{address}: an interface can be named on Linux only")
        self._listen = listen
        super().__init__(address)

    def _open(self) -> None:
        self._socket = udp = socket.socket(self._family, socket.SOCK_DGRAM)
        self.files = [udp.fileno()]
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if self.address.interface:
            socket.if_nametoindex(self.address.interface)  # the kernel would cut a long name short
            udp.setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.address.interface.encode()
            )
        if self._listen:
            udp.bind(self._place)
            self.address = replace(self.address, port=udp.getsockname()[1])

    def _close(self) -> None:
        self._socket.close()

    def _write(self, datagram: bytes, to: Any) -> bool:
        return self._socket.sendto(datagram, to or self._place) > 0

    def _read(self) -> list[Received]:
        return [self._socket.recvfrom(2**16)]

    def _is_fatal(self, error: OSError) -> bool:
        """An interface that was unplugged comes back under a new index."""
        gone = (errno.ENODEV, errno.ENXIO, errno.ENETUNREACH)
        return bool(self.address.interface) and error.errno in gone and not self._listen


class SerialPort(Port):
    """Eight data bits, no parity, one stop bit and no flow control."""

    address: SerialAddress

    def __init__(self, address: SerialAddress) -> None:
        if sys.platform == "win32":
            raise InputError(f"{address}: serial lines are not supported on Windows")
        if not hasattr(termios, f"B{address.baud}"):
            raise InputError(f"{address}: this system has no baud rate of {address.baud}")
        self._deframer = Deframer()
        super().__init__(address)

    @property
    def damaged(self) -> int:
        return self._deframer.damaged

    def airtime(self, size: int) -> int:
        return -(-1_000_000 * _BITS_PER_BYTE * frame_bytes(size) // self.address.baud)

    def _open(self) -> None:
        line = os.open(self.address.device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        self.files, speed = [line], getattr(termios, f"B{self.address.baud}")
        try:
            fcntl.flock(line, fcntl.LOCK_EX | fcntl.LOCK_NB)
            characters = termios.tcgetattr(line)[6]
            characters[termios.VMIN], characters[termios.VTIME] = 1, 0
            control = termios.CS8 | termios.CREAD | termios.CLOCAL
            termios.tcsetattr(line, termios.TCSANOW, [0, 0, control, 0, speed, speed, characters])
            termios.tcflush(line, termios.TCIFLUSH)
        except BlockingIOError:
            raise OSError(errno.EBUSY, "it is in use") from None
        except termios.error:
            raise OSError(errno.ENOTTY, "it is no serial line, or not one of that speed") from None

    def _close(self) -> None:
        os.close(self.files[0])

    def _write(self, datagram: bytes, to: Any) -> bool:
        """A frame that is cut short fails its checksum, and the next one's zero ends it."""
        return os.write(self.files[0], framed := frame(datagram)) == len(framed)

    def _read(self) -> list[Received]:
        if not (data := os.read(self.files[0], 4096)):
            raise OSError(errno.EIO, "the line hung up")
        return [(datagram, None) for datagram in self._deframer.feed(data)]

    def _is_fatal(self, error: OSError) -> bool:
        return True


def open_port(address: Address, listen: bool) -> Port:
    return UdpPort(address, listen) if isinstance(address, UdpAddress) else SerialPort(address)
