"""The perfect network: the ordinary LQR loop that every cost is measured against."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dira_emulator.scenario import Plant
from dira_protocol.arrays import Floats


@dataclass(frozen=True, eq=False)
class Ideal:
    """`u = −gain x` with no loss and no limits, on the forecast state if there is a delay."""

    P: Floats  # solves the ordinary Riccati equation
    H: Floats  # R + B'PB
    gain: Floats  # H⁻¹B'PA
    cost: float  # the long-run average stage cost
    covariance: Floats  # of the state, in that loop

    def regret(self, x: Floats, u: Floats) -> Floats:
        """`e'He / cost` with `e = u + gain x`, along the last axis.

        Its long-run mean is a loop's cost over the perfect network's, minus 1, and it has far less
        variance than the stage cost.
        """
        error = u + x @ self.gain.T
        regret: Floats = (error @ self.H * error).sum(axis=-1) / self.cost
        return regret

    @property
    def state_scale(self) -> Floats:
        """Each state's standard deviation, or a stand-in for one that the noise never moves."""
        variance, weight = np.diag(self.covariance), np.diag(self.P)
        stand_in = np.divide(self.cost, weight, out=np.ones_like(weight), where=weight > 0)
        moved = variance > np.where(weight > 0, 1e-20 * stand_in, 0.0)
        scale: Floats = np.sqrt(np.where(moved, variance, stand_in))
        return scale


@lru_cache(maxsize=4)
def ideal(plant: Plant) -> Ideal:
    """Solve for the perfect network. Raises `numpy.linalg.LinAlgError` if it has no solution."""
    A, B = plant.A, plant.B
    P = _riccati(A, B, plant.W, plant.R)
    H = plant.R + B.T @ P @ B
    gain = np.linalg.solve(H, B.T @ P @ A)
    # The noise of the last `delay` steps is in the state before any input can answer it.
    unanswered, oldest = np.zeros_like(A), plant.noise
    for _ in range(plant.delay):
        unanswered, oldest = unanswered + oldest, A @ oldest @ A.T
    cost = np.trace(P @ plant.noise) + np.trace(H @ gain @ unanswered @ gain.T)
    return Ideal(P, H, gain, float(cost), unanswered + _stationary(A - B @ gain, oldest))


@np.errstate(all="ignore")
def _riccati(A: Floats, B: Floats, W: Floats, R: Floats) -> Floats:
    """Solve the Riccati equation by matrix products, which stay quick with hundreds of states.

    Doubling finds a gain that stabilises, though it loses digits when inputs are cheap or units are
    far apart. Newton's method (Hewer's iteration) wins them back.
    """
    G = B @ np.linalg.solve(R, B.T)
    dearer = max(1.0, np.trace(G @ W) / 1e6)
    P = _doubling(A, G / dearer, W)
    for k in range(50):
        gain = np.linalg.solve(R * (1 if k else dearer) + B.T @ P @ B, B.T @ P @ A)
        last, P = np.diag(P), _stationary((A - B @ gain).T, W + gain.T @ R @ gain)
        P = (P + P.T) / 2
        if (np.abs(np.diag(P) - last) <= 1e-8 * last).all():
            break
    if not np.isfinite(P).all():
        raise np.linalg.LinAlgError("the Riccati equation has no finite solution")
    return P


def _doubling(A: Floats, G: Floats, P: Floats) -> Floats:
    """The cost-to-go from the weight P, over a horizon that doubles until it no longer matters."""
    for _ in range(40):
        closed, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        gained = A.T @ P @ closed
        A, G, P = A @ closed, G + A @ spread @ A.T, P + (gained + gained.T) / 2
        if (np.abs(np.diag(gained)) <= 1e-12 * np.abs(np.diag(P))).all():
            return np.asarray(P)
    raise np.linalg.LinAlgError("the Riccati equation has no finite solution")


def _stationary(A: Floats, noise: Floats) -> Floats:
    """Solve `X = A X A' + noise` by doubling, which is exact under any scaling of the states."""
    X = noise
    for _ in range(40):
        X, last, A = X + A @ X @ A.T, X, A @ A
        if np.array_equal(X, last):
            break
    return X
