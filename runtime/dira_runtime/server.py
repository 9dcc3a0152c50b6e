"""The server's logic. It owns no socket and no clock: both are handed to it."""

from collections.abc import Callable, Mapping
from typing import Any

from dira_protocol import messages
from dira_protocol.arrays import Floats
from dira_protocol.handshake import ACTUATOR, LEARNER, OPERATOR, PLANT
from dira_protocol.keys import Grant
from dira_protocol.messages import ACK, CHUNK, FETCH, REQUEST, STATE, Malformed, Message
from dira_protocol.switchboard import Peer, Switchboard
from dira_runtime.desk import Desk
from dira_runtime.pilot import Pilot
from dira_runtime.recording import Recorder
from dira_runtime.settings import Settings
from dira_runtime.shelf import Shelf
from dira_runtime.status import describe

_GUEST = frozenset({REQUEST, CHUNK, FETCH})
_KINDS = {PLANT: frozenset({STATE}), ACTUATOR: frozenset({ACK}), LEARNER: _GUEST, OPERATOR: _GUEST}
_TEND_SECONDS = 0.02  # often, so that each round is short
_PATIENCE = 16  # other messages that a waiting state lets pass before it is answered
_BACKLOG_SECONDS = 0.05  # how long ever newer states may put the answer off


class Server:
    """Give it each frame with `receive`, and call `work` when no more wait, or it is `due`."""

    def __init__(
        self,
        shelf: Shelf,
        settings: Settings,
        send: Callable[[bytes, bytes], bool],
        clock: Callable[[], float],
        grants: Mapping[str, Grant] | None = None,
        recorder: Recorder | None = None,
        unlisted: Callable[[], int] = lambda: 0,
    ) -> None:
        layout = shelf.current.controller.info.layout
        self._board = Switchboard(layout, _KINDS, send, settings.peer_timeout, grants)
        self._pilot = Pilot(shelf, self._board, settings, clock, recorder)
        self._desk = Desk(self._pilot, self.status)
        self._clock, self._unlisted, self._states = clock, unlisted, len(layout.states)
        self._started = self._tended = clock()
        self._waiting: tuple[Peer, int, Floats, float] | None = None  # the newest state
        self._newest = (0, -1)  # its run and step
        self._passed, self._backlog_ends = 0, 0.0
        self._told: tuple[Peer | None, Floats | None] = (None, None)  # which plant, which set-point

    @property
    def due(self) -> bool:
        """Whether `work` must not wait for the end of a flood."""
        return self._passed > _PATIENCE

    def receive(self, connection: bytes, frame: bytes) -> None:
        now = self._clock()
        if now - self._tended > self._pilot.settings.peer_timeout:
            # This process stalled. Its peers must join again, which voids what they had queued.
            self._tend(now)
        self._passed += 1
        if accepted := self._board.receive(connection, frame, now):
            peer, message = accepted
            try:
                if message.kind == STATE:
                    return self._take_state(peer, message, now)
                if message.kind == ACK:
                    return self._pilot.journal.acknowledge(peer, message)
                self._desk.handle(peer, message)
            except Malformed as error:
                self._board.refused[error.cause] += 1
        self._tell_setpoint()
        return None

    def work(self) -> None:
        """Answer the newest state, and then see to what is not urgent."""
        waiting, self._waiting, self._passed = self._waiting, None, 0
        if waiting and waiting[0] is self._board.plant:
            self._pilot.answer(*waiting)
        now = self._clock()
        if now - self._tended >= _TEND_SECONDS or self._pilot.journal.full:
            self._tend(now)

    def status(self) -> dict[str, Any]:
        now = self._clock()
        return describe(self._pilot, now, now - self._started, self._unlisted())

    def _take_state(self, plant: Peer, message: Message, now: float) -> None:
        _, _, run, step, body = message
        if run != plant.welcome.run or (run == self._newest[0] and step <= self._newest[1]):
            raise Malformed("stale")
        if step >= 2**63:
            raise Malformed
        x = messages.unpack_floats(body, self._states)
        if self._waiting is None:
            self._backlog_ends = now + _BACKLOG_SECONDS
        if now < self._backlog_ends:
            self._passed = 0
        self._waiting, self._newest = (plant, step, x, now), (run, step)

    def _tell_setpoint(self) -> None:
        plant, setpoint = self._board.plant, self._pilot.setpoint
        if plant and (plant is not self._told[0] or setpoint is not self._told[1]):
            frame = messages.encode(messages.SETPOINT, messages.pack_floats(setpoint))
            if self._board.send(plant, frame):
                self._told = plant, setpoint

    def _tend(self, now: float) -> None:
        self._tended = now
        self._board.expire(now)
        self._desk.tend()
        for rows in self._pilot.journal.settle(now):
            frame = messages.encode(messages.EXPERIENCE, rows)
            for peer in list(self._board.peers.values()):
                if peer.hello.experience and peer.hello.role == LEARNER:
                    self._board.send(peer, frame)
