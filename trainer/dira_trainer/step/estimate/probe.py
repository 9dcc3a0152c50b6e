"""The square wave that shows whether a channel delivers: how long and how large it must be."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Floats

_CLEAR = 5.0  # deviations of the noise by which half a period moves the outputs
_LARGEST = 12.0  # deviations of an input with a perfect network, however faintly it shows
SHORTEST = 4  # steps: long enough to show through a lag, and too short to pass for a load


@dataclass(frozen=True, eq=False)
class Probe:
    half_period: int
    amplitude: Floats  # (m,)

    @classmethod
    def of(cls, plant: Plant, longest: int = 64) -> Self:
        """The quickest in which some input shows clearly at half of its largest size."""
        best, C = plant.perfect_network, plant.sensors.C
        V, slew = plant.sensors.definite_noise(best.state_scale), plant.slew
        moved, spread = np.zeros_like(plant.B), np.zeros_like(plant.A)
        for steps in range(1, longest + 1):
            moved, spread = plant.A @ moved + plant.B, plant.A @ spread @ plant.A.T + plant.noise
            # A slow input has to ramp across the wave in part of its half period.
            largest = (_LARGEST * best.typical_input).clip(
                max=np.inf if slew is None else slew * steps / 2
            )
            noise = np.linalg.cholesky(C @ spread @ C.T + 2 * V)
            shown = np.linalg.norm(np.linalg.solve(noise, C @ moved), axis=0)
            if steps >= SHORTEST and (shown * largest).max() >= 2 * _CLEAR:
                break
        return cls(steps, _CLEAR / np.maximum(shown, _CLEAR / largest))
