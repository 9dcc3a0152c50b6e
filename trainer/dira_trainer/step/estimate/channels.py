"""A hidden-Markov filter for each channel, fed by what the state says of arrivals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Channel
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.inputs import SURE
from dira_trainer.step.sent import Links

# Each fitted chain gains a state that delivers nothing, for the failure that training never saw.
# It takes 9 nats of evidence to enter, which chance rarely gives, and under 5 to leave.
DEATH, REVIVAL = 1e-4, 1e-2
_SPELL = 8  # steps: about how long filters on noisy outputs take to tell that a channel is out
_TRUSTED = 0.9  # a lossless channel counts as sure until the evidence takes it below this
# A channel that is this likely to be dead counts as dead. If its few chances of delivery counted,
# the inputs that never came would be put down to a load, and the command would wind up.
GIVEN_UP, _TRACE = 0.7, 1e-3
_BLANK = 1e-30  # the weight of the prior: it decides only while the memory is all zeros


@dataclass(frozen=True)
class Quality:
    """(episodes, M) for each channel."""

    delivery: Tensor  # the chance that a packet sent now arrives, at full reach
    dead: Tensor | None = None  # the chance that it is out; None if the channels are not tracked


@dataclass(frozen=True)
class Acks:
    """(episodes, M) the likelihood of what a poll brought: `base + slope × the chance of loss`."""

    base: Tensor
    slope: Tensor


class ChannelFilter:
    """Beliefs are (episodes, S, M): the chance of each state of each channel."""

    def __init__(self, channels: Sequence[Channel], delay: int, tracking: bool) -> None:
        """Without `tracking` there is no belief, and each channel counts at its mean rate."""
        self._tracking = tracking
        self.shape = S, M = 1 + max(len(channel.loss) for channel in channels), len(channels)
        transition, delivery, prior = np.zeros((M, S, S)), np.zeros((M, S)), np.zeros((M, S))
        for j, channel in enumerate(channels):
            live = slice(len(channel.loss))
            transition[j, live, live] = (1 - DEATH) * channel.transition
            transition[j, -1, live] = REVIVAL * channel.stationary
            transition[j, live, -1], transition[j, -1, -1] = DEATH, 1 - REVIVAL
            delivery[j, live], prior[j, live] = 1 - channel.loss, channel.stationary
        # Below 1, and apart by a hair: equal channels must sort the same way on every device.
        delivery = delivery.T * (SURE - 1e-9 * np.arange(M))
        ahead = np.einsum("jst,tj->sj", np.linalg.matrix_power(transition, delay), delivery)
        self.mean = tensor(np.sum(prior.T * delivery, axis=0, keepdims=True))  # (1, M)
        self._transition = tensor(transition.transpose(1, 2, 0))
        self._delivery, self._ahead = tensor(delivery), tensor(ahead)
        self._lasting_loss = tensor((1 - delivery) * np.einsum("jss->sj", transition) ** _SPELL)
        lossless = np.array([not channel.loss.any() for channel in channels])
        self._trusted_above = tensor(np.where(lossless, _TRUSTED, 1.0)) if lossless.any() else None
        self._prior = tensor(_BLANK * prior.T)

    def blank_memory(self, episodes: int) -> Tensor | None:
        return zeros(episodes, *self.shape) if self._tracking else None

    def update(self, belief: Tensor, loss_odds: Tensor, links: Links) -> Tensor:
        """Weigh the belief by one step's evidence, and move it on one step.

        `loss_odds` (episodes, M) are those that nothing reached each channel's actuator.
        """
        surprise = (links.others * (loss_odds - 1)).unsqueeze(1)
        return self._moved(belief, 1 + surprise * (1 - links.reach.unsqueeze(1) * self._delivery))

    def update_by_outage(self, belief: Tensor, odds: Tensor, acks: Acks | None = None) -> Tensor:
        """The same, for the odds (episodes, M) that each channel has been out for a while."""
        likelihood = 1 + (odds - 1).unsqueeze(1) * self._lasting_loss
        if acks:
            polls = acks.base.unsqueeze(1) + acks.slope.unsqueeze(1) * (1 - self._delivery)
            likelihood = likelihood * polls
        return self._moved(belief, likelihood)

    def _moved(self, belief: Tensor, likelihood: Tensor) -> Tensor:
        moved = ((belief * likelihood + self._prior).unsqueeze(2) * self._transition).sum(1)
        return moved / moved.sum(1, keepdim=True)

    def quality(self, belief: Tensor | None, episodes: int, gives_up: bool = False) -> Quality:
        """`gives_up` is for an estimator that takes the chances at their word."""
        if belief is None:
            return Quality(self.mean.expand(episodes, -1))
        chance, dead = (belief * self._ahead).sum(1), belief.narrow(1, self.shape[0] - 1, 1)
        dead = dead.squeeze(1)
        if gives_up:
            chance = torch.where(dead > GIVEN_UP, _TRACE * chance, chance)
        if self._trusted_above is not None:
            chance = torch.where(chance > self._trusted_above, self.mean, chance)
        return Quality(chance, dead)
