"""The QP's solver: a fixed number of ADMM iterations on its dual, from the last step's multipliers.

It finds λ such that `s = −Gλ` lies within its bounds, with `λ > 0` only at an upper one and `λ < 0`
only at a lower one. Each row of G comes scaled by its step size. An iteration is then one clip and
one product with a matrix that never changes, for each group of rows that act on each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor
from dira_trainer.export.tracer import surely

_RELAXATION = 1.7  # amid the usual 1.5 to 1.8 (Boyd and others, 2011)


@dataclass(frozen=True)
class Solution:
    """(episodes, rows) with no bound in the way, all are exactly 0."""

    moved: Tensor  # s
    acting: Tensor  # the λ that gives it
    residual: Tensor  # what s lacks of the bounds that act on it. It tends to 0.
    multipliers: Tensor  # the λ to go on from, which tends to `acting`
    iterate: Tensor  # Douglas and Rachford's `s + λ`, in groups


class Admm:
    def __init__(self, G: Floats, shift: Floats) -> None:
        """`shift` moves the multipliers, as a row, on by one step."""
        count, group = connected_components(G != 0)
        if count * np.bincount(group).max() ** 2 >= G.size:  # padding would eat the gain
            count, group = 1, 0 * group
        size = np.bincount(group).max()
        place = group * size + np.tril(group[:, None] == group, -1).sum(axis=1)
        source = np.zeros(count * size, int)  # padding stands for any row, and acts on none
        source[place] = np.arange(len(G))
        self._place, self._source, self._count = torch.tensor(place), torch.tensor(source), count
        at = source.reshape(count, size, 1)
        real = place[at] == np.arange(at.size).reshape(at.shape)
        G, shift = (X[at, at.swapaxes(1, 2)] * real * real.swapaxes(1, 2) for X in (G, shift))
        one = np.eye(size)
        self._solve = tensor(_RELAXATION * (one / 2 - np.linalg.inv(one + G)))
        self._start = tensor(shift @ (one - G))

    def start(self, last: Tensor) -> Tensor:
        """An iterate, from the last step's multipliers."""
        return self._grouped(last) @ self._start

    def run(self, t: Tensor, bounds: Sequence[Tensor], iterations: int) -> Solution:
        """`bounds` are the least s, the greatest, and the most that λ may be either way."""
        low, high, most = bounds
        if surely(lambda: (t == 0).all() and (low <= 0).all() and (high >= 0).all()):
            return Solution(none := torch.zeros_like(low), none, none, none, t)
        low, high, most = map(self._grouped, bounds)
        least = -most
        for _ in range(iterations):
            multipliers = (t - t.clamp(low, high)).clamp(least, most)
            reflected = t - multipliers - multipliers
            solved = reflected @ self._solve
            t = (1 - _RELAXATION / 2) * t + solved
        acting = solved / _RELAXATION - reflected / 2
        s, multipliers = acting + reflected, (t - t.clamp(low, high)).clamp(least, most)
        found = s, acting, t - multipliers - s, multipliers
        s, acting, residual, multipliers = map(self._joined, found)
        return Solution(s, acting, residual, multipliers, t)

    def _grouped(self, rows: Tensor) -> Tensor:
        """(groups, episodes, size)."""
        padded = rows.index_select(1, self._source)
        return padded.reshape(len(rows), self._count, -1).transpose(0, 1)

    def _joined(self, groups: Tensor) -> Tensor:
        return groups.transpose(0, 1).flatten(1).index_select(1, self._place)
