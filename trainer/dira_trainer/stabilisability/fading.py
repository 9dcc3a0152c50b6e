"""What the channels' memory means for stability: long outages, and their joint chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np

from dira_plant import Channel, Plant
from dira_plant.channel import delivery_chances, node_reach
from dira_protocol.arrays import Floats, Ints
from dira_trainer.channels.fit import as_chain

MOST_STATES = 256  # of a joint chain
_NEGLIGIBLE = 1e-300  # stands in for a chance of 0 under a logarithm


def reduced(channel: Channel) -> Channel:
    """The same channel without the states it is never in, and with one if it has no memory.

    A log gives way to the chain that is fitted to it.
    """
    channel = as_chain(channel)
    kept = channel.stationary > 0
    transition, loss = channel.transition[np.ix_(kept, kept)], channel.loss[kept]
    if (transition == transition[0]).all() or (loss == loss[0]).all():
        transition, loss = np.ones((1, 1)), (transition[:1] @ loss).clip(loss.min(), loss.max())
    return replace(channel, transition=transition, loss=loss)


@lru_cache(maxsize=2**14)
def persistence(channel: Channel, reach: float) -> float:
    """The r such that k packets in a row are lost with a chance of about `r^k`.

    It is the spectral radius of `transition · diag(loss)`: the loss itself if there is no memory.
    """
    loss = 1 - reach * (1 - channel.loss)
    return min(1.0, float(np.abs(np.linalg.eigvals(channel.transition * loss)).max()))


def capacity(channels: Sequence[Channel], plant: Plant) -> Floats:
    """(M, nodes) `−log persistence`: the growth in log variance that a channel undoes in a step."""
    reach = node_reach(channels, plant.actuators, plant.nodes)
    radii = np.array([[persistence(c, r) for r in reach[j]] for j, c in enumerate(channels)])
    return np.asarray(-np.log(radii.clip(_NEGLIGIBLE)))


def affordable(channels: Sequence[Channel], worth: Floats, most_states: int) -> Ints:
    """The channels, best first, that fit in a joint chain of at most so many states."""
    chosen: list[int] = []
    for j in np.argsort(-worth, kind="stable"):
        size = math.prod(len(channels[k].loss) for k in [*chosen, j])
        if worth[j] > 0 and size <= most_states:
            chosen.append(int(j))
    return np.array(chosen, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class JointChain:
    """Independent channels as one Markov chain of S states."""

    transition: Floats  # (S, S)
    stationary: Floats  # (S,)
    delivery: Floats  # (S, M)
    reach: Floats  # (M, nodes)

    def chances(self, schedule: Ints) -> Floats:
        """(S, nodes) the chance that a packet reaches each node: independent, in one state."""
        chances = (delivery_chances(p[:, None] * self.reach, schedule[None]) for p in self.delivery)
        return np.concatenate(list(chances))


def joint_chain(channels: Sequence[Channel], plant: Plant) -> JointChain:
    if not channels:
        return JointChain(np.ones((1, 1)), np.ones(1), np.ones((1, 0)), np.ones((0, plant.nodes)))
    transition, stationary = channels[0].transition, channels[0].stationary
    for channel in channels[1:]:
        transition = np.kron(transition, channel.transition)
        stationary = np.kron(stationary, channel.stationary)
    loss = np.array(list(product(*(channel.loss for channel in channels))))
    reach = node_reach(channels, plant.actuators, plant.nodes)
    return JointChain(transition, stationary, 1 - loss, reach)
