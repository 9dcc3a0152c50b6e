"""Loads are steady for long spells, and then jump. This notices a jump, so that it is learned soon.

The innovations suggest an error in the loads. Once its running mean is beyond chance, the loads are
given more drift in that direction. The drift is bounded, and with it the filter's gain. Chance is
judged by the noise that the innovations really have, if that is more than the model says.

Where readings come now and then, chance is judged by how much those that came could tell. That is
the generalised likelihood ratio: the mean's square, over its covariance.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.inverse import inverse
from dira_trainer.step.estimate.outputs.observer import ObserverModel

_WINDOWS = 8.0  # the running mean forgets this many times within `settle`
_BEYOND_CHANCE = 8.0  # deviations: arrivals are no Gaussian noise, and each false alarm costs
_RATE = 0.3  # about the share of a jump that is then learned in each step
# A jump's first innovations can point the wrong way, so the loads also drift by their usual sizes,
# up to this variance. With a tenth of it, or ten times, a quadrotor learns a wind more slowly.
_MOST_USUAL = 10.0
_NOISE_SMOOTHING = 0.1  # over ten steps: few enough that a shove does not blind the test for long
_LEAST_INFORMATION = 1e-4  # of that with every reading, to keep its inverse in single precision


@dataclass(frozen=True)
class JumpMemory:
    """(episodes, blocks, loads, 1) errors in the loads, as the innovations suggest them."""

    mean_load_error: Tensor
    last_load_error: Tensor  # with sparse readings, each output's last innovation in its place
    load_noise: Tensor  # (episodes, blocks, 1, 1) their variance, from their differences
    load_information: Tensor | None  # with sparse readings, of late; it is I if all come


class LoadJumpTest:
    def __init__(self, model: ObserverModel, settle_steps: int, sparse: bool = False) -> None:
        self._sparse = sparse
        self._smoothing = min(0.5, _WINDOWS / settle_steps)
        self._direction = tensor(model.diagonal(model.load_error))
        sizes, axes = np.linalg.eigh(model.diagonal(model.usual_loads))
        self._usual = tensor(axes * sizes.clip(0, _MOST_USUAL)[:, None] @ axes.transpose(0, 2, 1))
        self.most_drift = _RATE**2 * (self._usual + self._direction @ self._direction.mT).numpy()
        self._suggest = tensor(model.diagonal(model.C @ model.load_error)).mT
        # By chance alone, the mean's square is chi-squared in as many loads as the block has.
        loads = model.loads.sum(axis=1).reshape(model.blocks, -1, 1).sum(axis=1, keepdims=True)
        level = loads + 1 + _BEYOND_CHANCE * np.sqrt(2 * loads + 2)
        self._chance_level = tensor(level * self._smoothing / (2 - self._smoothing))
        self._per_difference = tensor(_NOISE_SMOOTHING / 2 / loads.clip(1))

    def blank_memory(self, episodes: int) -> JumpMemory:
        blocks, _, loads = self._direction.shape
        last = self._suggest.shape[2] if self._sparse else loads
        mean, before, noise = (zeros(episodes, blocks, rows, 1) for rows in (loads, last, 1))
        information = zeros(episodes, blocks, loads, loads) if self._sparse else None
        return JumpMemory(mean, before, noise, information)

    def drift(
        self,
        memory: JumpMemory,
        innovation: Tensor,
        precision: Tensor,
        normalised: Tensor,
        believed: Tensor,
    ) -> tuple[Tensor, JumpMemory]:
        """What is to be added to the covariance. It is zero as a rule.

        The arguments are as in `Correction`, with a column for each block.
        """
        error, information = self._suggest @ (precision @ innovation), memory.load_information
        if information is None:
            last, difference = error, error - memory.last_load_error
            noise = (1 - _NOISE_SMOOTHING) * memory.load_noise
            noise = noise + self._per_difference * (difference * difference).sum(2, True)
        else:  # a difference is from the same output's last reading
            difference = believed * (normalised - memory.last_load_error)
            last, noise = memory.last_load_error + difference, memory.load_noise
            surplus = (difference * difference / 2 - believed * noise).sum(2, True)
            noise = noise + _NOISE_SMOOTHING / believed.shape[2] * surplus
        mean = memory.mean_load_error + self._smoothing * (error - memory.mean_load_error)
        likeliest = mean
        if information is not None:
            told = self._suggest @ precision @ self._suggest.mT
            information = told + (1 - self._smoothing) ** 2 * (information - told)
            least = _LEAST_INFORMATION * torch.eye(mean.shape[2], dtype=mean.dtype)
            likeliest = inverse(information + least) @ mean
        size = square = (likeliest * likeliest).sum(2, True) + 1e-30
        if information is not None:
            square = (likeliest * mean).sum(2, True).clamp(min=1e-30)
        rate = _RATE * (1 - self._chance_level * noise.clamp(min=1) / square).clamp(min=0)
        column = self._direction @ (likeliest * (rate / size.sqrt()))
        drift = column * column.reshape(*column.shape[:2], 1, -1) + rate * rate * self._usual
        # What the filter now learns is no longer an error.
        return drift, JumpMemory(mean * (1 - rate), last, noise, information)
