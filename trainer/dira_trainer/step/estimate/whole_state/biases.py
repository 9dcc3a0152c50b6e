"""The steady part of the residuals, which a load or a wrong gain leaves there.

A controller cancels a load, so that its input seems to do nothing, as if no packet arrived. A bias
estimated on that belief would confirm it. So there are two: one from the inputs that are believed
to have acted, and one from those that sound channels would have delivered.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_trainer.export.memory import zeros

_DRIFT = 0.02**2  # of the noise's variance, in a step: a small change fades in 50 steps
_FADING = 0.9  # of the errors' running sum, which shows a change of 0.7 deviations or more
_CHANCE_LEVEL = 9 / (1 - _FADING**2)  # its square, at three deviations


@dataclass(frozen=True)
class Biases:
    """(episodes, 2, m) a scalar Kalman filter for each."""

    bias: Tensor
    bias_variance: Tensor
    error_sum: Tensor

    @classmethod
    def blank(cls, episodes: int, inputs: int) -> Self:
        return cls(*(zeros(episodes, 2, inputs) for _ in range(3)))

    def updated(self, errors: Tensor, noise: Tensor, consecutive: Tensor | None) -> Self:
        """The variance is raised again when the errors' running sum is beyond chance."""
        if consecutive is not None:
            errors = errors * consecutive.unsqueeze(1)
        total, level = _FADING * self.error_sum + errors, _CHANCE_LEVEL * noise
        beyond_chance = 1 - level / torch.maximum(total * total, level)
        variance = self.bias_variance + _DRIFT + beyond_chance * errors * errors
        kept = noise / (noise + variance)
        return type(self)(self.bias + (kept - 1) * errors, kept * variance, kept * total)
