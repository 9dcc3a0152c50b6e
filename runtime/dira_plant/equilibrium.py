"""Where a plant should rest under steady loads, with its tracked outputs at a reference."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # which loads `linalg` only when it is used: an emulated node has to start quickly

from dira_plant.frozen import freeze_arrays
from dira_plant.least_distance import least_distance
from dira_plant.perfect_network import PerfectNetwork
from dira_protocol.arrays import Floats

_SINGULAR = 1e-9  # of the largest singular value, with every quantity at its usual size


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`(x, u)` of the least `x'Wx + u'Ru` with `x = Ax + Bu + push` and `C_tracked x = reference`.

    Within the input limits it is linear in the push `Ed` and in the reference. All are less their
    operating points.
    """

    by_push: Floats  # (n + m, n)
    by_reference: Floats  # (n + m, t)
    free: Floats  # (n + m, f) adding `free z` gives another rest, which costs |z|² more
    room: Floats  # (2, m) from the trim up to each input's limit, and down to the other

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @classmethod
    def solve(
        cls,
        A: Floats,
        B: Floats,
        C: Floats,
        W: Floats,
        R: Floats,
        room: Floats,
        best: PerfectNetwork,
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
        prices, directions = np.linalg.eigh(free.T @ cost @ free)
        priced = prices > 1e-12 * prices.max(initial=0)
        free = free @ directions[:, priced] / np.sqrt(prices[priced] * best.cost)
        by_push, by_reference = np.hsplit(unit[:, None] * cheapest, [n])
        return cls(by_push, by_reference, unit[:, None] * free, room)

    def at(self, push: Floats, reference: Floats) -> list[Floats]:
        """The state and the input, with a row for each episode.

        What one input lacks in room, the others make up. If they cannot, the limits are ignored.
        """
        n, limited = self.by_push.shape[1], np.isfinite(self.room).ravel()
        both = push @ self.by_push.T + reference @ self.by_reference.T
        if self.free.size and limited.any():
            u, spare = np.atleast_2d(both)[:, n:], self.free[n:]
            left = (self.room.ravel() - np.hstack([u, -u]))[:, limited]
            z = least_distance(np.vstack([spare, -spare])[limited], left)
            both = both + (z @ self.free.T).reshape(both.shape)
        return np.split(both, [n], axis=-1)
