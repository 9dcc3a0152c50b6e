"""Learning mode's steps, kept until their ACKs have had time to come."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats, Ints
from dira_protocol.transport.peers import Peer
from dira_protocol.wire import messages
from dira_protocol.wire.experience import ACKED, LOST, UNKNOWN, row_type
from dira_protocol.wire.handshake import BEAT_SECONDS
from dira_protocol.wire.messages import Malformed
from dira_runtime.controller import Decision

# By then a node that is alive has been heard from, even if all its packets were lost.
SETTLE_SECONDS = 2.5 * BEAT_SECONDS
_MAX_BYTES = 4 * 2**20
_RECENT_PACKETS = 2000


class _Entry(NamedTuple):
    time: float
    row: bytes  # all but the ACKs, which come last
    schedule: list[int]  # of nodes
    owners: tuple[Peer | None, ...]
    acks: bytearray


class AckLog:
    def __init__(self, layout: Layout) -> None:
        M = len(layout.channels)
        self.acks = 0  # received, one for each packet
        # Of settled packets whose fate is known, for each channel:
        self.sent: Ints = np.zeros(M, np.int64)
        self.acked: Ints = np.zeros(M, np.int64)
        self._recent = np.zeros((2, M))  # the same two, fading
        self._row_type, self._actuators = row_type(layout), len(layout.actuators)
        self._batch = max(1, messages.CHUNK_BYTES // self._row_type.itemsize)
        self._capacity = _MAX_BYTES // (self._row_type.itemsize + 8 * M + 500) + self._batch
        self._open: OrderedDict[tuple[int, int], _Entry] = OrderedDict()

    def __len__(self) -> int:
        return len(self._open)

    @property
    def full(self) -> bool:
        return len(self._open) >= self._capacity

    def rates(self) -> list[float | None]:
        """Each channel's share of ACKs, over about its last `_RECENT_PACKETS`."""
        return [acked / sent if sent else None for sent, acked in self._recent.T.tolist()]

    def add(
        self,
        now: float,
        key: tuple[int, int],
        x: Floats,
        setpoint: Floats,
        reference: Floats,
        decision: Decision,
        explored: bool,
        owners: tuple[Peer | None, ...],
    ) -> None:
        """`key` is the run and the step, and `owners` are those of all nodes."""
        schedule = decision.nodes(self._actuators).tolist()
        row = b"".join(
            (
                key[0].to_bytes(8, "little"),
                key[1].to_bytes(8, "little"),
                *map(messages.pack_floats, (x, setpoint, reference, decision.plan)),
                messages.pack_indices(schedule),
                bytes([explored]),
            )
        )
        self._open[key] = _Entry(now, row, schedule, owners, bytearray(len(schedule)))

    def acknowledge(self, peer: Peer, ack: messages.Message) -> None:
        """Raises `Malformed` unless each channel carried a packet to this peer in that step."""
        entry = self._open.get((ack.run, ack.step))
        if entry is None:
            raise Malformed("stale")
        if len(ack.body) > 2 * len(entry.schedule):
            raise Malformed("oversized")
        for j in messages.unpack_indices(ack.body, 0, len(entry.schedule)):
            i = entry.schedule[j]
            if not 0 <= i < self._actuators or entry.owners[i] is not peer:
                raise Malformed("role")
            if entry.acks[j] == ACKED:
                raise Malformed("stale")
            entry.acks[j] = ACKED
            self.acks += 1

    def count_readings(self, key: tuple[int, int], channels: list[int]) -> None:
        """A reading that comes in time is its poll's ACK."""
        if entry := self._open.get(key):
            for j in channels:
                entry.acks[j] = ACKED

    def settle(self, now: float, polling: tuple[int, int] | None = None) -> Iterator[bytes]:
        """Close the steps that are old enough, or in the way. Yields their rows in batches.

        The step that is `polling` waits for its readings, which in a slow loop are due much later.
        """
        while True:
            rows: list[bytes | bytearray] = []
            crowded = self.full
            while self._open and len(rows) < 2 * self._batch:
                key, entry = next(iter(self._open.items()))
                if not crowded and (now - entry.time < SETTLE_SECONDS or key == polling):
                    break
                del self._open[key]
                for j, i in enumerate(entry.schedule):
                    if entry.acks[j] == LOST:
                        owner = entry.owners[i] if i >= 0 else None
                        if owner is None or owner.heard <= entry.time:
                            entry.acks[j] = UNKNOWN % 256
                rows += entry.row, entry.acks
            if not rows:
                return
            batch = b"".join(rows)
            self._count(np.frombuffer(batch, self._row_type)["ack"])
            yield batch

    def _count(self, acks: Ints) -> None:
        sent, acked = (acks != UNKNOWN).sum(axis=0), (acks == ACKED).sum(axis=0)
        self.sent += sent
        self.acked += acked
        self._recent = self._recent * np.exp(-sent / _RECENT_PACKETS) + (sent, acked)
