"""The lossy Riccati equation.

Actuator i receives its input with chance `q_i`, independently of the others: `Δ = diag(δ_i I)`.
R is charged on the input that is applied, as the stage cost does, so with `H = R + B'KB`

    K = W + A'KA − A'KB E[Δ] E[ΔHΔ]⁻¹ E[Δ] B'KA  =  W + A'KA − A'KB (H + D)⁻¹ B'KA

over the actuators with `q_i > 0`. D is block-diagonal, with `D_i = H_ii (1/q_i − 1)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Floats, Ints

_TARGET, _ACCEPTED = 1e-11, 1e-8  # residuals: what is aimed at, and what rounding may leave
_ROUNDING = 1e-12  # the slack in the certificate of divergence
_LARGE = 100  # states, from which a step of Newton's method is dear


@dataclass(frozen=True, eq=False)
class Solution:
    """What became of the equation.

    converged: K satisfies it, and its gain is mean-square stabilising.
    diverged: a quadratic form grows whatever the gain, to within rounding. There is no solution.
    undecided: neither was shown, as at a critical rate itself or where (A, W) is not detectable.
    """

    status: Literal["converged", "diverged", "undecided"]
    K: Floats | None = None


def solve_lossy_riccati(
    A: Floats,
    B: Floats,
    W: Floats,
    R: Floats,
    owner: Ints,
    rates: Floats,
    start: Floats | None = None,
) -> Solution:
    """Solve for K, given the actuator that owns each input (m,) and their delivery rates (N,).

    W and R may be singular. `start`, such as the solution for nearby rates, only saves time.

    Value iteration runs in stages of doubling length. Newton's method finishes from the first
    stabilising gain; while there is none, a certificate of divergence is sought. For a large
    plant, Anderson's acceleration is tried before either.
    Every test is relative to a diagonal, so the units of states, inputs and cost do not matter.
    """
    q = np.asarray(rates, dtype=float)[owner]
    if not ((q >= 0) & (q <= 1)).all():
        raise ValueError(f"delivery rates must be from 0 to 1, not {rates}")
    on = q > 1e-100  # below this, 1/q could overflow
    odds = (owner[on, None] == owner[on]) * (1 / q[on] - 1)
    equation = _Equation(A, B[:, on], W, R[np.ix_(on, on)], odds)
    with np.errstate(over="ignore", invalid="ignore"):
        return _solve(equation, W if start is None else start)


@dataclass(frozen=True, eq=False)
class _Step:
    """One application of the Riccati map."""

    K: Floats  # its value
    L: Floats  # the mean applied input is −Lx
    scale: Floats  # (n,) the root of the diagonal before control cancels any of it
    change: Floats  # its value minus its argument

    @cached_property
    def residual(self) -> float:
        return float(np.abs(self.change / np.outer(self.scale, self.scale)).max())


@dataclass(frozen=True, eq=False)
class _Equation:
    A: Floats
    B: Floats
    W: Floats
    R: Floats
    odds: Floats  # (m, m) 1/q_i − 1 within actuator i's block, so that D = odds ∘ H

    @cached_property
    def _transposes(self) -> list[Any]:
        """A' and B'. Those of a large plant are mostly zeros, which need no multiplying."""
        return [
            csr_array(X) if len(self.A) >= _LARGE and (X != 0).mean() < 0.05 else X
            for X in (self.A.T, self.B.T)
        ]

    def step(self, K: Floats) -> _Step:
        At, Bt = self._transposes
        KA = np.ascontiguousarray((At @ K).T)
        G, unaided = Bt @ KA, self.W + At @ KA
        L = _solve_semidefinite((self.R + Bt @ (Bt @ K).T) * (1 + self.odds), G)
        value = unaided - G.T @ L
        value = (value + value.T) / 2
        return _Step(value, L, _root(np.diag(unaided)), value - K)


def _solve(equation: _Equation, K: Floats) -> Solution:
    n = len(K)
    longest = min(2**14, max(64, 2**32 // n**3))  # a few seconds, at any size
    step, length = equation.step(K), 32
    for _ in range(16):
        first, taken, last = step, 0, length >= longest
        # A stage also ends on fast growth, before rounding swamps the directions that are settled.
        while taken < length and step.residual > _TARGET and (step.scale < 1e4 * first.scale).all():
            step, taken = equation.step(step.K), taken + 1
        if not np.isfinite(step.K).all():
            break
        if step.residual <= _TARGET:
            if _stabilises(equation, step):
                return Solution("converged", step.K)
            return Solution("diverged" if _grows(equation, step, longest) else "undecided")
        if n >= _LARGE and (solved := _extrapolate(equation, step, longest)) is not None:
            return Solution("converged", solved)
        if n < _LARGE and _stabilises(equation, step):
            solved = _newton(equation, step)
        elif _grows(equation, step, length * (5 if last else 1)):
            return Solution("diverged")
        else:
            last_resort = n >= _LARGE and last and _stabilises(equation, step)
            solved = _newton(equation, step) if last_resort else None
        if solved is not None:
            return Solution("converged", solved)
        if last:
            break
        length *= 2 if taken == length else 1
    return Solution("undecided")


def _extrapolate(equation: _Equation, step: _Step, steps: int) -> Floats | None:
    """Anderson's acceleration of value iteration, given up as soon as it stops paying."""
    units, depth = np.outer(step.scale, step.scale), 8
    values, changes = np.zeros((2, depth, units.size))
    gram, residuals = np.zeros((depth, depth)), [np.inf] * 2 * depth
    for k in range(steps):
        if step.residual <= _TARGET:
            return step.K if _stabilises(equation, step) else None
        if not step.residual < residuals[k] / 2 or np.diag(step.K).min() < 0:
            break
        residuals.append(step.residual)
        slot, held = k % depth, min(k + 1, depth)
        values[slot], changes[slot] = step.K.ravel(), (step.change / units).ravel()
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        # The mixture of the last few values whose changes cancel best.
        products = gram[:held, :held] * (1 + 1e-10 * np.eye(held))
        mixture = _solve_semidefinite(products, np.ones((held, 1)))[:, 0]
        step = equation.step((mixture / mixture.sum() @ values[:held]).reshape(units.shape))
    return None


def _newton(equation: _Equation, step: _Step) -> Floats | None:
    """Policy iteration, from a stabilising gain. It converges from above, at last quadratically."""
    for _ in range(60):
        loop = _ClosedLoop(equation, step)
        if not loop.mean_is_stable:
            return None
        before, step = step, equation.step(step.K - step.change + loop.cost(step.change))
        if step.residual <= _TARGET or before.residual <= step.residual <= _ACCEPTED:
            return step.K if _stabilises(equation, step) else None
    return None


def _stabilises(equation: _Equation, step: _Step) -> bool:
    """Whether the step's gain is mean-square stabilising."""
    # K is a Lyapunov function if it is definite and the stage cost outweighs its change.
    stage = equation.W + step.L.T @ (equation.R * (1 + equation.odds)) @ step.L
    margin = _ROUNDING * np.diag(step.scale**2)
    if _definite(stage - step.change - margin) and _definite(step.K - step.change):
        return True
    loop = _ClosedLoop(equation, step)
    return loop.mean_is_stable and loop.variance_is_stable()


def _grows(equation: _Equation, step: _Step, steps: int) -> bool:
    """Seek `X ⪰ 0` such that `E[x'Xx]` cannot be made to fall, even with free inputs.

    This is power iteration on the map with W and R next to nothing, from the part of K that grows.
    An X that passes bounds the cost from below by `1 / _ROUNDING` times those weights.
    """
    units = np.outer(step.scale, step.scale)
    weights = _ROUNDING * step.scale**2
    free = replace(equation, W=np.diag(weights), R=np.diag(weights @ equation.B**2))
    values, vectors = np.linalg.eigh(step.change / units)
    X = (vectors * np.abs(values)) @ vectors.T * units if values.any() else np.diag(weights)
    for k in range(steps):
        X = X / (np.diag(X) / step.scale**2).max()
        power = free.step(X)
        if k % 4 == 3 and _definite(power.change + free.W):
            return True
        if k % 4 == 1 and _definite(free.W - power.change):
            break  # X shrinks in every direction, so some gain stabilises
        X = power.K
    return False


class _ClosedLoop:
    """The map `T(X) = F'XF + L'(odds ∘ B'XB)L` of a fixed gain, with `F = A − BL`.

    Its second term passes through the few entries Y of the actuators' blocks of B'XB. So
    `X = C + T(X)` is a small linear system in Y, whose every product is a Lyapunov equation in F.
    """

    def __init__(self, equation: _Equation, step: _Step) -> None:
        scale = step.scale
        B = equation.B * scale[:, None]
        reach = _root((B**2).sum(axis=0))
        self._B, self._L = B / reach, step.L * reach[:, None] / scale
        self._odds, self._blocks = equation.odds, equation.odds > 0
        self._units = np.outer(scale, scale)
        F = equation.A * scale[:, None] / scale - self._B @ self._L
        self._lyapunov = Lyapunov(F.T)
        self.mean_is_stable = self._lyapunov.stable

    def cost(self, C: Floats) -> Floats:
        """Solve `X = C + T(X)`."""
        direct = self._lyapunov.solve(C / self._units)
        X: Floats = (direct + self._spread(self._feed_back(self._gather(direct)))) * self._units
        return (X + X.T) / 2

    def variance_is_stable(self) -> bool:
        """A positive map is a contraction exactly if it shrinks some definite Y."""
        identity = np.eye(len(self._odds))
        y = self._feed_back(identity[self._blocks], error=0.4)
        Y, shrinkage = identity.copy(), identity.copy()
        Y[self._blocks], shrinkage[self._blocks] = y, y - self._gather(self._spread(y))
        return _definite(Y) and _definite(shrinkage - identity / 2) and Y.max(initial=0) < 1e12

    def _feed_back(self, y: Floats, error: float = 0.0) -> Floats:
        """The y that results once the variance that it causes is added, again and again."""
        return _solve_linear(lambda v: v - self._gather(self._spread(v)), y, error)

    def _gather(self, X: Floats) -> Floats:
        return (self._B.T @ X @ self._B)[self._blocks]

    def _spread(self, y: Floats) -> Floats:
        Y = np.zeros_like(self._odds)
        Y[self._blocks] = y
        return self._lyapunov.solve(self._L.T @ (self._odds * Y) @ self._L)


def _solve_linear(product: Callable[[Floats], Floats], b: Floats, error: float) -> Floats:
    if not b.any():
        return b
    operator = LinearOperator((len(b), len(b)), product, dtype=float)
    return np.asarray(gmres(operator, b, rtol=1e-9, atol=error, restart=64, maxiter=1)[0])


def _solve_semidefinite(H: Floats, G: Floats) -> Floats:
    """`H⁻¹G`, or a least-squares answer while some input neither costs nor moves anything."""
    if not H.size or not np.isfinite(H).all():
        return G
    factor, failed = scipy.linalg.lapack.dpotrf(H)
    if not failed and (np.diag(factor) ** 2 > 1e-14 * np.diag(H)).all():
        return np.asarray(scipy.linalg.lapack.dpotrs(factor, G)[0])
    scale = _root(np.diag(H))[:, None]
    return np.linalg.pinv(H / scale / scale.T, 1e-14, hermitian=True) @ (G / scale) / scale


def _definite(X: Floats) -> bool:
    return not X.size or bool(np.isfinite(X).all() and not scipy.linalg.lapack.dpotrf(X)[1])


def _root(diagonal: Floats) -> Floats:
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
