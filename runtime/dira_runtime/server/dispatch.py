"""The server's logic. It owns no socket and no clock: both are handed to it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.transport.keys import Grant
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.transport.rate_limit import work_of
from dira_protocol.transport.sockets import Listener
from dira_protocol.wire import experience, messages
from dira_protocol.wire.handshake import ACTUATOR, LEARNER, OPERATOR, PLANT, SENSOR
from dira_protocol.wire.messages import (
    ACK,
    CHUNK,
    FETCH,
    LOADS,
    READING,
    REFERENCE,
    REQUEST,
    SETPOINT,
    STATE,
    STATE_AND_REFERENCE,
    Malformed,
    Message,
)
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.control.control_loop import ControlLoop
from dira_runtime.server.control.state import OwnClock, State
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.requests import RequestHandler
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.settings import Settings
from dira_runtime.server.status import describe

_STATES, _REQUESTS = frozenset({STATE, STATE_AND_REFERENCE}), frozenset({REQUEST, CHUNK, FETCH})
_KINDS = {
    PLANT: _STATES | {LOADS},
    ACTUATOR: frozenset({ACK, READING}),
    SENSOR: frozenset({READING}),
    LEARNER: _REQUESTS,
    OPERATOR: _REQUESTS,
}
_HOUSEKEEPING_SECONDS = 0.02  # often, so that each round is short
_DISK_SECONDS = 0.002  # between looks at whether a change is on disk
_PATIENCE = 16  # other messages that a waiting state lets pass before it is answered
_PATIENCE_SECONDS = 0.001  # and for how long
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
        listener: Listener | None = None,
        state_file: StateFile | None = None,
    ) -> None:
        layout = models.current.layout
        expel = listener.expel if listener else lambda connection: None
        may_change = listener.is_own_user if listener and settings.own_user_only else None
        self._table = PeerTable(layout, _KINDS, send, settings.peer_timeout, grants, expel)
        self._loop = ControlLoop(models, self._table, settings, clock, recorder, state_file)
        self._requests = RequestHandler(self._loop, self.status, may_change)
        self._clock, self._listener = clock, listener
        self._own_clock = OwnClock(layout, self._table)
        self._measured, self._tracked = len(layout.measured), len(layout.tracked)
        self._started = self._housekept = clock()
        self._waiting: State | None = None  # the newest
        self._newest = (0, -1)  # its run and step
        self._passed, self._backlog_ends = 0, 0.0
        # For each kind of message, which plant knows which set-point or reference.
        self._told: dict[int, tuple[Peer, Floats]] = {}

    @property
    def due(self) -> bool:
        """Whether `work` must not wait for the end of a flood."""
        return self._passed > _PATIENCE

    @property
    def pause(self) -> float:
        """The seconds after which `work` is needed again, even if no frame comes."""
        deadline = self._loop.polls.deadline(self._waiting) if self._waiting else math.inf
        due = min(self._loop.due, self._own_clock.due, deadline) - self._clock()
        return max(0.0, min(due, _DISK_SECONDS) if self._requests.unconfirmed else due)

    def receive(self, connection: bytes, frame: bytes) -> None:
        now = self._clock()
        if now - self._housekept > self._loop.settings.peer_timeout:
            # This process stalled. Its peers must join again, which voids what they had queued.
            self._housekeep(now)
        late = self._waiting and now - self._waiting.arrived > _PATIENCE_SECONDS
        self._passed += _PATIENCE if late else 1
        if accepted := self._table.receive(connection, frame, now):
            peer, message = accepted
            try:
                if message.kind in _STATES:
                    return self._take_state(peer, message, now)
                if message.kind == LOADS:
                    return self._take_loads(peer, message)
                if message.kind == ACK:
                    return self._loop.ack_log.acknowledge(peer, message)
                if message.kind == READING:
                    return self._take_readings(peer, message, now)
                self._requests.handle(peer, message)
            except Malformed as error:
                work = work_of(len(frame), of_a_step=message.kind not in _REQUESTS)
                self._table.waste(connection, error.cause, work, now)
        self._tell_plant()
        return None

    def work(self) -> None:
        """Answer the newest state once its readings are in, and then see to what is not urgent."""
        if own := self._own_clock.begin(now := self._clock()):
            self._loop.monitor.links.count_state(None, now, lockstep=False)
        waiting, self._waiting, self._passed = own or self._waiting, None, 0
        if waiting and waiting.plant is self._table.plant:
            if now < self._loop.polls.deadline(waiting):
                self._waiting = waiting
            else:
                self._loop.answer(waiting)
        self._loop.send_if_due(now := self._clock())
        if self._requests.unconfirmed:
            self._requests.confirm()
        if now - self._housekept >= _HOUSEKEEPING_SECONDS or self._loop.ack_log.full:
            self._housekeep(now)

    def status(self) -> dict[str, Any]:
        now = self._clock()
        refused = self._listener.refused() if self._listener else {}
        return describe(self._loop, now, now - self._started, refused)

    def _take_state(self, plant: Peer, message: Message, now: float) -> None:
        kind, flags, run, step, _ = message
        body, measured = messages.split_time(message)
        if run != plant.welcome.run or (run == self._newest[0] and step <= self._newest[1]):
            raise Malformed("stale")
        if step >= 2**63:
            raise Malformed
        if kind == STATE:
            x, self._loop.reference_from = messages.unpack_floats(body, self._measured), None
        else:
            x = self._take_reference(plant, body)
        lockstep = bool(flags & messages.LOCKSTEP)
        self._loop.monitor.links.count_state(plant, now, lockstep)
        if self._waiting is None:
            self._backlog_ends = now + _BACKLOG_SECONDS
        if now < self._backlog_ends:
            self._passed = 0
        began = None if lockstep else plant.when(measured, now)
        self._waiting, self._newest = State(plant, run, step, x, began, now), (run, step)

    def _take_loads(self, plant: Peer, message: Message) -> None:
        if message.run != plant.welcome.run:
            raise Malformed("stale")
        self._loop.decider.loads.from_plant(self._loop.models.current.layout, message.body)
        if self._clock() < self._backlog_ends:
            self._passed = 0  # its state is next in the queue

    def _take_readings(self, peer: Peer, message: Message, now: float) -> None:
        if channels := self._loop.polls.take(peer, message, now):
            self._loop.ack_log.count_readings((message.run, message.step), channels)
            self._passed = 0  # the step's other readings may be next in the queue

    def _take_reference(self, plant: Peer, body: bytes) -> Floats:
        """It holds even if a newer state overtakes this one. Returns the measurement."""
        values = messages.unpack_floats(body, self._measured + self._tracked)
        reference = values[self._measured :]
        if not (np.abs(reference) < messages.LARGEST).all():
            raise Malformed("non_finite")
        self._loop.follow_plant(plant, reference)
        self._told[REFERENCE] = plant, self._loop.state.reference
        return values[: self._measured]

    def _tell_plant(self) -> None:
        if not (plant := self._table.plant):
            return
        state, run = self._loop.state, plant.welcome.run
        self._tell(plant, SETPOINT, state.setpoint)
        if self._tracked:
            # With the first step not yet seen, the plant can tell whether its own move came later.
            step = self._newest[1] + 1 if self._newest[0] == run else 0
            self._tell(plant, REFERENCE, state.reference, run, step)

    def _tell(self, plant: Peer, kind: int, values: Floats, run: int = 0, step: int = 0) -> None:
        told = self._told.get(kind)
        if not (told and told[0] is plant and told[1] is values):
            frame = messages.encode(kind, messages.pack_floats(values), run, step)
            if self._table.send(plant, frame):
                self._told[kind] = plant, values

    def _housekeep(self, now: float) -> None:
        self._housekept = now
        if self._listener:
            self._table.closed(self._listener.sweep(now, self._table.peers))
        self._table.expire(now)
        self._loop.watch_links(now)
        self._requests.finish_swap()
        self._requests.continue_fetches()
        self._tell_plant()  # in case its queue was full
        for rows in self._loop.ack_log.settle(now, self._loop.polls.polling):
            frame = messages.encode(experience.message_kind(self._loop.layout), rows)
            for peer in list(self._table.peers.values()):
                if peer.hello.experience and peer.hello.role == LEARNER:
                    self._table.send(peer, frame)
