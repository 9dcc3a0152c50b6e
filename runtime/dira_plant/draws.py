"""Random draws. Each use has its own stream, and none depends on what a controller does.

So controllers can be compared on the same noise and fades, in one process or in several.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

Seed = int | Sequence[int]


class Stream(IntEnum):
    NOISE = 1
    FADING = 2
    RECOVERY = 3
    PROBE = 4
    SCHEDULE = 5

    def generator(self, seed: Seed) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(self),)))
