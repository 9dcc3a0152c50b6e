"""Which user of this host is at the other end of a local connection. Only Linux says."""

import os
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

_TABLES = {socket.AF_INET: Path("/proc/net/tcp"), socket.AF_INET6: Path("/proc/net/tcp6")}
_ESTABLISHED = "01"
_CREDENTIALS = struct.Struct("=iII")  # process, user, group


def can_tell() -> bool:
    return sys.platform == "linux" and _TABLES[socket.AF_INET].exists()


def is_own(stream: socket.socket) -> bool:
    """Whether it is this process's user or root, and is still connected."""
    return can_tell() and _user(stream) in (0, os.geteuid())


def _user(stream: socket.socket) -> int | None:
    assert sys.platform == "linux"
    family = stream.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN)
    if family == socket.AF_UNIX:
        credentials = stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return int(_CREDENTIALS.unpack(credentials)[1])
    # The peer's own socket is the one with this one's two ends the other way round.
    with socket.fromfd(stream.fileno(), family, socket.SOCK_STREAM) as tcp:
        ends = [tcp.getpeername()[:2], tcp.getsockname()[:2]]
    for kind, table in _TABLES.items():
        with suppress(OSError), table.open() as rows:
            wanted = [*(_listed(kind, *end) for end in ends), _ESTABLISHED]
            for fields in map(str.split, rows):
                if fields[1:4] == wanted and fields[9] != "0":  # a closed one reads as root's
                    return int(fields[7])
    return None


def _listed(family: int, host: str, port: int) -> str:
    """An address as proc_net(5) writes it. An IPv6 socket may speak to an IPv4 one."""
    host = host.removeprefix("::ffff:")
    mapped = family == socket.AF_INET6 and ":" not in host
    words = struct.iter_unpack("=I", socket.inet_pton(family, "::ffff:" * mapped + host))
    return "".join(f"{word:08X}" for (word,) in words) + f":{port:04X}"
