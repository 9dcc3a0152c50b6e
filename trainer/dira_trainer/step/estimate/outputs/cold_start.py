"""A first reading far from the reference: is the plant at rest under a vast load, or off rest?

A rig that was switched off reads like one that a load holds down against the inputs in force. If
that load would be far beyond a large one, the filter starts instead from the rest that other inputs
would have left, and so unsure of the load that the next readings decide. A plant that is found
where it was asked to be is never in doubt.
"""

import numpy as np
import torch
from torch import Tensor

from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.observer import ObserverModel

_CREDIBLE = 2.0  # large loads, up to which a start is taken to be a rest under the inputs in force
_MOST_DOUBT = 100.0  # a variance: with more, a load is learned no sooner, and only noise gets in
# Near a zero at z = 1, only vast inputs explain a reading, and they leave vast hidden states. If
# those would move this many times as far as the reading took them, they stay where they are.
_FARTHEST = 10.0


class ColdStart:
    def __init__(self, model: ObserverModel) -> None:
        loads, states = (model.diagonal(X @ X.T) for X in (model.loads, model.states))
        count = loads.sum(axis=(1, 2), keepdims=True)
        usual = count * model.diagonal(model.usual_loads)
        self._per_usual = tensor(loads @ np.linalg.pinv(usual, hermitian=True) @ loads)
        by_inputs = model.diagonal(model.at_rest[0] @ model.inputs.T)
        # What goes from ξ with its loads, if other inputs stand in for them where they can.
        with_states = states @ by_inputs @ np.linalg.pinv(loads @ by_inputs, 1e-6) @ loads
        by_outputs = model.diagonal(model.at_rest[1])
        far, near = (np.linalg.norm(X, axis=(1, 2)) for X in (with_states @ by_outputs, by_outputs))
        self._other_rest = tensor(loads + with_states * (far < _FARTHEST * near)[:, None, None])
        self._is_load = tensor(loads.sum(axis=2, keepdims=True))

    @torch.no_grad()
    def doubted(self, mean: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
        """What to take off ξ's `mean`, and to add to its covariance. Both are zero as a rule.

        `moved` is the part of the mean that is due to first readings being off the guess.
        """
        mean, moved = (
            each.reshape(len(mean), len(self._per_usual), -1, 1) for each in (mean, moved)
        )
        weighed = self._per_usual @ mean
        square = _dot(weighed, mean).clamp(min=_CREDIBLE**2)
        share = (_dot(weighed, moved) / square).clamp(0, 1) * (1 - _CREDIBLE**2 / square)
        doubt = share * self._is_load * mean
        spread = doubt * (_MOST_DOUBT / _dot(doubt, doubt).clamp(min=_MOST_DOUBT))
        return (self._other_rest @ doubt).flatten(1), doubt * spread.reshape(*mean.shape[:2], 1, -1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, True)
