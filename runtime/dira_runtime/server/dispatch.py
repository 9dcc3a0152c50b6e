"""The server's logic. It owns no socket and no clock: both are handed to it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.transport.keys import Grant
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire import experience, messages
from dira_protocol.wire.handshake import ACTUATOR, LEARNER, OPERATOR, PLANT
from dira_protocol.wire.messages import (
    ACK,
    CHUNK,
    FETCH,
    REQUEST,
    STATE,
    STATE_AND_REFERENCE,
    Malformed,
    Message,
)
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.control_loop import ControlLoop
from dira_runtime.server.models import ModelStore
from dira_runtime.server.requests import RequestHandler
from dira_runtime.server.settings import Settings
from dira_runtime.server.status import describe

_STATES, _REQUESTS = frozenset({STATE, STATE_AND_REFERENCE}), frozenset({REQUEST, CHUNK, FETCH})
_KINDS = {PLANT: _STATES, ACTUATOR: frozenset({ACK}), LEARNER: _REQUESTS, OPERATOR: _REQUESTS}
_HOUSEKEEPING_SECONDS = 0.02  # often, so that each round is short
_PATIENCE = 16  # other messages that a waiting state lets pass before it is answered
_BACKLOG_SECONDS = 0.05  # how long ever newer states may put the answer off


class Server:
    """Give it each frame with `receive`, and call `work` when no more wait, or it is `due`."""

    def __init__(
        self,
        models: ModelStore,
        settings: Settings,
        send: Callable[[bytes, bytes], bool],
        clock: Callable[[], float],
        grants: Mapping[str, Grant] | None = None,
        recorder: Recorder | None = None,
        unlisted: Callable[[], int] = lambda: 0,
    ) -> None:
        layout = models.current.controller.info.layout
        self._table = PeerTable(layout, _KINDS, send, settings.peer_timeout, grants)
        self._loop = ControlLoop(models, self._table, settings, clock, recorder)
        self._requests = RequestHandler(self._loop, self.status)
        self._clock, self._unlisted = clock, unlisted
        self._measured, self._tracked = len(layout.measured), len(layout.tracked)
        self._started = self._housekept = clock()
        self._waiting: tuple[Peer, int, Floats, float] | None = None  # the newest state
        self._newest = (0, -1)  # its run and step
        self._passed, self._backlog_ends = 0, 0.0
        self._told: tuple[Peer | None, Floats | None] = (None, None)  # which plant, which set-point
        self._told_reference: tuple[Peer | None, Floats | None] = (None, None)

    @property
    def due(self) -> bool:
        """Whether `work` must not wait for the end of a flood."""
        return self._passed > _PATIENCE

    def receive(self, connection: bytes, frame: bytes) -> None:
        now = self._clock()
        if now - self._housekept > self._loop.settings.peer_timeout:
            # This process stalled. Its peers must join again, which voids what they had queued.
            self._housekeep(now)
        self._passed += 1
        if accepted := self._table.receive(connection, frame, now):
            peer, message = accepted
            try:
                if message.kind in _STATES:
                    return self._take_state(peer, message, now)
                if message.kind == ACK:
                    return self._loop.ack_log.acknowledge(peer, message)
                self._requests.handle(peer, message)
            except Malformed as error:
                self._table.refused[error.cause] += 1
        self._tell_setpoint()
        self._tell_reference()
        return None

    def work(self) -> None:
        """Answer the newest state, and then see to what is not urgent."""
        waiting, self._waiting, self._passed = self._waiting, None, 0
        if waiting and waiting[0] is self._table.plant:
            self._loop.answer(*waiting)
        now = self._clock()
        if now - self._housekept >= _HOUSEKEEPING_SECONDS or self._loop.ack_log.full:
            self._housekeep(now)

    def status(self) -> dict[str, Any]:
        now = self._clock()
        return describe(self._loop, now, now - self._started, self._unlisted())

    def _take_state(self, plant: Peer, message: Message, now: float) -> None:
        kind, _, run, step, body = message
        if run != plant.welcome.run or (run == self._newest[0] and step <= self._newest[1]):
            raise Malformed("stale")
        if step >= 2**63:
            raise Malformed
        if kind == STATE:
            x, self._loop.reference_from = messages.unpack_floats(body, self._measured), None
        else:
            x = self._take_reference(plant, body)
        if self._waiting is None:
            self._backlog_ends = now + _BACKLOG_SECONDS
        if now < self._backlog_ends:
            self._passed = 0
        self._waiting, self._newest = (plant, step, x, now), (run, step)

    def _take_reference(self, plant: Peer, body: bytes) -> Floats:
        """It holds even if a newer state overtakes this one. Returns the measurement."""
        values = messages.unpack_floats(body, self._measured + self._tracked)
        reference = values[self._measured :]
        if not np.isfinite(reference).all():
            raise Malformed("non_finite")
        self._loop.move_reference(reference, plant)
        self._told_reference = plant, self._loop.reference
        return values[: self._measured]

    def _tell_reference(self) -> None:
        plant, reference, told = self._table.plant, self._loop.reference, self._told_reference
        if plant and self._tracked and (plant is not told[0] or reference is not told[1]):
            run, body = plant.welcome.run, messages.pack_floats(reference)
            step = self._newest[1] + 1 if self._newest[0] == run else 0
            if self._table.send(plant, messages.encode(messages.REFERENCE, body, run, step)):
                self._told_reference = plant, reference

    def _tell_setpoint(self) -> None:
        plant, setpoint = self._table.plant, self._loop.setpoint
        if plant and (plant is not self._told[0] or setpoint is not self._told[1]):
            frame = messages.encode(messages.SETPOINT, messages.pack_floats(setpoint))
            if self._table.send(plant, frame):
                self._told = plant, setpoint

    def _housekeep(self, now: float) -> None:
        self._housekept = now
        self._table.expire(now)
        self._requests.finish_swap()
        for rows in self._loop.ack_log.settle(now):
            frame = messages.encode(experience.message_kind(self._loop.layout), rows)
            for peer in list(self._table.peers.values()):
                if peer.hello.experience and peer.hello.role == LEARNER:
                    self._table.send(peer, frame)
