"""The perfect network: the LQR or LQG loop that every cost is measured against."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dira_plant.equations import Lyapunov, kalman, riccati
from dira_plant.frozen import freeze_arrays, read_only
from dira_plant.sensors import Sensors
from dira_protocol.arrays import Array, Floats

_NOISE_FLOOR = 1e-14  # of each state's variance, so that a filter heeds modes that no noise moves


@dataclass(frozen=True, eq=False)
class PerfectNetwork:
    """`u = −gain x` with no loss and no limits, on the best forecast of the state.

    It knows the loads, so they and the reference only move the point about which it works.
    """

    P: Floats  # solves the ordinary Riccati equation
    H: Floats  # R + B'PB
    gain: Floats  # H⁻¹B'PA
    cost: float  # the long-run average stage cost
    covariance: Floats  # of the state, in that loop
    estimation_cost: float  # the part of the cost that is due to not seeing the state
    kalman_gain: Floats  # (n, p) `x̂ += kalman_gain (y − C x̂)`; the identity for an exact state
    estimation_error: Floats  # the covariance of x − x̂ after that

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @classmethod
    def solve(
        cls,
        A: Floats,
        B: Floats,
        noise: Floats,
        W: Floats,
        R: Floats,
        delay: int,
        sensors: Sensors | None,
    ) -> Self:
        """With no `sensors`, the state is known exactly."""
        P = riccati(A, B, W, R)
        H = R + B.T @ P @ B
        gain = np.linalg.solve(H, B.T @ P @ A)
        loop, price, ahead = Lyapunov(A - B @ gain), gain.T @ H @ gain, np.eye(len(A))
        # The noise of the last `delay` steps is in the state before any input can answer it.
        unanswered, oldest = np.zeros_like(A), noise
        for _ in range(delay):
            unanswered, oldest, ahead = unanswered + oldest, A @ oldest @ A.T, A @ ahead
        cost = float(np.trace(P @ noise) + np.vdot(price, unanswered))
        covariance = unanswered + loop.solve(oldest)
        exact = cls(P, H, gain, cost, covariance, 0.0, np.eye(len(A)), np.zeros_like(A))
        if sensors is None:
            return exact
        V = sensors.definite_noise(exact.state_scale)
        prior, L = kalman(A, sensors.C, noise + _NOISE_FLOOR * np.diag(exact.state_scale**2), V)
        learned = L @ sensors.C @ prior  # the covariance of what a step's readings add
        error = ahead @ (prior - learned) @ ahead.T
        covariance = unanswered + error + loop.solve(ahead @ learned @ ahead.T)
        blindness = float(np.vdot(price, error))
        return cls(P, H, gain, cost + blindness, covariance, blindness, L, prior - learned)

    def regret(self, x: Array, u: Array) -> Array:
        """`(e'He − estimation_cost) / cost` with `e = u + gain x`, for the true x.

        Its long-run mean is a loop's cost over the perfect network's, minus 1, and it has far less
        variance than the stage cost.
        """
        error = u + x @ self.gain.T
        return ((error @ self.H * error).sum(-1) - self.estimation_cost) / self.cost

    @cached_property
    def state_scale(self) -> Floats:
        """Each state's standard deviation, or a stand-in for one that the noise never moves."""
        variance, weight = np.diag(self.covariance), np.diag(self.P)
        stand_in = np.divide(self.cost, weight, out=np.ones_like(weight), where=weight > 0)
        moved = variance > np.where(weight > 0, 1e-20 * stand_in, 0.0)
        return read_only(np.sqrt(np.where(moved, variance, stand_in)))

    @property
    def typical_input(self) -> Floats:
        """Each input's standard deviation, or a stand-in for one that is never used."""
        variance = np.sum(self.gain @ self.covariance * self.gain, axis=1)
        return np.asarray(np.sqrt(np.maximum(variance, 1e-6 * self.input_scale**2)))

    @property
    def input_scale(self) -> Floats:
        """The size at which each input's error alone would double the cost."""
        return np.asarray(np.sqrt(self.cost / np.diag(self.H)))
