"""The emulated plant's link to its nodes. It stands for physics: the runtime never sees it."""

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import ServerKeys
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.transport.sockets import Listener
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, BEAT_SECONDS, NODE_ROLES, SENSOR
from dira_protocol.wire.messages import Malformed, Message

_MOST_AT_ONCE = 4096  # messages, so that a flood cannot hold the plant still


class NodeLink:
    def __init__(
        self, layout: Layout, listener: Listener, server_keys: ServerKeys | None, timeout: float
    ) -> None:
        kinds = {ACTUATOR: frozenset({messages.DRIVE}), SENSOR: frozenset[int]()}
        grants = server_keys.grants if server_keys else None
        self.peer_table = PeerTable(layout, kinds, listener.send, timeout, grants, listener.expel)
        self.control = np.tile(layout.trim, (1, layout.plan_steps, 1))  # valid where `reached`
        self.reached = np.zeros((1, len(layout.actuators)), dtype=bool)
        self.late = np.zeros(len(layout.actuators), dtype=int)  # steps, where `reached`
        self.delivered = 0  # packets that got through in their own step, which is this one
        self._life = layout.packet_life
        self._newest = [(0, -1)] * len(layout.actuators)  # the run and step of each one's packet
        self._listener = listener
        spans = map(layout.inputs_of, range(len(layout.actuators)))
        self._entries = [self.control[0, :, span].flat for span in spans]  # each actuator's
        self._now = (0, -1)
        self._answered: set[Peer | None] = set()
        self._answered_channels: set[int] = set()  # by actuators behind a gateway
        self._ticked = self.peer_table.owners

    def tick(self, run: int, step: int, fade: Floats, lockstep: bool = False) -> None:
        """Begin a step. The fades go with it, so all actuators agree, even one that restarted."""
        self._now, self._ticked, self.delivered = (run, step), self.peer_table.owners, 0
        self._answered.clear()
        self._answered_channels.clear()
        self.reached.fill(False)
        self.late.fill(0)
        flags = messages.LOCKSTEP * lockstep
        self._tell(
            messages.encode(messages.TICK, messages.pack_floats(fade), run, step, flags), ACTUATOR
        )

    def sample(self, run: int, step: int, fade: Floats, y: Floats, lockstep: bool) -> None:
        """End a step for the sensors: with its fades, and what they read as the next begins."""
        body, flags = messages.pack_floats(np.hstack([fade, y])), messages.LOCKSTEP * lockstep
        self._tell(messages.encode(messages.TICK, body, run, step, flags), SENSOR)

    def owed(self, schedule: tuple[int, ...]) -> set[Peer | None]:
        """Who has yet to say what became of this step's packets. None is an absent actuator."""
        done = self._answered_channels
        owing = {self._ticked[i] for j, i in enumerate(schedule) if i >= 0 and j not in done}
        return owing - self._answered

    def collect(self, seconds: float = 0.0) -> None:
        """Read what has come. If nothing has, first wait for up to `seconds`."""
        listener = self._listener
        if seconds > 0:
            listener.wait(seconds)
        for _ in range(_MOST_AT_ONCE):
            if not (listener.pending() and (got := listener.receive())):
                break
            if accepted := self.peer_table.receive(*got, clocks.seconds()):
                try:
                    self._take(*accepted)
                except Malformed as error:
                    self.peer_table.refused[error.cause] += 1
        table, now = self.peer_table, clocks.seconds()
        table.closed(listener.sweep(now, table.peers))
        table.expire(now)

    def dismiss(self) -> None:
        """Tell the nodes that the run is over for good."""
        self._tell(messages.encode(messages.BYE), *NODE_ROLES)
        # Closing at once would take the unread goodbye out of their queues.
        deadline = clocks.seconds() + self.peer_table.timeout
        while self.peer_table.peers and clocks.seconds() < deadline:
            self.collect(BEAT_SECONDS)

    def _tell(self, frame: bytes, *roles: str) -> None:
        for peer in list(self.peer_table.peers.values()):
            if peer.hello.role in roles:
                self.peer_table.send(peer, frame)

    def _take(self, peer: Peer, drive: Message) -> None:
        late = self._now[1] - drive.step
        if drive.run != self._now[0] or not 0 <= late < self._life or peer in self._answered:
            raise Malformed("stale")
        packets = answered = messages.unpack_packets(drive.body)
        if partial := drive.flags & messages.PARTIAL:
            done = () if late else self._answered_channels
            packets = [p for p in packets if p.inputs and p.channel not in done]
        if any(peer.welcome.sizes.get(p.actuator) != len(p.inputs) for p in packets):
            raise Malformed("role")
        for _, i, inputs in packets:
            if (drive.run, drive.step) >= self._newest[i] or drive.run != self._newest[i][0]:
                # The steps that are past move to the plan's end, which its life will not reach.
                past = late * len(inputs) // self.control.shape[1] % len(inputs)
                self._entries[i][:] = inputs[past:] + inputs[:past]
                self.reached[0, i], self.late[i] = True, late
                self._newest[i] = drive.run, drive.step
        if late:
            return
        self.delivered += len(packets)
        if partial:
            self._answered_channels.update(packet.channel for packet in answered)
        else:
            self._answered.add(peer)
