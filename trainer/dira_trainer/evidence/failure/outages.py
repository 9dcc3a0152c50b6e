"""The chance that a node is cut off for some steps, and fades that are drawn given that it is."""

import numpy as np

from dira_plant import Scenario
from dira_plant.channel import node_reach
from dira_protocol.arrays import Bools, Floats, Ints

_NEVER = -1e20  # stands for the logarithm of 0
_LONGEST = 512  # steps of an outage
_RUNGS = 32  # lengths up to the longest, so that about one factor e lies between two
_MOST_CUTS = 16


class Outages:
    """A *cut* is the loss of every packet that the channels could bring to some node.

    A row's `state` (M,) is that of each channel's chain in the last step.
    """

    def __init__(self, scenario: Scenario, rarest: float) -> None:
        """None is longer than it takes for its chance to fall to `rarest`."""
        plant, channels, self.rarest = scenario.plant, scenario.channels, rarest
        self.reach = node_reach(channels, plant.actuators, plant.nodes)
        M, S = len(channels), max(len(channel.loss) for channel in channels)
        self._transition, self._start = np.zeros((M, S, S)), np.zeros((M, S))
        self._delivery, self._channels = np.zeros((M, S)), np.arange(M)
        for j, channel in enumerate(channels):
            size = len(channel.loss)
            self._transition[j, :size, :size] = channel.transition
            self._start[j, :size], self._delivery[j, :size] = channel.stationary, 1 - channel.loss
        cuts = np.unique(self.reach.T, axis=0)
        if len(cuts) > _MOST_CUTS:
            weakest = np.argsort(cuts.sum(axis=1))[: _MOST_CUTS - 1]
            cuts = np.vstack([cuts[weakest], cuts.max(axis=0)])
        self._cuts = cuts  # (cuts, M) a channel's fade is at least this
        # (cuts, nodes) those that then hear nothing
        self.silenced: Bools = np.asarray((cuts[:, None] >= self.reach.T).all(axis=2))
        self._loss = 1 - cuts[..., None] * self._delivery

        # lasting[k][cut, channel, s] is the chance that the k steps after state s are all lost.
        lasting = [np.ones_like(self._loss)]
        while len(lasting) <= _LONGEST and lasting[-1].max(axis=2).prod(axis=1).max() > rarest:
            lasting.append(np.einsum("jst,cjt->cjs", self._transition, self._loss * lasting[-1]))
        self._lasting, longest = np.array(lasting), len(lasting) - 1
        spaced = np.linspace(0, longest, _RUNGS + 1).round().astype(int)
        self.lengths: Ints = np.union1d(spaced, np.arange(min(longest, 4) + 1))
        self._whole, self._rest = (
            _log(self._lasting[k]).transpose(2, 3, 1, 0).reshape(M, S, -1).astype(np.float32)
            for k in (self.lengths, (self.lengths - 1).clip(0))
        )

    @property
    def usual_chances(self) -> Floats:
        """(cuts, lengths) the logarithms, with the chains in their stationary distributions."""
        by_channel = (self._lasting[self.lengths] * self._start).sum(axis=3)
        return np.asarray(_log(by_channel).sum(axis=2).T)

    def start(self, rows: int, rng: np.random.Generator) -> Ints:
        return choose(np.broadcast_to(self._start, (rows, *self._start.shape)), rng)

    def chances(self, state: Ints) -> Floats:
        """(rows, cuts × lengths) the logarithm of each outage's chance, if it begins now."""
        return np.asarray(self._whole[self._channels, state].sum(axis=1))

    def chances_after(self, state: Ints, fade: Floats) -> Floats:
        """The same for the same outages, once their first step's state and fade are known."""
        ended = (fade[:, None] < self._cuts).any(axis=2, keepdims=True) & (self.lengths > 0)
        rest = self._rest[self._channels, state].sum(axis=1)
        return np.asarray(np.where(ended.reshape(rest.shape), np.float32(_NEVER), rest))

    def draw(self, state: Ints, outage: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The next state and fade, given that each row's outage begins. Outage 0 has no steps."""
        cut, rung = np.divmod(outage, len(self.lengths))
        length = self.lengths[rung]
        given = self._loss[cut] * self._lasting[length - 1, cut]
        moves = self._transition[self._channels, state]
        state = choose(np.where(length[:, None, None] > 0, moves * given, moves), rng)
        delivery = self._delivery[self._channels, state]
        least = (length[:, None] > 0) * self._cuts[cut] * delivery
        luck = least + (1 - least) * rng.random(state.shape)
        return state, np.divide(luck, delivery, out=np.ones_like(luck), where=luck < delivery)


def choose(weights: Floats, rng: np.random.Generator) -> Ints:
    """An index along the last axis, in proportion to the weights."""
    edges = weights.cumsum(axis=-1, dtype=float)
    luck = rng.random((*edges.shape[:-1], 1)) * edges[..., -1:]
    return np.asarray((luck >= edges[..., :-1]).sum(axis=-1))


def _log(chances: Floats) -> Floats:
    return np.log(chances, out=np.full(chances.shape, _NEVER), where=chances > 0)
