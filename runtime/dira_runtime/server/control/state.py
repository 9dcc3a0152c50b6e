"""What begins a step: a plant's state, or for a loop with no plant the server's own clock."""

import math
import secrets
from typing import NamedTuple

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_protocol.transport.peers import Peer, PeerTable


class State(NamedTuple):
    """What a plant sent for one step. Times are by this server's clock."""

    plant: Peer | None  # None if the server keeps the time itself
    run: int
    step: int
    y: Floats
    began: float | None  # when it was measured; None in lockstep, where time stands still
    arrived: float


class OwnClock:
    """With no wired sensor, it begins the steps while no plant is there to do so.

    It starts for a sensor that keeps time too, and then outlasts it, as the estimate should.
    """

    def __init__(self, layout: Layout, table: PeerTable) -> None:
        self.due = math.inf  # when the next step begins
        self._table, self._period, self._actuators = table, layout.period, len(layout.actuators)
        self._needed = 0 < len(layout.wireless) == len(layout.sensors)
        self._nothing = np.full(len(layout.measured), np.nan)
        self._run = self._step = 0
        self._plant: Peer | None = None  # the last that was there
        self._plant_seen = -math.inf

    def begin(self, now: float) -> State | None:
        """The newest step that has begun since the last call."""
        table = self._table
        if not self._needed:
            return None
        if table.plant:
            self.due, self._plant, self._plant_seen = math.inf, table.plant, now
        elif self.due == math.inf and self._may_start(now):
            self.due, self._run, self._step = now, 1 + secrets.randbelow(2**53 - 1), -1
        if now < self.due:
            return None
        missed = int((now - self.due) / self._period)
        began = self.due + missed * self._period
        self.due, self._step = began + self._period, self._step + missed + 1
        return State(None, self._run, self._step, self._nothing, began, now)

    def _may_start(self, now: float) -> bool:
        """A plant that says goodbye has ended an emulation, whose sensors are about to go too."""
        if self._plant and self._plant.left and now - self._plant_seen < self._table.timeout:
            return False
        sensors = self._table.node_owners[self._actuators :]
        return any(peer and peer.hello.timed for peer in sensors)
