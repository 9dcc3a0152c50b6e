"""Schedules that the server gives a model in automatic mode, in place of its own."""

from random import Random

from dira_protocol import Layout
from dira_protocol.arrays import Floats, Ints
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.transport.peers import PeerTable

RENEWALS = 2  # packets for each actuator, since one may be lost


def renewal(owed: Ints, chances: Floats) -> list[int] | None:
    """Serve the actuators that are `owed` packets, and count those off. None if it can serve none.

    A model that starts afresh takes every hold or plan for new, and would let the real one run out.
    """
    schedule = [-1] * len(chances)
    for j, reach in enumerate(chances):
        if (worth := owed * reach).any():
            schedule[j] = i = int(worth.argmax())
            owed[i] -= 1
    return schedule if max(schedule) >= 0 else None


def random_schedule(layout: Layout, table: PeerTable, random: Random) -> list[int]:
    """For learning mode: each channel gets one of the connected nodes that it can serve."""
    return [random.choice(nodes or [-1]) for nodes in within_reach(layout, table)]


def within_reach(layout: Layout, table: PeerTable) -> list[list[int]]:
    """For each channel, the connected nodes of the kinds that it carries packets for."""
    N, present = len(layout.actuators), [i for i, peer in enumerate(table.node_owners) if peer]
    served = {COMMANDS: [i for i in present if i < N], READINGS: [i for i in present if i >= N]}
    return [served.get(kind, present) for kind in layout.carried]
