"""The loads that an estimator allows for in one subsystem.

The user's come first, and then a steady error in each input. For no steady error under a wrong
model there must be as many as there are outputs (Pannocchia and Rawlings, "Disturbance models for
offset-free model-predictive control", 2003), so with tracking the rest are made up of pushes on
the states. A load that the outputs barely show, or cannot tell from those before it, is left out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_protocol.arrays import Floats
from dira_trainer.step.estimate.outputs.subsystems import ScaledPlant, Subsystem

_DISTINCT = 1e-3  # the least part of a load's effect on the outputs that must be its own
_UNNAMED = 0.3  # the first guess at a push that the user did not name, in errors of the estimate
# Near a zero at z = 1, a load moves the states and hardly the outputs. Any other steady misfit
# would be put down to a vast one, and carry the estimate far off. These are the most deviations of
# the states for one of the innovations: of a load that the user named, and of an input's error.
_FAINT_NAMED, _FAINT_INPUT = 100.0, 8.0


@dataclass(frozen=True, eq=False)
class LoadModel:
    """Each load is scaled so that an error of 1 in it shifts the innovations by 1 deviation."""

    push: Floats  # (states, loads) E
    lag: Floats  # (states, loads) the error in the states that an error in a load keeps up
    usual: Floats  # (loads, loads) their covariance, if each of the user's is ±1

    @classmethod
    def of(cls, scaled: ScaledPlant, part: Subsystem, tracking: bool) -> Self:
        x, y, identity = part.states, part.outputs, np.eye(len(part.states))
        A, C = scaled.A[np.ix_(x, x)], scaled.C[np.ix_(y, x)]
        lag = np.linalg.inv(identity - A + A @ part.L @ C)
        spread = np.linalg.cholesky(C @ part.P @ C.T + scaled.V[np.ix_(y, y)])
        shift = np.linalg.solve(spread, C @ lag)  # of the whitened innovations, by a steady push
        kinds = [
            (scaled.E[np.ix_(x, part.loads)], _FAINT_NAMED),
            (scaled.B[np.ix_(x, part.inputs)], _FAINT_INPUT),
        ]
        kinds += [(_UNNAMED * np.linalg.solve(lag, np.linalg.cholesky(part.P)), np.inf)] * tracking
        chosen = np.zeros((len(x), 0))
        for pushes, faint in kinds:
            known = np.linalg.qr(shift @ chosen)[0]
            effect = shift @ pushes
            _, sizes, directions = np.linalg.svd(effect - known @ known.T @ effect, False)
            distinct = sizes > _DISTINCT * np.linalg.norm(effect @ directions.T, axis=0) + 1e-9
            distinct &= sizes > np.linalg.norm(lag @ pushes @ directions.T, axis=0) / faint
            chosen = np.hstack([chosen, pushes @ directions[distinct].T])
        R = np.linalg.qr(shift @ chosen)[1]
        push = chosen @ np.linalg.inv(R)
        return cls(push, lag @ push, R @ R.T)
