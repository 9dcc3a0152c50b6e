"""Packets on their way out to the actuators."""

import secrets
import struct
from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Ints
from dira_protocol.timing.clocks import microseconds
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire import messages
from dira_protocol.wire.messages import COMMAND, SCHEDULE, encode
from dira_runtime.controller import Decision
from dira_runtime.server.in_force import InForce, Sent


class Commands:
    def __init__(self, layout: Layout, table: PeerTable) -> None:
        self.in_force = InForce(layout)
        self.packets = 0
        self._table, self._idle = table, [-1] * len(layout.channels)
        self._pack_schedule = struct.Struct(f"<{len(layout.channels)}h").pack
        sizes = [layout.plan_steps * size for size in layout.inputs_per_actuator]
        self._packers = [
            (messages.packet_format(size).pack, size, slice(end - size, end))
            for size, end in zip(sizes, accumulate(sizes), strict=True)
        ]
        self._packet_order = _packet_order(layout)
        self._own_run, self._own_step = 1 + secrets.randbelow(2**53 - 1), 0

    def send(
        self,
        packets: Iterable[tuple[int, int]],
        decision: Decision,
        key: tuple[int, int],
        began: float | None,
        flags: int = 0,
    ) -> None:
        """`packets` pairs channels with actuators, and `key` is the run and the step.

        The packets for one connection share a message, which spares it a wake-up for each.
        """
        table, packers, in_force = self._table, self._packers, self.in_force
        owners, last = table.owners, in_force.last
        sent = Sent(decision, in_force.tick, in_force.moment.time)
        whole = decision.later is None
        values = (decision.control if whole else decision.plan.take(self._packet_order)).tolist()
        bodies: dict[Peer, bytes] = {}
        for j, i in packets:
            if i >= 0 and (owner := owners[i]):
                pack, size, span = packers[i]
                bodies[owner] = bodies.get(owner, b"") + pack(j, i, size, *values[span])
                last[i] = sent
                self.packets += 1
        for owner, body in bodies.items():
            body, timing = dated(body, began, owner)
            table.send(owner, encode(COMMAND, body, *key, flags | timing))
        in_force.follow_ramps()

    def send_between_steps(
        self, packets: Iterable[tuple[int, int]], decision: Decision, now: float
    ) -> None:
        """In a run of the server's own, so that it is newer than the last step and not the next."""
        self._own_step += 1
        self.in_force.moment = self.in_force.moment._replace(time=now, lockstep=False)
        self.send(packets, decision, (self._own_run, self._own_step), now)

    def tell(self, plant: Peer | None, decision: Decision | None, key: tuple[int, int]) -> None:
        """Without a decision, every channel is idle."""
        if plant is None:
            return
        schedule = self._idle
        if decision:
            N = len(self._packers)
            schedule = (decision.nodes(N) if plant.hello.polls else decision.schedule).tolist()
        self._table.send(plant, encode(SCHEDULE, self._pack_schedule(*schedule), *key))


def dated(body: bytes, began: float | None, peer: Peer) -> tuple[bytes, int]:
    """A message's body and flags, which say when its step began if the peer wants to know."""
    if began is None:
        return body, messages.LOCKSTEP
    if peer.hello.timed:
        return body + messages.TIME.pack(microseconds(began)), messages.TIMED
    return body, 0


def _packet_order(layout: Layout) -> Ints:
    """Indices into a flat plan: each actuator's inputs together, and those step by step."""
    places = np.arange(layout.plan_steps * len(layout.trim)).reshape(layout.plan_steps, -1)
    blocks = [places[:, layout.inputs_of(i)].ravel() for i in range(len(layout.actuators))]
    return np.concatenate(blocks)
