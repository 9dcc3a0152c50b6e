"""The chance that a packet arrives, as training fitted it and as the model sees it now."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_protocol.model_file import ModelInfo

_UNKNOWN_RATE = 0.9  # for a model that keeps no tables; only the order of channels rests on it
_LEAST_SHARE = 0.05  # of its usual rate, so that a channel that seems dead is still tried


@dataclass(frozen=True, eq=False)
class Delivery:
    rates: Floats  # (M,) each channel's mean
    reach: Floats  # (M, N) the share of that which each actuator gets

    @classmethod
    def of(cls, info: ModelInfo, source: str) -> Self:
        M, N = len(info.layout.channels), len(info.layout.actuators)
        rates, reach = np.full(M, _UNKNOWN_RATE), np.ones((M, N))
        try:
            for j, table in enumerate(info.training.get("channels") or ()):
                # Staying put half of the time keeps the chain's rest, and ends any cycle.
                lazy = (np.eye(len(table["loss"])) + table["transition"]) / 2
                rates[j] = 1 - np.linalg.matrix_power(lazy, 2**16).mean(axis=0) @ table["loss"]
                reach[j] = table.get("reach") or 1.0
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"{source}: its channels are malformed ({error!r:.200})") from None
        return cls(rates.clip(1e-3, 1), reach)

    def chances(self, quality: Floats | None) -> Floats:
        """(M, N) now. The model's `quality` only sets channels against each other.

        The best is taken to be sound, since a model cannot tell dead channels from dead actuators.
        """
        share = 1.0 if quality is None else np.fmax(quality / self.rates, _LEAST_SHARE**2)
        rates = self.rates * np.fmax(share / np.max(share), _LEAST_SHARE)
        return np.asarray(rates[:, None] * self.reach)
