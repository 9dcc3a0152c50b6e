"""The chance that a packet arrives, as training fitted it and as the model sees it now."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_protocol.layout import READINGS
from dira_protocol.model_file import ModelInfo

_UNKNOWN_RATE = 0.9  # for a model that keeps no tables; only the order of channels rests on it
_LEAST_SHARE = 0.05  # of its usual rate, so that a channel that seems dead is still tried


class Chain(NamedTuple):
    """A channel's Markov chain."""

    transition: Floats
    loss: Floats  # in each state
    stationary: Floats

    @classmethod
    def of(cls, transition: ArrayLike, loss: ArrayLike) -> Self:
        moves, losses = np.array(transition, float), np.array(loss, float)
        if moves.shape != (len(losses),) * 2:
            raise ValueError("a chain needs a loss for each state")
        # Staying put half of the time keeps the chain's rest, and ends any cycle.
        lazy = (np.eye(len(losses)) + moves) / 2
        return cls(moves, losses, np.linalg.matrix_power(lazy, 2**16).mean(axis=0))


@dataclass(frozen=True, eq=False)
class Delivery:
    rates: Floats  # (M,) each channel's mean
    reach: Floats  # (M, N) the share of that which each actuator gets
    chains: tuple[Chain, ...]

    @classmethod
    def of(cls, info: ModelInfo, source: str) -> Self:
        M, N = len(info.layout.channels), len(info.layout.actuators)
        chains, reach = [Chain.of([[1]], [1 - _UNKNOWN_RATE])] * M, np.ones((M, N))
        try:
            for j, table in enumerate(info.training.get("channels") or ()):
                chains[j] = Chain.of(table["transition"], table["loss"])
                reach[j] = table.get("reach") or 1.0
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{source}: its channels are malformed ({error!r:.200})") from None
        reach[[j for j, kind in enumerate(info.layout.carries) if kind == READINGS]] = 0
        rates = np.array([1 - chain.stationary @ chain.loss for chain in chains])
        return cls(rates.clip(1e-3, 1), reach, tuple(chains))

    def chances(self, quality: Floats | None) -> Floats:
        """(M, N) now. The model's `quality` only sets channels against each other.

        The best is taken to be sound, since a model cannot tell dead channels from dead actuators.
        """
        share = 1.0 if quality is None else np.fmax(quality / self.rates, _LEAST_SHARE**2)
        rates = self.rates * np.fmax(share / np.max(share), _LEAST_SHARE)
        return np.asarray(rates[:, None] * self.reach)
