"""The random schedules of learning mode, which show how each channel serves each node."""

from random import Random

from dira_protocol import Layout
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.transport.peers import PeerTable


def random_schedule(layout: Layout, table: PeerTable, random: Random) -> list[int]:
    """For each channel, one of the connected nodes that it can serve, or else -1."""
    N, present = len(layout.actuators), [i for i, peer in enumerate(table.node_owners) if peer]
    served = {COMMANDS: [i for i in present if i < N], READINGS: [i for i in present if i >= N]}
    kinds = layout.carries or (COMMANDS,) * len(layout.channels)
    return [random.choice(served.get(kind, present) or [-1]) for kind in kinds]
