"""Which user of this host is at the other end of a local connection. Only Linux says."""

import os
import socket
import struct
import sys
from contextlib import suppress

# Of sock_diag(7): a netlink header, and then inet_diag_req_v2 or inet_diag_msg. Reading
# /proc/net/tcp gives the same, but takes the kernel milliseconds.
_SOCK_DIAG, _BY_FAMILY, _REQUEST, _ANY, _ESTABLISHED = 4, 20, 1, 2**32 - 1, 1
_QUESTION = struct.Struct("=IHH8x BBxxI 4s16s16s4xII")
_ANSWER = struct.Struct("=4xH10x xBxx48x12xII")  # kind, state, user, inode
_CREDENTIALS = struct.Struct("=iII")  # process, user, group


def is_own(stream: socket.socket) -> bool:
    """Whether it is this process's user or root, and is still connected."""
    with suppress(OSError, struct.error):
        return sys.platform == "linux" and _user(stream) in (0, os.geteuid())
    return False


def can_tell() -> bool:
    """By trying it, since a kernel may be built without the means."""
    with (
        suppress(OSError),
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as stream,
    ):
        return is_own(stream)
    return False


def _user(stream: socket.socket) -> int | None:
    assert sys.platform == "linux"
    family = stream.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN)
    if family == socket.AF_UNIX:
        credentials = stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return int(_CREDENTIALS.unpack(credentials)[1])
    # The peer's own socket is the one with this one's two ends the other way round.
    with socket.fromfd(stream.fileno(), family, socket.SOCK_STREAM) as tcp:
        ends = tcp.getpeername(), tcp.getsockname()
    ports = struct.pack("!HH", *(end[1] for end in ends))
    hosts = (socket.inet_pton(family, end[0]) for end in ends)
    header = _QUESTION.size, _BY_FAMILY, _REQUEST, family, socket.IPPROTO_TCP, _ANY
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _SOCK_DIAG) as kernel:
        kernel.send(_QUESTION.pack(*header, ports, *hosts, _ANY, _ANY))
        kind, state, user, inode = _ANSWER.unpack_from(kernel.recv(4096, socket.MSG_DONTWAIT))
    # A socket that was closed has no inode, and reads as root's.
    return int(user) if kind == _BY_FAMILY and state == _ESTABLISHED and inode else None
