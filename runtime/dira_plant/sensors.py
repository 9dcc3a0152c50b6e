"""What is measured of a plant: `y = point + C x + v`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dira_plant.draws import covariance_root
from dira_plant.frozen import freeze_arrays
from dira_protocol.arrays import Floats

_NOISE_FLOOR = 1e-8  # of an output's variance: it keeps a filter's gain finite


@dataclass(frozen=True, eq=False)
class Sensors:
    C: Floats  # (p, n)
    noise: Floats  # (p, p) the covariance of v
    point: Floats  # (p,) the outputs at the operating point
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def noise_root(self) -> Floats:
        return covariance_root(self.noise)

    def definite_noise(self, state_scale: Floats) -> Floats:
        """The noise's covariance, with no output taken to be quite exact."""
        return np.asarray(self.noise + _NOISE_FLOOR * np.diag(self.C**2 @ state_scale**2))
