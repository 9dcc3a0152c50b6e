"""A listener's open connections, and the cutting of those that would cost the others their steps.

libzmq can neither close one connection of a ROUTER nor bound a message of many frames, which it
buffers whole and then hands over before anything else. So this goes beneath it, to the descriptors.
"""

import logging
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass

import zmq

from dira_protocol.timing import clocks
from dira_protocol.transport import users
from dira_protocol.transport.keys import Grant
from dira_protocol.wire.handshake import OPERATOR
from dira_protocol.wire.messages import MAX_MESSAGE_BYTES

SWEEP_SECONDS = 0.025
IDLE_SECONDS = 15.0  # for a connection that has not joined; a live peer says hello far sooner
BAN_SECONDS = 30.0  # one stall of a few steps in this time is well under 1% of them
MAX_UNFINISHED_BYTES = 2 * MAX_MESSAGE_BYTES
MAX_SILENT = 256  # connections that have yet to send a message, and so have no known key
CONNECTIONS_PER_KEY, CONNECTIONS_PER_NODE = 48, 4  # room for those that a redial leaves behind
KEY_LENGTH = 40

_HANDSHAKE_SECONDS = 1.0
_EVENT = struct.Struct("=HI")  # from the socket's monitor: what happened, and to which descriptor
_BYTES_RECEIVED = struct.Struct("=128xQ")  # in Linux's tcp_info

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Connection:
    descriptor: int
    heard: float  # when it opened, or the last sweep after a message
    name: bytes = b""  # as the listener hands it out; empty before the first message
    spoke: bool = False  # since the last sweep
    mark: int | None = None  # the bytes that it had received when it fell silent
    cut: bool = False
    own_user: bool | None = None  # asked only once, since it takes the kernel milliseconds


class Connections:
    def __init__(self, router: zmq.Socket[bytes], grants: Mapping[str, Grant] | None) -> None:
        self.named: dict[bytes, Connection] = {}
        self.cuts = 0  # connections cut for passing a limit
        self._open: dict[int, Connection] = {}
        self._closed: list[Connection] = []
        self._banned: dict[str, float] = {}  # until when; the authenticator's thread reads it
        self._grants, self._swept = grants, 0.0
        router.monitor("inproc://connections", zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._events = router.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # a full queue would block libzmq's thread
        self._events.connect("inproc://connections")

    def banned(self, key: str) -> bool:
        return clocks.seconds() < self._banned.get(key, 0.0)

    def identify(self, name: bytes, descriptor: int) -> Connection:
        """Take a connection's first message."""
        now = clocks.seconds()
        self._read_events(now)
        connection = self._open.get(descriptor)
        if connection is None:  # it has closed already
            self._closed.append(connection := Connection(descriptor, now))
        elif connection.name:  # that name was of a closed one, whose descriptor this one inherited
            self._closed.append(connection)
            self._open[descriptor] = connection = Connection(descriptor, now)
        connection.name, self.named[name] = name, connection
        return connection

    def is_own_user(self, connection: Connection) -> bool:
        if connection.own_user is None:
            connection.own_user = False
            with suppress(OSError), _Borrowed(connection.descriptor) as stream:
                own = users.is_own(stream)
                self._read_events(clocks.seconds())  # the descriptor may be somebody else's by now
                connection.own_user = own and self._open.get(connection.descriptor) is connection
        return connection.own_user

    def expel(self, connection: Connection, cause: str) -> None:
        """Cut it, and turn its key away for a while. An operator must always get in."""
        self.cuts += not connection.cut
        self._cut(connection)
        key = self._key(connection)
        if self._grants and key and self._grants[key].role != OPERATOR and not self.banned(key):
            self._banned[key] = clocks.seconds() + BAN_SECONDS
            log.warning("the key %s %s; it is refused for %g s", key, cause, BAN_SECONDS)
            for other in list(self._open.values()):
                if self._key(other) == key:
                    self._cut(other)

    def sweep(self, now: float, joined: Container[bytes]) -> list[bytes]:
        """Apply the limits, if that is due. Returns the names of connections that have closed."""
        if now - self._swept < SWEEP_SECONDS:
            return []
        self._swept = now
        # They are kept until their last messages, such as a goodbye, have been read.
        gone = [c for c in self._closed if not c.spoke and self.named.get(c.name) is c]
        self._closed = [c for c in self._closed if c.spoke]
        for connection in gone:
            del self.named[connection.name]
        self._read_events(now)
        for connection in self._closed:
            connection.spoke = False
        for connection in list(self._open.values()):
            if connection.spoke:
                connection.spoke, connection.heard, connection.mark = False, now, None
            elif self._unfinished(connection) > MAX_UNFINISHED_BYTES:
                self.expel(connection, "sent a message without an end")
            elif now - connection.heard > IDLE_SECONDS and connection.name not in joined:
                self._cut(connection)  # a host that lost power never closes its end
        if len(self._open) > CONNECTIONS_PER_KEY:
            self._limit_numbers(now)
        return [connection.name for connection in gone]

    def close(self) -> None:
        self._events.close(linger=0)

    def _read_events(self, now: float) -> None:
        while self._events.poll(0):
            event, descriptor = _EVENT.unpack(self._events.recv_multipart()[0])
            if old := self._open.pop(descriptor, None):
                self._closed.append(old)
            if event == zmq.EVENT_ACCEPTED:
                self._open[descriptor] = Connection(descriptor, now)

    def _unfinished(self, connection: Connection) -> int:
        """The bytes that have come while no message did, or 0 where the system does not say."""
        if sys.platform != "linux" or connection.cut:
            return 0
        try:
            with _Borrowed(connection.descriptor) as tcp:
                info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
            received: int = _BYTES_RECEIVED.unpack(info)[0]
        except (OSError, struct.error):
            return 0
        if connection.mark is None:
            connection.mark = received
        return received - connection.mark

    def _limit_numbers(self, now: float) -> None:
        """The longest silent go first, so a newcomer always gets its turn."""
        live = sorted((c for c in self._open.values() if not c.cut), key=lambda c: c.heard)
        for connection in [c for c in live if not c.name][:-MAX_SILENT]:
            if now - connection.heard > _HANDSHAKE_SECONDS:
                self.expel(connection, "")
        by_key = defaultdict(list)
        for connection in live:
            by_key[self._key(connection)].append(connection)
        for key, held in by_key.items():
            if self._grants and key:
                most = CONNECTIONS_PER_KEY + CONNECTIONS_PER_NODE * self._grants[key].nodes
                for connection in held[:-most]:
                    self.expel(connection, f"opened more than {most} connections")

    def _key(self, connection: Connection) -> str:
        """Empty if it is not known, or there are no keys."""
        key = connection.name[:KEY_LENGTH].decode(errors="replace")
        return key if self._grants and key in self._grants else ""

    def _cut(self, connection: Connection) -> None:
        """libzmq then sees the end of the stream, drops what is unfinished, and closes it."""
        if connection.cut:
            return
        connection.cut = True
        self._read_events(clocks.seconds())  # or the descriptor might be somebody else's by now
        if self._open.get(connection.descriptor) is connection:
            with suppress(OSError), _Borrowed(connection.descriptor) as stream:
                stream.shutdown(socket.SHUT_RDWR)


class _Borrowed(socket.socket):
    """A descriptor that stays libzmq's to close."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)

    def close(self) -> None:
        self.detach()
