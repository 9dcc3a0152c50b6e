"""ZeroMQ sockets, set up so that no peer can block them or replay a backlog into them."""

import ipaddress
import logging
import select
import socket
import threading
import time
from collections.abc import Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from dira_protocol.errors import InputError, Unavailable, cannot_open
from dira_protocol.transport.connections import KEY_LENGTH, Connections
from dira_protocol.transport.keys import Keys, ServerKeys

RUNTIME_ADDRESS, PLANT_ADDRESS = "tcp://127.0.0.1:5750", "tcp://127.0.0.1:5751"
MAX_FRAME_BYTES = 2**20  # libzmq cuts a connection that announces more
QUEUED_MESSAGES = 128  # for each connection and direction
MAX_FRAMES = 16  # a few frames too many are a mistake, such as a delimiter; more are an attack
WAKE_SECONDS = 0.025  # the longest that a listener's wait lasts

Socket = zmq.Socket[bytes]

# pyzmq's Python wrappers and enums cost more than the calls under them.
_Raw: Any = zmq.backend.Socket
send_frame, receive_frame, _option = _Raw.send, _Raw.recv, _Raw.get
DONTWAIT = int(zmq.DONTWAIT)
_MORE, _POLLIN = int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.POLLIN)
_EVENTS, _SRCFD = zmq.EVENTS, int(zmq.SRCFD)

log = logging.getLogger(__name__)


def connect(context: zmq.Context[Socket], address: str, keys: Keys | None) -> Socket:
    dealer = _socket(context, zmq.DEALER, address)
    dealer.immediate = True  # queue nothing while the other end is away
    dealer.reconnect_ivl, dealer.reconnect_ivl_max = 20, 100
    try:
        if keys:
            dealer.curve_secretkey = keys.secret.encode()
            dealer.curve_publickey = zmq.curve_public(keys.secret.encode())
            dealer.curve_serverkey = keys.server.encode()
        dealer.connect(address)
    except zmq.ZMQError as error:
        dealer.close()
        mend = f"write it like {RUNTIME_ADDRESS}"
        raise InputError(
            f"{address}: cannot connect: {zmq.strerror(error.errno or 0)}; {mend}"
        ) from None
    return dealer


def readable(zmq_socket: Socket) -> bool:
    return bool(_option(zmq_socket, _EVENTS) & _POLLIN)


def wait(sockets: Sequence[tuple[Socket, int]], seconds: float, files: Sequence[int] = ()) -> None:
    """Until an event comes, or for at most this long."""
    events: list[Any] = [*sockets, *((file, _POLLIN) for file in files)]
    milliseconds = max(0, int(1000 * seconds))
    if not zmq.zmq_poll(events, milliseconds) and not milliseconds and seconds > 0:
        _wait_briefly([*(_option(each, zmq.FD) for each, _ in sockets), *files], seconds)


def _wait_briefly(files: list[int], seconds: float) -> None:
    """ZeroMQ's own wait counts in whole milliseconds only."""
    try:
        select.select(files, [], [], seconds)
    except ValueError:  # a descriptor above 1023
        time.sleep(min(seconds, 1e-4))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


class Listener:
    """A bound ROUTER. Connections are named by the identities that libzmq gives them."""

    def __init__(
        self, address: str, server_keys: ServerKeys | None = None, insecure: bool = False
    ) -> None:
        check_bind(address, guarded=bool(server_keys) or insecure)
        self.unlisted = 0  # connections turned away for their key
        self._server_keys = server_keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = router = _socket(self._context, zmq.ROUTER, address)
        router.router_mandatory = True
        router.rcvtimeo = int(1000 * WAKE_SECONDS)
        self._connections = Connections(router, server_keys.grants if server_keys else None)
        if server_keys:
            router.curve_server, router.curve_secretkey = True, server_keys.secret.encode()
            # Without both, libzmq lets every key in if the handler is missing.
            router.zap_domain = b"dira"
            with suppress(zmq.ZMQError):  # not every build has it; the hello checks the key too
                router.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
            handler = self._context.socket(zmq.REP)
            handler.bind("inproc://zeromq.zap.01")
            threading.Thread(
                target=self._authenticate, args=(handler, server_keys), daemon=True
            ).start()
        try:
            router.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            cause = zmq.strerror(error.errno or 0)
            message = f"{address}: cannot bind: {cause}; choose another address"
            raise cannot_open(message, error.errno) from None
        self._signal: int = _option(router, zmq.FD)
        self.address = router.getsockopt_string(zmq.LAST_ENDPOINT)

    def receive(self) -> tuple[bytes, bytes] | None:
        """The next connection and frame, or None after `WAKE_SECONDS`.

        With keys, the connection's name starts with the 40 characters of its proven key: a peer
        may choose its own identity, and so could otherwise inherit that of one that just left.
        """
        router, connections = self._socket, self._connections
        try:
            name = receive_frame(router)
        except zmq.Again:
            return None
        part = receive_frame(router, 0, False)  # uncopied, it also says where it came from
        if self._server_keys:
            name = part.get("User-Id").encode() + name
        connection = connections.named.get(name) or connections.identify(name, part.get(_SRCFD))
        connection.spoke, frame = True, part.bytes
        if part.more:
            frame, frames = b"", 2  # a message is one frame, so this counts as a truncated one
            while receive_frame(router, 0, False).more:
                frames += 1
                if frames == MAX_FRAMES:
                    connections.expel(connection, f"sent a message of {frames} frames or more")
        return name, frame

    def sweep(self, now: float, joined: Container[bytes]) -> list[bytes]:
        """Call it often. It cuts connections that pass a limit, and names those that closed."""
        return self._connections.sweep(now, joined)

    def is_own_user(self, name: bytes) -> bool:
        """Whether a connection comes from this process's user, or root, on this host."""
        connection = self._connections.named.get(name)
        return connection is not None and self._connections.is_own_user(connection)

    def expel(self, name: bytes) -> None:
        if connection := self._connections.named.get(name):
            self._connections.expel(connection, "flooded this server")

    def refused(self) -> dict[str, int]:
        """Connections, by cause."""
        return {"unlisted_key": self.unlisted, "cut": self._connections.cuts}

    def pending(self) -> bool:
        return bool(_option(self._socket, _EVENTS) & _POLLIN)

    def wait(self, seconds: float) -> None:
        """Until a message may be pending."""
        if not self.pending():
            _wait_briefly([self._signal], seconds)

    def send(self, connection: bytes, frame: bytes) -> bool:
        """Never blocks: false if the queue is full. `ConnectionError` if the connection is gone."""
        try:
            send_frame(
                self._socket, connection[KEY_LENGTH:] if self._server_keys else connection, _MORE
            )
            send_frame(self._socket, frame, DONTWAIT)
        except zmq.Again:
            return False
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            raise ConnectionError from None
        return True

    def close(self) -> None:
        self._socket.disable_monitor()
        self._connections.close()
        self._socket.close(linger=100)  # for the goodbyes
        self._context.term()

    def _authenticate(self, handler: Socket, server_keys: ServerKeys) -> None:
        """Answer libzmq's question about each new connection (ZAP, RFC 27), until the end."""
        last = ""
        try:
            while True:
                version, request, _, _, _, mechanism, *credentials = handler.recv_multipart()
                key = z85.encode(credentials[0]).decode() if mechanism == b"CURVE" else ""
                listed = key in server_keys.grants
                if not listed:
                    self.unlisted += 1
                    if key != last:
                        log.warning("refused the unlisted key %s", last := key)
                status = b"200" if listed and not self._connections.banned(key) else b"400"
                handler.send_multipart([version, request, status, b"", key.encode(), b""])
        except zmq.ContextTerminated:
            handler.close(linger=0)


def _socket(context: zmq.Context[Socket], kind: int, address: str) -> Socket:
    made = context.socket(kind)
    made.linger = 0
    made.maxmsgsize = MAX_FRAME_BYTES
    made.sndhwm = made.rcvhwm = QUEUED_MESSAGES
    made.ipv6 = "[" in address
    return made


def check_bind(address: str, guarded: bool) -> None:
    """Refuse an address that is ill-formed, or beyond loopback and not `guarded`."""
    scheme, _, place = address.partition("://")
    if scheme == "ipc":
        # libzmq would unlink whatever is there, be it a live socket or somebody's file.
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            path = Path(place)
            if path.exists() and (not path.is_socket() or probe.connect_ex(place) == 0):
                error = Unavailable if path.is_socket() else InputError
                raise error(f"{address}: cannot bind: it is in use; choose another address")
        return
    host, _, port = place.rpartition(":")
    if scheme != "tcp" or not (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        raise InputError(
            f"{address}: not an address; write it like {RUNTIME_ADDRESS} or ipc://PATH"
        )
    if not (guarded or is_loopback(host)):
        raise InputError(
            f"{address}: anybody who can reach this address could drive the plant; "
            "give --key and --allow, or --insecure on a network that you trust"
        )
