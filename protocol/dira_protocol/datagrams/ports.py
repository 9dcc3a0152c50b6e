"""A UDP socket or a serial line, as something that sends and receives datagrams and never blocks.

A port that fails loses its datagrams, as a radio would, and is opened again ten times a second.
"""

import errno
import ipaddress
import os
import select
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from dira_protocol.datagrams.addresses import Address, SerialAddress, UdpAddress, parse_address
from dira_protocol.datagrams.framing import Deframer, frame, frame_bytes
from dira_protocol.errors import ABSENT, InputError, Unavailable, cannot_open
from dira_protocol.miss_log import MissLog

if sys.platform != "win32":
    from dira_protocol.datagrams.serial_line import set_up

Received = tuple[bytes, Any]  # a datagram, and where an answer to it goes
Reply = Callable[[bytes], bool]  # sends an answer by the way that a datagram came

REOPEN_SECONDS = 0.1
_MOST_AT_ONCE = 256  # datagrams, so that a flood cannot keep an input past its time
_BITS_PER_BYTE = 10  # with the start and the stop bit


class Port(ABC):
    def __init__(self, address: Address, may_be_absent: bool) -> None:
        self.address = address
        self.files: list[int] = []  # to wait on; none while it is broken
        self._failures, self._look_at = MissLog(), 0.0
        try:
            self._open()
        except OSError as error:
            self.close()
            message = f"{address}: cannot open it: {error.strerror or error}"
            if not (may_be_absent and error.errno in ABSENT):
                raise cannot_open(message, error.errno) from None
            self._failures.note(f"{message}; going on without it until it comes", time.monotonic())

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
            return self._is_open() and self._write(datagram, to)
        except BlockingIOError:
            return False
        except OSError as error:
            self._fail(error)
            return False

    def receive(self) -> list[Received]:
        received: list[Received] = []
        try:
            for _ in range(_MOST_AT_ONCE if self._is_open() else 0):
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

    def _is_open(self) -> bool:
        if (now := time.monotonic()) >= self._look_at:
            self._look_at = now + REOPEN_SECONDS
            try:
                if self.files and self._is_unplugged():
                    self._failures.note(f"{self.address}: it was unplugged", now)
                    self.close()
                if not self.files:
                    self._open()
            except OSError:
                self.close()
        return bool(self.files)

    def _fail(self, error: OSError) -> None:
        self._failures.note(f"{self.address}: {error.strerror or error}", time.monotonic())

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    @abstractmethod
    def _write(self, datagram: bytes, to: Any) -> bool: ...

    @abstractmethod
    def _read(self) -> list[Received]: ...

    def _is_unplugged(self) -> bool:
        """For a port that would not say so by an error."""
        return False


class UdpPort(Port):
    address: UdpAddress

    def __init__(self, address: UdpAddress, listen: bool, may_be_absent: bool = False) -> None:
        """It listens at the address, or else sends to it."""
        try:  # just once, since a name server may take seconds
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            if isinstance(error, OSError) and error.errno == socket.EAI_AGAIN:
                raise Unavailable(f"{address}: no name server answers") from None
            raise InputError(f"{address}: no host is named {address.host!r}") from None
        found.sort(key=lambda each: each[0] != socket.AF_INET)
        self._family, self._place = found[0][0], found[0][4]
        if ipaddress.ip_address(self._place[0]).is_multicast:
            raise InputError(f"{address}: multicast is not supported; give a broadcast address")
        if not (listen or address.port):
            raise InputError(f"{address}: give the port that the node listens on")
        if address.interface and sys.platform != "linux":
            raise InputError(f"{address}: an interface can be named on Linux only")
        self._listen = listen
        super().__init__(address, may_be_absent)

    def _open(self) -> None:
        self._socket = udp = socket.socket(self._family, socket.SOCK_DGRAM)
        self.files = [udp.fileno()]
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if self.address.interface:
            if not (index := self._interface_index()):  # the kernel would cut a long name short
                raise OSError(errno.ENODEV, "no interface has that name")
            self._index = index
            udp.setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.address.interface.encode()
            )
        if self._listen:
            udp.bind(self._place)
            self._place = udp.getsockname()
            self.address = replace(self.address, port=int(self._place[1]))

    def _close(self) -> None:
        self._socket.close()

    def _write(self, datagram: bytes, to: Any) -> bool:
        return self._socket.sendto(datagram, to or self._place) > 0

    def _read(self) -> list[Received]:
        return [self._socket.recvfrom(2**16)]

    def _is_unplugged(self) -> bool:
        """An interface comes back under a new index, and a socket stays bound to the old one."""
        return bool(self.address.interface) and self._interface_index() != self._index

    def _interface_index(self) -> int | None:
        try:
            return socket.if_nametoindex(self.address.interface)
        except OSError:
            return None


class SerialPort(Port):
    """Eight data bits, no parity, one stop bit and no flow control."""

    address: SerialAddress

    def __init__(self, address: SerialAddress, may_be_absent: bool = False) -> None:
        if sys.platform == "win32":
            raise InputError(f"{address}: serial lines are not supported on Windows")
        self._deframer = Deframer()
        super().__init__(address, may_be_absent)

    @property
    def damaged(self) -> int:
        return self._deframer.damaged

    def airtime(self, size: int) -> int:
        return -(-1_000_000 * _BITS_PER_BYTE * frame_bytes(size) // self.address.baud)

    def _open(self) -> None:
        line = os.open(self.address.device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        self.files = [line]
        set_up(line, self.address.baud)

    def _close(self) -> None:
        os.close(self.files[0])

    def _write(self, datagram: bytes, to: Any) -> bool:
        """A frame that is cut short fails its checksum, and the next one's zero ends it."""
        return os.write(self.files[0], framed := frame(datagram)) == len(framed)

    def _read(self) -> list[Received]:
        if not (data := os.read(self.files[0], 4096)):
            raise OSError(errno.EIO, "the line hung up")
        return [(datagram, None) for datagram in self._deframer.feed(data)]

    def _fail(self, error: OSError) -> None:
        self.close()  # only opening it again can help
        super()._fail(error)


def open_port(address: Address, listen: bool, may_be_absent: bool = False) -> Port:
    """At a first start, a radio that is absent is likely to be misspelt. At a later one it
    `may_be_absent`, since one that is unplugged must not keep the others silent.
    """
    if isinstance(address, UdpAddress):
        return UdpPort(address, listen, may_be_absent)
    return SerialPort(address, may_be_absent)


class NodePorts:
    """All that an actuator or a sensor listens on."""

    def __init__(self, addresses: Sequence[str], needed: int) -> None:
        """So many must be there from the start. The others are taken up when they come."""
        if not addresses:
            raise InputError("give an address to listen on, such as udp://0.0.0.0:5760")
        self._ports: list[Port] = []
        with ExitStack() as stack:
            for address in map(parse_address, addresses):
                absent = sum(not port.files for port in self._ports)
                port = open_port(address, True, may_be_absent=absent < len(addresses) - needed)
                self._ports.append(stack.enter_context(closing(port)))
            self.close = stack.pop_all().close
        self.addresses = tuple(str(port.address) for port in self._ports)  # a port 0 is filled in

    @property
    def files(self) -> list[int]:
        return [file for port in self._ports for file in port.files]

    @property
    def damaged(self) -> int:
        return sum(port.damaged for port in self._ports)

    def receive(self) -> Iterator[tuple[bytes, Reply]]:
        for port in self._ports:
            for datagram, sender in port.receive():
                yield datagram, partial(port.send, to=sender)

    def wait(self, seconds: float) -> None:
        """Until one has something to read or may need opening again, and at most this long."""
        seconds = min(max(0.0, seconds), REOPEN_SECONDS)
        if files := self.files:
            select.select(files, [], [], seconds)
        else:
            time.sleep(seconds)
