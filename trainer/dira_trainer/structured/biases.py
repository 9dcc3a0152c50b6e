"""The steady part of the residuals, which a load or a wrong gain leaves there.

A controller cancels a load, so that its input seems to do nothing, as if no packet arrived. A bias
estimated on that belief would confirm it. So there are two: one from the inputs that are believed
to have acted, and one from those that sound channels would have delivered.
"""

from torch import Tensor

from dira_trainer.export.step import Memory

_DRIFT = 0.02**2  # of the noise's variance, in a step: a small change fades in 50 steps
_SMOOTHING = 0.1  # of the errors' running mean, which shows a change of 0.7 deviations or more
_CHANCE_LEVEL = 9 * _SMOOTHING / (2 - _SMOOTHING)  # its square, at three deviations
NAMES = ("bias", "bias_variance", "bias_lean")  # in the memory, each (episodes, 2, m)


def updated(memory: Memory, errors: Tensor, variance: Tensor, observed: Tensor | None) -> Memory:
    """A scalar Kalman filter for each, whose variance is raised again when its errors lean."""
    bias, doubt, lean = (memory[name] for name in NAMES)
    if observed is not None:
        errors = errors * observed.unsqueeze(1)
    lean = lean + _SMOOTHING * (errors - lean)
    beyond_chance = (1 - _CHANCE_LEVEL * variance / (lean * lean + 1e-30)).clamp(min=0)
    doubt = doubt + _DRIFT + beyond_chance * errors * errors
    kept = variance / (variance + doubt)
    return dict(zip(NAMES, (bias + (kept - 1) * errors, kept * doubt, kept * lean), strict=True))
