"""Where a plant should rest under steady loads, with its tracked outputs at a reference."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant.frozen import freeze_arrays
from dira_plant.perfect_network import PerfectNetwork
from dira_protocol.arrays import Floats

_SINGULAR = 1e-9  # of the largest singular value, with every quantity at its usual size


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`(x, u)` of the least `x'Wx + u'Ru` with `x = Ax + Bu + push` and `C_tracked x = reference`.

    It is linear in the push `Ed` and in the reference. All are less their operating points.
    """

    by_push: Floats  # (n + m, n)
    by_reference: Floats  # (n + m, t)

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @classmethod
    def solve(
        cls, A: Floats, B: Floats, C: Floats, W: Floats, R: Floats, best: PerfectNetwork
    ) -> Self:
        """C has the tracked outputs' rows alone. `best` gives each quantity's usual size."""
        n, m = B.shape
        unit = np.concatenate([best.state_scale, best.input_scale])
        rest = np.block([[np.eye(n) - A, -B], [C, np.zeros((len(C), m))]]) * unit
        rows = np.linalg.norm(rest, axis=1)
        left, sizes, right = np.linalg.svd(rest / rows[:, None])
        if len(sizes) < len(rest) or sizes[-1] < _SINGULAR * sizes[0]:
            raise np.linalg.LinAlgError("the tracked outputs cannot each be set at rest")
        some, free = right[: len(rest)].T / sizes @ left.T / rows, right[len(rest) :].T
        cost = scipy.linalg.block_diag(W, R) * np.outer(unit, unit) / best.cost
        cheapest = some - free @ np.linalg.pinv(free.T @ cost @ free, 1e-12) @ free.T @ cost @ some
        return cls(*np.hsplit(unit[:, None] * cheapest, [n]))

    def at(self, push: Floats, reference: Floats) -> list[Floats]:
        """The state and the input, with a row for each episode."""
        both = push @ self.by_push.T + reference @ self.by_reference.T
        return np.split(both, [self.by_push.shape[1]], axis=-1)
