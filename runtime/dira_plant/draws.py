"""Random draws. Each use has its own stream, and none depends on what a controller does.

So controllers can be compared on the same noise and fades, in one process or in several.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from dira_plant.frozen import read_only
from dira_protocol.arrays import Floats

Seed = int | Sequence[int]


class Stream(IntEnum):
    NOISE = 1
    FADING = 2
    RECOVERY = 3
    PROBE = 4
    SCHEDULE = 5
    MEASUREMENT = 6
    LOADS = 7

    def generator(self, seed: Seed) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self),)))


class Noise:
    """White and normal, with the covariance `root root'`."""

    def __init__(self, root: Floats, episodes: int, rng: np.random.Generator) -> None:
        self._mix = np.ascontiguousarray(root.T if root.any() else root[:0])  # none needs no draws
        self._shape, self._rng = (episodes, len(self._mix)), rng

    def draw(self) -> Floats:
        """With a row for each episode."""
        return self._rng.standard_normal(self._shape) @ self._mix


def covariance_root(covariance: Floats) -> Floats:
    """S with `S S' = covariance`. It may be singular; a change of units only scales its rows."""
    deviation = np.sqrt(np.diag(covariance))
    scale = np.where(deviation > 0, deviation, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return read_only(deviation[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T)
