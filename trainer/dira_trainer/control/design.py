"""The plant as the look-ahead sees it: one form for zero or held inputs, with or without delay.

The look-ahead needs `z' = A z + B Δ v`, in which a lost packet means v = 0.

- If a lost packet means the trim, z is the state and v the input.
- If inputs are held, z is the state and the held input h, and v is the change `ũ − h`. The
  input's cost is then charged one step later, as `h'Rh`.
- With plans, h is the next input of the last plan.
- A delay changes nothing here: the state is replaced by its forecast.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_protocol.arrays import Floats
from dira_trainer.control.riccati import solve_lossy_riccati


@dataclass(frozen=True, eq=False)
class Design:
    """Costs are in units of the perfect network's average."""

    plant: Plant
    A: Floats
    B: Floats
    W: Floats
    R: Floats
    P: Floats  # K∞ if every packet arrives

    @classmethod
    def of(cls, plant: Plant, kept: float = 1.0) -> Self:
        """`kept` is the share of a held input that is left after a step, for its time-out."""
        unit = plant.perfect_network.cost
        A, B, W, R, P = (
            plant.A,
            plant.B,
            plant.W / unit,
            plant.R / unit,
            plant.perfect_network.P / unit,
        )
        if plant.queues:
            B = np.vstack([B, kept * np.eye(len(R))])
            A = np.hstack([np.vstack([A, np.zeros_like(plant.B.T)]), B])
            W, P = (scipy.linalg.block_diag(X, R / kept**2) for X in (W, P))
            R = np.zeros_like(R)
        return cls(plant, A, B, W, R, P)

    def solve(self, rates: Floats, start: Floats) -> Floats | None:
        """K∞ for these delivery rates, if there is one."""
        return solve_lossy_riccati(self.A, self.B, self.W, self.R, self.plant.owner, rates, start).K

    def firmer(self, rate: float) -> Floats | None:
        """A K whose law ignores the held input, and is that for lost packets giving the trim."""
        n, plain = len(self.plant.A), Design.of(replace(self.plant, hold_steps=0, plan_steps=1))
        K = plain.solve(np.full(self.plant.actuators, rate), plain.P)
        return None if K is None else scipy.linalg.block_diag(K, self.P[n:, n:])

    def look_ahead(self, K: Floats) -> tuple[Floats, Floats]:
        """`H = R + B'KB` and `G = B'KA`."""
        return self.R + self.B.T @ K @ self.B, self.B.T @ K @ self.A

    def state(self, x: Floats, held: Floats) -> Floats:
        return np.hstack([x, held]) if self.plant.queues else x

    @property
    def state_scale(self) -> Floats:
        best = self.plant.perfect_network
        return self.state(best.state_scale, best.input_scale)

    def forecast_ratio(self, K: Floats) -> float:
        """The cost that K forecasts, over the one that P does."""
        n, noise = len(self.plant.A), self.plant.noise
        return float(np.vdot(K[:n, :n], noise) / np.vdot(self.P[:n, :n], noise))
