"""Polls on their way out to the wireless sensors, and the readings that answer them."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed, Message, Reading
from dira_runtime.server.control.commands import dated
from dira_runtime.server.control.state import State
from dira_runtime.server.monitoring.silence import Fate

# Whatever the delays' distribution, one step in this many is slower than all those before it.
_REMEMBERED = 100


class Joined(NamedTuple):
    """One step's readings, wired and polled."""

    y: Floats
    unread: Bools  # the wireless outputs whose sensor has not answered, or was not asked
    fates: list[Fate]


@dataclass
class _Round:
    """The polls of one step, by channel."""

    key: tuple[int, int] = (0, -1)  # its run and step
    polled: dict[int, tuple[int, Peer]] = field(default_factory=dict)  # the sensor and its owner
    awaited: set[int] = field(default_factory=set)
    answers: dict[int, tuple[tuple[float, ...], float]] = field(default_factory=dict)  # and when
    due: float | None = None  # when the step of its readings began, once that is known


class Polls:
    def __init__(self, layout: Layout, table: PeerTable) -> None:
        # For each channel and sensor: polls that were sent, and readings in time and too late.
        shape = len(layout.channels), len(layout.sensors)
        self.sent: Ints = np.zeros(shape, np.int64)
        self.answered, self.late = self.sent.copy(), self.sent.copy()
        self.read_at = [-math.inf] * len(layout.sensors)
        self._layout, self._table = layout, table
        self._spans = [layout.outputs_of(s) for s in range(len(layout.sensors))]
        self._wireless = np.zeros(len(layout.measured), bool)
        for s in layout.wireless:
            self._wireless[self._spans[s]] = True
        self._open, self._closed = _Round(), _Round()
        self._delays: deque[float] = deque(maxlen=_REMEMBERED)  # of each step's last reading

    @property
    def patience(self) -> float:
        """How long into a step a reading is waited for. The commands need the other half."""
        return min(2 * max(self._delays, default=math.inf), self._layout.period / 2)

    @property
    def polling(self) -> tuple[int, int] | None:
        """The run and step whose readings are yet to come."""
        return self._open.key if self._open.awaited else None

    def send(self, polls: Ints, key: tuple[int, int], began: float | None) -> None:
        """`polls` has each channel's sensor, and `key` is the run and the step."""
        self._open = sent = _Round(key)
        owners = self._table.node_owners[len(self._layout.actuators) :]
        packets: dict[Peer, list[Reading]] = {}
        for j, s in enumerate(polls.tolist()):
            if s >= 0 and (owner := owners[s]):
                packets.setdefault(owner, []).append(Reading(j, s))
                sent.polled[j] = s, owner
                self.sent[j, s] += 1
        sent.awaited = set(sent.polled)
        for owner, some in packets.items():
            body, timing = dated(messages.pack_packets(some), began, owner)
            self._table.send(owner, messages.encode(messages.POLL, body, *key, timing))

    def take(self, peer: Peer, message: Message, now: float) -> list[int]:
        """Returns the channels whose readings are in time. `Malformed` takes none of them."""
        key = message.run, message.step
        asked = self._open if key == self._open.key else self._closed
        readings = self._checked(peer, message, asked)
        asked.awaited.difference_update(reading.channel for reading in readings)
        readings = [reading for reading in readings if reading.values]
        if asked is self._open:
            asked.answers |= {j: (values, now) for j, _, values in readings}
            return [reading.channel for reading in readings]
        for j, s, _ in readings:
            self.late[j, s] += 1
            if asked.due is not None:
                self._delays.append(now - asked.due)
        return []

    def deadline(self, state: State) -> float:
        """When to decide its step at the latest. That is at once if no reading is to come."""
        asked, peers = self._open, self._table.peers
        if asked.awaited and asked.key == (state.run, state.step - 1):
            owners = (asked.polled[j][1] for j in asked.awaited)
            if any(peers.get(owner.connection) is owner for owner in owners):
                if state.began is None:
                    return state.arrived + self._table.timeout
                return state.began + self.patience
        return -math.inf

    def join(self, state: State) -> Joined:
        """End the wait. Readings that were taken for another step than this are dropped."""
        asked = self._closed = self._open
        self._open, unread = _Round(), self._wireless.copy()
        joined = Joined(np.where(unread, np.nan, state.y), unread, [])
        follows = asked.key == (state.run, state.step - 1)
        asked.due = state.began if follows else None
        for j, (values, arrived) in asked.answers.items():
            s, owner = asked.polled[j]
            # A sensor with a clock of its own does not wait for a plant that has stalled.
            early = asked.due is not None and arrived < asked.due - self._layout.period
            if not follows or (early and owner.hello.timed):
                self.late[j, s] += 1
                continue
            joined.y[self._spans[s]], unread[self._spans[s]] = values, False
            self.answered[j, s] += 1
            self.read_at[s] = arrived
        if follows:
            joined.fates.extend(
                Fate(j, s, j in asked.answers) for j, (s, _) in asked.polled.items()
            )
        if asked.answers and asked.due is not None:
            self._delays.append(max(0, max(at for _, at in asked.answers.values()) - asked.due))
        return joined

    def _checked(self, peer: Peer, message: Message, asked: _Round) -> list[Reading]:
        if (message.run, message.step) != asked.key:
            raise Malformed("stale")
        if len(message.body) > 8 * len(asked.polled) * (1 + len(self._wireless)):
            raise Malformed("oversized" if asked.polled else "stale")
        readings, left = messages.unpack_readings(message.body), set(asked.awaited)
        for j, s, values in readings:
            if j not in left:
                raise Malformed("stale")
            left.remove(j)
            if asked.polled[j] != (s, peer):
                raise Malformed("role")
            if len(values) not in (0, self._layout.outputs_per_sensor[s]):
                raise Malformed
        if not readings:
            raise Malformed("truncated")
        return readings
