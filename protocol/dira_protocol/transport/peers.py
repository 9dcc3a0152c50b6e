"""Who is connected to a listener, in which role, and whether they are still alive.

It has no socket and no clock: frames and the time come in as arguments.
"""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field

from dira_protocol.layout import Layout, contrast
from dira_protocol.timing.clocks import OffsetBound, microseconds, period_us
from dira_protocol.transport import places
from dira_protocol.transport.connections import KEY_LENGTH
from dira_protocol.transport.keys import Grant
from dira_protocol.transport.rate_limit import (
    FLOOD_LIMIT,
    WASTE_LIMIT,
    WASTE_PER_NODE,
    RateLimit,
    work_of,
)
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import (
    ACTUATOR,
    LEARNER,
    NODE_ROLES,
    OPERATOR,
    PLANT,
    SIDES,
    Hello,
    Refusal,
    Welcome,
)
from dira_protocol.wire.messages import Malformed, Message, Packet

CAUSES = (
    "truncated",
    "oversized",
    "malformed",
    "unknown",
    "version",
    "flood",
    "stranger",
    "role",
    "mismatch",
    "taken",
    "stale",
    "non_finite",
)

_UNMETERED = {
    messages.STATE,
    messages.STATE_AND_REFERENCE,
    messages.LOADS,
    messages.ACK,
    messages.READING,
    messages.DRIVE,
    messages.CHUNK,
    messages.FETCH,
}
_JSON = {messages.HELLO, messages.REQUEST}
_SPARE_JSON_BYTES = 16 * 2**10
_WHO = messages.encode(messages.WHO)

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Peer:
    connection: bytes
    hello: Hello
    welcome: Welcome
    name: str
    kinds: frozenset[int]  # what it may send
    heard: float
    clock: OffsetBound = field(init=False)
    left: bool = False  # whether it has gone of its own accord

    def __post_init__(self) -> None:
        terms, period = self.welcome, period_us(self.welcome.period)
        # A state must leave its command half a period for the rest of the way.
        life = (terms.plan_steps + terms.hold_steps) * period - period // 2
        self.clock = OffsetBound(period, life)

    def when(self, sent: int | None, now: float) -> float:
        """When a message that is read now was sent, by this end's clock."""
        return now if sent is None else now - max(0, self.clock.lag(sent, microseconds(now))) / 1e6


class PeerTable:
    def __init__(
        self,
        layout: Layout,
        kinds: Mapping[str, frozenset[int]],
        send: Callable[[bytes, bytes], bool],
        timeout: float,
        grants: Mapping[str, Grant] | None = None,
        expel: Callable[[bytes], None] = lambda connection: None,
    ) -> None:
        """`kinds` holds the roles that may join, and what each may send."""
        self.peers: dict[bytes, Peer] = {}
        self.plant: Peer | None = None
        # Replaced, never changed: whoever keeps it can tell a change, and knows who was there.
        self.owners: tuple[Peer | None, ...] = (None,) * len(layout.actuators)
        self.node_owners: tuple[Peer | None, ...] = (None,) * len(layout.nodes)  # sensors too
        self.refused = dict.fromkeys(CAUSES, 0)
        self.lost = 0  # plants and nodes that went without a goodbye
        self.missed = 0  # commands that actuators say they did not take in their step
        self.unsent = 0  # messages that found a queue full
        self._layout, self._kinds, self._send = layout, kinds, send
        self.timeout, self._grants = timeout, grants
        self._rate_limit, self._waste_limit, self._expel = RateLimit(), RateLimit(), expel
        # Parsing holds up a step, so JSON may be little longer than this loop can need.
        self._max_json = _SPARE_JSON_BYTES + 3 * len(messages.pack_json(asdict(layout)))
        self._last_refusal = ""

    def receive(self, connection: bytes, frame: bytes, now: float) -> tuple[Peer, Message] | None:
        """Deal with a handshake, a beat or a bad frame. Anything else is handed back."""
        peer = self.peers.get(connection)
        try:
            if len(frame) > messages.MAX_MESSAGE_BYTES:
                raise Malformed("oversized")
            message = messages.decode(frame)
        except Malformed as error:
            if self._afford(connection, peer, len(frame), now):
                self.refused[error.cause] += 1
                if error.cause == "version":
                    reason = contrast(f"protocol version {messages.VERSION}", frame[4], SIDES)
                    self._answer(connection, Refusal(reason).encode())
            return None
        kind = message.kind
        if peer:
            peer.heard = now
            if kind in _UNMETERED and kind in peer.kinds:
                return peer, message
        if not self._afford(connection, peer, len(frame), now):
            return None
        if kind in _JSON and len(frame) > self._max_json:
            self._refuse_long(connection, peer, message)
        elif peer and kind in peer.kinds:
            return peer, message
        else:
            self._housekeep(connection, peer, message, now)
        return None

    def send(self, peer: Peer, frame: bytes) -> bool:
        try:
            if self._send(peer.connection, frame):
                return True
            self.unsent += 1
        except ConnectionError:
            self._drop(peer, "its connection closed")
        return False

    def expire(self, now: float) -> None:
        for peer in [p for p in self.peers.values() if now - p.heard > p.welcome.timeout]:
            self._drop(peer, f"silent for {peer.welcome.timeout:g} s")

    def waste(self, connection: bytes, cause: str, work: float, now: float) -> None:
        """Count a refused message that no rate limit has held back. A key is cut off for many."""
        self.refused[cause] += 1
        grant = self._grant(connection)
        # Without the plant there is no control, so cutting it off would help nobody.
        if grant and grant.role != PLANT:
            limit = WASTE_LIMIT + WASTE_PER_NODE * grant.nodes
            if not self._waste_limit.allows(self._key(connection), work, limit, now):
                self._expel(connection)

    def closed(self, connections: Iterable[bytes]) -> None:
        for peer in filter(None, map(self.peers.get, connections)):
            self._drop(peer, "its connection closed")

    def absent(self) -> list[int]:
        """The nodes that nobody stands for."""
        return [i for i in self._layout.wireless_nodes if self.node_owners[i] is None]

    def beat(self, peer: Peer, echo: int = 0) -> None:
        """Show that this end is alive. A plant also learns which nodes are absent."""
        known = len(self.node_owners if peer.hello.polls else self.owners)
        absent = [i for i in self.absent() if i < known] if peer is self.plant else []
        self.send(peer, messages.encode(messages.BEAT, messages.pack_indices(absent), step=echo))

    def _afford(self, connection: bytes, peer: Peer | None, size: int, now: float) -> bool:
        # Until they join, a key's connections share one allowance, or it could open more for more.
        sender = connection if peer else self._key(connection) or connection
        if self._rate_limit.allows(sender, work_of(size), FLOOD_LIMIT, now):
            return True
        self.waste(connection, "flood", work_of(size), now)
        return False

    def _key(self, connection: bytes) -> bytes:
        """Empty if there are no keys."""
        return connection[:KEY_LENGTH] if self._grants else b""

    def _grant(self, connection: bytes) -> Grant | None:
        return (self._grants or {}).get(self._key(connection).decode(errors="replace"))

    def _refuse_long(self, connection: bytes, peer: Peer | None, got: Message) -> None:
        reason = f"its message is longer than the {self._max_json} bytes that this loop allows"
        if got.kind == messages.HELLO:
            self._refuse(connection, "oversized", Refusal(reason))
        else:
            self.refused["oversized"] += 1
            reply = messages.encode(
                messages.REPLY, messages.pack_json({"error": reason}), 0, got.step
            )
            self._answer(connection, reply if peer else _WHO)

    def _housekeep(self, connection: bytes, peer: Peer | None, got: Message, now: float) -> None:
        if got.kind == messages.HELLO:
            try:
                self._greet(connection, Hello.decode(got.body), now)
            except Malformed:
                self._refuse(connection, "malformed", Refusal("the hello is malformed"))
        elif peer is None:
            self.refused["stranger"] += 1
            self._answer(connection, _WHO)
        elif got.kind == messages.BEAT:
            if peer.hello.role == ACTUATOR and len(got.body) == messages.MISSES.size:
                self.missed += messages.MISSES.unpack(got.body)[0]
            self.beat(peer, got.step)
        elif got.kind == messages.CLOCK:
            self._compare_clocks(peer, got, now)
        elif got.kind == messages.BYE:
            self._drop(peer, None)
        else:
            known = any(got.kind in kinds for kinds in self._kinds.values())
            self.refused["role" if known else "unknown"] += 1

    def _compare_clocks(self, peer: Peer, got: Message, now: float) -> None:
        """This end keeps track of a plant's clock. A node keeps track of this end's."""
        try:
            peer.when(messages.unpack_time(got.body), now)
        except Malformed as error:
            self.refused[error.cause] += 1
            return
        if peer.hello.role in NODE_ROLES:
            body = got.body + messages.TIME.pack(microseconds(now))
            self.send(peer, messages.encode(messages.CLOCK, body))

    def _greet(self, connection: bytes, hello: Hello, now: float) -> None:
        if peer := self.peers.get(connection):
            if hello == peer.hello:  # sent again before the welcome arrived
                self.send(peer, peer.welcome.encode())
                self.beat(peer)
                return
            self._drop(peer, None)
        # The role comes first: a mismatch would tell a key about a loop that is not its own.
        if not self._permitted(connection, hello):
            self._refuse(connection, "role", Refusal("that role is not open to this peer"))
        elif difference := hello.mismatch(self._layout):
            self._refuse(connection, "mismatch", Refusal(f"it does not fit: {difference}"))
        elif refusal := self._taken(connection, hello):
            self._refuse(connection, "taken", refusal)
        else:
            self._admit(connection, hello, now)

    def _permitted(self, connection: bytes, hello: Hello) -> bool:
        if hello.role not in self._kinds or (hello.actuators and hello.role != ACTUATOR):
            return False
        if hello.sensors and hello.role not in NODE_ROLES:
            return False
        if self._grants is None:
            return True
        grant = self._grant(connection)
        return grant is not None and grant.covers(hello)

    def _taken(self, connection: bytes, hello: Hello) -> Refusal | None:
        if hello.role in (LEARNER, OPERATOR):
            others = [peer for peer in self.peers.values() if peer.hello.role == hello.role]
            keys = [self._key(peer.connection) for peer in others]
            if hello.role == LEARNER:
                return places.refuse_learner(keys, self._key(connection))
            if (k := places.operator_to_drop(keys)) is not None:
                self._drop(others[k], None)
            return None
        holders = [self.node_owners[i] for i in hello.nodes(self._layout)] or [self.plant]
        for holder in dict.fromkeys(filter(None, holders)):
            self.beat(holder)  # fails at once if it was killed
            if holder.connection in self.peers:
                reason = f"{holder.name} is already connected, and live"
                return Refusal(reason, holder.welcome.timeout + 1)
        return None

    def _admit(self, connection: bytes, hello: Hello, now: float) -> None:
        layout, name = self._layout, f"the {hello.role}"
        run, timeout = 0, self.timeout
        told = layout if hello.role != ACTUATOR or hello.gateway or hello.sensors else None
        nodes = hello.nodes(layout)
        if hello.role == PLANT:
            # A fresh run for each handshake makes everything sent before it worthless.
            run, timeout = 1 + secrets.randbelow(2**53 - 1), max(timeout, 3 * layout.period)
        elif nodes:
            name = layout.name_nodes(nodes)
        else:
            timeout = max(timeout, places.SUPERVISOR_TIMEOUT)
        actuators = nodes[: len(hello.actuators)]
        trims = tuple(Packet(0, i, layout.trim[layout.inputs_of(i)]) for i in actuators)
        terms = layout.period, layout.hold_steps, trims, told, layout.plan_steps, hello.timed
        welcome = Welcome(run, timeout, *terms)
        peer = Peer(connection, hello, welcome, name, self._kinds[hello.role], now)
        if not self._answer(connection, welcome.encode()):
            return
        self.peers[connection] = peer
        if hello.role == PLANT:
            self.plant = peer
        elif nodes:
            self._assign(nodes, peer)
        else:
            return
        log.info("%s joined", name)
        for departure in layout.departures(hello.layout, (SIDES[0], name)) if hello.layout else ():
            log.warning("%s", departure)
        if self.plant:
            self.beat(self.plant)

    def _drop(self, peer: Peer, cause: str | None) -> None:
        if self.peers.pop(peer.connection, None) is None:
            return
        peer.left = cause is None
        if peer is self.plant:
            self.plant = None
        elif nodes := peer.hello.nodes(self._layout):
            self._assign(nodes, None)
        else:
            return
        if cause:
            self.lost += 1
            log.warning("lost %s: %s", peer.name, cause)
        else:
            log.info("%s left", peer.name)
        if self.plant:
            self.beat(self.plant)

    def _assign(self, nodes: list[int], peer: Peer | None) -> None:
        self.node_owners = tuple(peer if i in nodes else p for i, p in enumerate(self.node_owners))
        self.owners = self.node_owners[: len(self.owners)]

    def _refuse(self, connection: bytes, cause: str, refusal: Refusal) -> None:
        self.refused[cause] += 1
        self._answer(connection, refusal.encode())
        if refusal.reason != self._last_refusal:
            self._last_refusal = refusal.reason
            log.warning("refused a peer: %.300s", refusal.reason)

    def _answer(self, connection: bytes, frame: bytes) -> bool:
        try:
            return self._send(connection, frame)
        except ConnectionError:
            return False
