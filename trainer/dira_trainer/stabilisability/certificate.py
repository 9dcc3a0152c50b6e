"""A periodic schedule and linear gains that are shown to be mean-square stabilising.

With the channels in their joint state s, the loop is a Markov jump linear system. It is
mean-square stable exactly if there are definite `P_s` such that `E[ξ'P_s ξ]` falls over a period,
from every ξ and s. The schedule and the gains depend on the step alone, never on s.

Value iteration proposes the gains and the `P_s`. Only `contraction` decides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dira_protocol.arrays import Floats, Ints
from dira_trainer.stabilisability.fading import JointChain
from dira_trainer.stabilisability.jump_system import Loop

_HOPELESS = 1e9  # growth of P past which rounding would spoil a certificate


@dataclass(frozen=True, eq=False)
class Certificate:
    schedule: Ints  # (period, channels of the chain)
    gains: list[Floats]  # for each step of the period, `v = −gain ξ`
    P: Floats  # (S, size, size)
    contraction: float  # below 1: the most of E[ξ'Pξ] that is left after a period

    @property
    def channels(self) -> int:
        """How many of them the schedule uses."""
        return int((self.schedule >= 0).any(axis=0).sum())


def step_work(size: int, inputs: int, states: int) -> float:
    """About the floating-point operations of one step, with numpy's overheads as their equal."""
    return 6e6 + states * (2e5 + 2 * states * size**2 + 10 * size**2 * (size + inputs))


def certify(
    loop: Loop, chain: JointChain, schedule: Ints, most_steps: int
) -> tuple[Certificate | None, int]:
    """A certificate for this schedule if one is found, and the steps that the search took."""
    chances = [chain.chances(row)[:, loop.owner] for row in schedule]
    P = np.tile(loop.weight, (len(chain.stationary), 1, 1))
    period, taken, sweeps, next_test = len(schedule), 0, 0, 2
    while taken + 2 * period <= most_steps:
        gains: list[Floats] = []
        for q in reversed(chances):
            step = _Step(loop, chain, q, P)
            gains.insert(0, step.best_gain())
            P = step.value(gains[0]) + loop.weight
            taken += 1
            if not np.abs(P).max() < _HOPELESS:
                return None, taken
        sweeps += 1
        if sweeps >= next_test or taken + 3 * period > most_steps:
            next_test, taken = sweeps * 3 // 2 + 1, taken + period
            if (factor := contraction(loop, chain, chances, gains, P)) < 1:
                return Certificate(schedule, gains, P, factor), taken
    return None, taken


def contraction(
    loop: Loop, chain: JointChain, chances: Sequence[Floats], gains: Sequence[Floats], P: Floats
) -> float:
    """The least c with `E[ξ'Pξ after a period] ≤ c ξ'Pξ`, plus an allowance for rounding."""
    after = P
    for q, gain in zip(reversed(chances), reversed(gains), strict=True):
        after = _Step(loop, chain, q, after).value(gain)
    diagonal = np.sqrt(np.einsum("sii->si", P))
    units = diagonal[:, :, None] * diagonal[:, None, :]
    values, vectors = np.linalg.eigh(P / units)
    if not (values.min() > 0 and np.isfinite(after).all()):
        return np.inf
    whiten = vectors / np.sqrt(values[:, None, :])
    factor = np.linalg.eigvalsh(_transposed(whiten) @ (after / units) @ whiten).max()
    rounding = 16 * np.finfo(float).eps * len(gains) * loop.size * values.max() / values.min()
    return float(factor + rounding + 1e-12)


class _Step:
    """`E[ξ'' P ξ']` in each channel state, as a form in this step's ξ and v."""

    def __init__(self, loop: Loop, chain: JointChain, q: Floats, P: Floats) -> None:
        self._loop, self._shares = loop, chain.stationary
        self._P = np.tensordot(chain.transition, P, axes=1)
        served = q.any(axis=0)
        q, lossy, owner = q[:, served], loop.lossy[:, served], loop.owner[served]
        self._source = loop.source[served]
        self._mean = np.tile(loop.fixed, (len(q), 1, 1))
        self._mean[:, :, self._source] += lossy * q[:, None, :]
        covariance = (owner[:, None] == owner) * (q * (1 - q))[:, None, :]
        self._spread = covariance * (lossy.T @ self._P @ lossy)

    def value(self, gain: Floats) -> Floats:
        """(S, size, size) the form in ξ, for `v = −gain ξ`."""
        size = self._loop.size
        closed = self._mean[:, :, :size] - self._mean[:, :, size:] @ gain
        sent = np.vstack([np.eye(size), -gain])[self._source]
        value: Floats = _transposed(closed) @ self._P @ closed + sent.T @ self._spread @ sent
        return (value + _transposed(value)) / 2

    def best_gain(self) -> Floats:
        """The gain that minimises the form's mean over the channel states, with free inputs."""
        size, shares = self._loop.size, self._shares
        moved = _transposed(self._P @ self._mean[:, :, size:])
        rows = np.tensordot(shares, moved @ self._mean, axes=1)  # those of v in the form
        is_input = self._source >= size
        spread = np.tensordot(shares, self._spread, axes=1)
        rows[np.ix_(self._source[is_input] - size, self._source)] += spread[is_input]
        H = rows[:, size:] + np.diag(1e-9 + 1e-10 * np.diag(rows[:, size:]))
        return self._loop.realisable(np.linalg.solve(H, rows[:, :size]))


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
