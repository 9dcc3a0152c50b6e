"""The rows as linear functions of the state and of the QP's multipliers.

The inputs are `v = −gain e + c`, where the state e and the input v are less their targets. If that
gain is the best one, the corrections c cost `Σ c'Hc` more than it does, out to infinity (Rossiter,
Kouvaritakis and Rice, 1998). So the QP asks for the least corrections that keep the bounds. They
run straight from knot to knot, or they would dodge the rows. If their values θ there cost `θ'Qθ`
and make the rows `free ξ + Sθ`, multipliers λ give `θ = −Q⁻¹S'λ` and the rows `free ξ − gram λ`.

The state `ξ = [e, l]` has the last input l, less its target, for the rates.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_protocol.arrays import Floats
from dira_trainer.step.mpc.rows import Rows


@dataclass(frozen=True, eq=False)
class Loop:
    """`ξ' = Aξ + Bc` with the input `v = law ξ + c`, and the bounded signals `Cξ + Dc`."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    law: Floats
    rows: Rows

    @classmethod
    def of(cls, plant: Plant, rows: Rows, gain: Floats) -> Self:
        (n, m), shown = plant.B.shape, plant.sensors.C[rows.outputs]
        law, one = np.hstack([-gain, np.zeros((m, m))]), np.eye(m)
        B = np.vstack([plant.B, one])
        A = scipy.linalg.block_diag(plant.A, 0 * one) + B @ law
        C = np.vstack([shown @ A[:n], law[rows.inputs], (law - np.eye(m, n + m, n))[rows.rates]])
        return cls(
            A, B, C, np.vstack([shown @ plant.B, one[rows.inputs], one[rows.rates]]), law, rows
        )

    def backwards(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """From the last step to the first: its window, and the rows by its ξ and by its c."""
        by_state = np.zeros((len(self.rows), len(self.A)))
        for window in self.rows.windows[::-1]:
            by_correction = in_rows(self.D, window) + by_state @ self.B
            by_state = in_rows(self.C, window) + by_state @ self.A
            yield window, by_state, by_correction


def in_rows(signals: Floats, window: Floats) -> Floats:
    """(rows, ·) the part of the first rows that is due to one step's (signals, ·)."""
    return (window[: len(signals), :, None] * signals[:, None]).reshape(-1, signals.shape[1])


@dataclass(frozen=True, eq=False)
class Forecast:
    loop: Loop
    H: Floats
    corrections: Floats  # (knots, m, rows) Q⁻¹S'
    free: Floats  # (rows, ξ)
    gram: Floats  # (rows, rows) S Q⁻¹ S'
    response: Floats  # (plan_steps, rows, m) to a correction in just one step

    @classmethod
    def of(cls, loop: Loop, H: Floats, plan_steps: int) -> Self:
        basis, steps = loop.rows.basis, deque[tuple[Floats, Floats]](maxlen=plan_steps)
        S = np.zeros((len(basis), len(H), len(loop.rows)))
        for (_, by_state, own), shares in zip(loop.backwards(), basis.T[::-1], strict=True):
            S[shares > 0] += shares[shares > 0, None, None] * own.T
            steps.appendleft((by_state, own))
        corrections = np.tensordot(np.linalg.inv(basis @ basis.T), np.linalg.solve(H, S), 1)
        gram = np.tensordot(S, corrections, ([0, 1], [0, 1]))
        return cls(loop, H, corrections, steps[0][0], gram, np.array([own for _, own in steps]))

    @property
    def plan(self) -> Floats:
        """(plan_steps m, ξ + rows) the inputs v, by ξ and by −λ."""
        loop, inputs = self.loop, []
        state = np.eye(len(loop.A), len(loop.A) + len(self.gram))
        for shares in loop.rows.basis.T[: len(self.response)]:
            correction = np.hstack([0 * loop.law, np.tensordot(shares, self.corrections, 1)])
            inputs.append(loop.law @ state + correction)
            state = loop.A @ state + loop.B @ correction
        return np.vstack(inputs)
