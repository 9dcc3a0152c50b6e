"""The Lyapunov and Riccati equations, by matrix products alone.

Unlike scipy's solvers they stay quick with hundreds of states, and exact under any change of units.
"""

import numpy as np
import scipy  # which loads `linalg` only when it is used: an emulated node has to start quickly

from dira_protocol.arrays import Floats

_DOUBLINGS = 40  # a horizon of 10¹² steps


class Lyapunov:
    """`X = A X A' + Q` for one A and any Q, summed over a horizon that doubles."""

    def __init__(self, A: Floats) -> None:
        self._powers = [A]  # A, A², A⁴ and so on, as far as they were needed

    @property
    def stable(self) -> bool:
        """Whether A's powers vanish. Its states should be of like size."""
        sizes = (np.abs(self._power(k)).max() for k in range(_DOUBLINGS))
        return bool(next((size for size in sizes if not 1e-8 < size < 1e50), 1.0) <= 1e-8)

    def solve(self, Q: Floats) -> Floats:
        X = Q
        for k in range(_DOUBLINGS):
            X, last = X + self._power(k) @ X @ self._power(k).T, X
            if np.array_equal(X, last):
                break
        return (X + X.T) / 2

    def _power(self, k: int) -> Floats:
        if k == len(self._powers):
            self._powers.append(self._powers[-1] @ self._powers[-1])
        return self._powers[k]


@np.errstate(all="ignore")
def riccati(A: Floats, B: Floats, W: Floats, R: Floats) -> Floats:
    """Solve `P = W + A'PA − A'PB (R + B'PB)⁻¹ B'PA`.

    Doubling finds a gain that stabilises, though it loses digits when inputs are cheap or units are
    far apart. Newton's method (Hewer's iteration) wins them back.
    """
    G = B @ np.linalg.solve(R, B.T)
    dearer = max(1.0, np.trace(G @ W) / 1e6)
    P = _doubling(A, G / dearer, W)
    for k in range(50):
        gain = np.linalg.solve(R * (1 if k else dearer) + B.T @ P @ B, B.T @ P @ A)
        last, P = np.diag(P), Lyapunov((A - B @ gain).T).solve(W + gain.T @ R @ gain)
        if (np.abs(np.diag(P) - last) <= 1e-8 * last).all():
            break
    if not np.isfinite(P).all():
        raise np.linalg.LinAlgError("the Riccati equation has no finite solution")
    return P


def kalman(A: Floats, C: Floats, noise: Floats, V: Floats) -> tuple[Floats, Floats]:
    """A steady Kalman filter's covariance before a reading, and its gain `P C' (C P C' + V)⁻¹`."""
    P = riccati(A.T, C.T, noise, V)
    return P, np.linalg.solve(C @ P @ C.T + V, C @ P).T


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Balanced first, or the choice of pivots would depend on the units."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("the Riccati equation has no finite solution")
    balanced, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return np.asarray(scale[:, None] * np.linalg.solve(balanced, right / scale[:, None]))


def _doubling(A: Floats, G: Floats, P: Floats) -> Floats:
    """The cost-to-go from the weight P, over a horizon that doubles until it no longer matters."""
    for _ in range(_DOUBLINGS):
        closed, spread = np.hsplit(_solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        gained = A.T @ P @ closed
        A, G, P = A @ closed, G + A @ spread @ A.T, P + (gained + gained.T) / 2
        if (np.abs(np.diag(gained)) <= 1e-12 * np.abs(np.diag(P))).all():
            return np.asarray(P)
    raise np.linalg.LinAlgError("the Riccati equation has no finite solution")
