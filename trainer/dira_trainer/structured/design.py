"""The plant as the look-ahead sees it: one form for zero or held inputs, with or without delay.

The look-ahead needs `z' = A z + B Δ v`, in which a lost packet means v = 0.

- If a lost packet means the trim, z is the state and v the input.
- If inputs are held, z is the state and the held input h, and v is the change `ũ − h`. The
  input's cost is then charged one step later, as `h'Rh`.
- A delay changes nothing here: the state is replaced by its forecast.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dira_emulator import Plant
from dira_emulator.ideal import ideal
from dira_protocol.arrays import Floats
from dira_trainer.riccati import solve_lossy_riccati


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
    def of(cls, plant: Plant) -> Self:
        unit = ideal(plant).cost
        A, B, W, R, P = plant.A, plant.B, plant.W / unit, plant.R / unit, ideal(plant).P / unit
        if plant.hold_steps:
            B = np.vstack([B, np.eye(len(R))])
            A = np.hstack([np.vstack([A, np.zeros_like(plant.B.T)]), B])
            W, P, R = scipy.linalg.block_diag(W, R), scipy.linalg.block_diag(P, R), np.zeros_like(R)
        return cls(plant, A, B, W, R, P)

    def solve(self, rates: Floats, start: Floats) -> Floats | None:
        """K∞ for these delivery rates, if there is one."""
        return solve_lossy_riccati(self.A, self.B, self.W, self.R, self.plant.owner, rates, start).K

    def look_ahead(self, K: Floats) -> tuple[Floats, Floats]:
        """`H = R + B'KB` and `G = B'KA`."""
        return self.R + self.B.T @ K @ self.B, self.B.T @ K @ self.A


@dataclass(frozen=True, eq=False)
class Prior:
    """The untrained look-ahead, and the scales that let learning start from it on any plant."""

    design: Design
    K: Floats
    rates: Floats  # (N,) those that K solves for
    stakes: Floats  # (N,) each actuator's mean stake in closed loop
    whitening: Floats  # `z @ whitening` has about unit covariance in closed loop
    exact: bool  # whether to use the exact saving, and not just each actuator's own
