"""The perfect network: the ordinary LQR loop that every cost is measured against."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_plant.equations import Lyapunov, riccati
from dira_plant.frozen import freeze_arrays
from dira_protocol.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class PerfectNetwork:
    """`u = −gain x` with no loss and no limits, on the forecast state if there is a delay."""

    P: Floats  # solves the ordinary Riccati equation
    H: Floats  # R + B'PB
    gain: Floats  # H⁻¹B'PA
    cost: float  # the long-run average stage cost
    covariance: Floats  # of the state, in that loop

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @classmethod
    def solve(cls, A: Floats, B: Floats, W: Floats, R: Floats, noise: Floats, delay: int) -> Self:
        P = riccati(A, B, W, R)
        H = R + B.T @ P @ B
        gain = np.linalg.solve(H, B.T @ P @ A)
        # The noise of the last `delay` steps is in the state before any input can answer it.
        unanswered, oldest = np.zeros_like(A), noise
        for _ in range(delay):
            unanswered, oldest = unanswered + oldest, A @ oldest @ A.T
        cost = np.trace(P @ noise) + np.trace(H @ gain @ unanswered @ gain.T)
        return cls(P, H, gain, float(cost), unanswered + Lyapunov(A - B @ gain).solve(oldest))

    def regret(self, x: Array, u: Array) -> Array:
        """`e'He / cost` with `e = u + gain x`, along the last axis.

        Its long-run mean is a loop's cost over the perfect network's, minus 1, and it has far less
        variance than the stage cost.
        """
        error = u + x @ self.gain.T
        return (error @ self.H * error).sum(-1) / self.cost

    @property
    def state_scale(self) -> Floats:
        """Each state's standard deviation, or a stand-in for one that the noise never moves."""
        variance, weight = np.diag(self.covariance), np.diag(self.P)
        stand_in = np.divide(self.cost, weight, out=np.ones_like(weight), where=weight > 0)
        moved = variance > np.where(weight > 0, 1e-20 * stand_in, 0.0)
        return np.asarray(np.sqrt(np.where(moved, variance, stand_in)))

    @property
    def input_scale(self) -> Floats:
        """The size at which each input's error alone would double the cost."""
        return np.asarray(np.sqrt(self.cost / np.diag(self.H)))
