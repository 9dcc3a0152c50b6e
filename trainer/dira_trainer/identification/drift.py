"""Drift: slow modes that no input moves, such as the weather or an ageing sensor.

Left free, such a mode takes a share of the inputs by chance. Being slow, it turns that share into
a large and false steady gain, which a controller would then try to use.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dira_protocol.arrays import Floats
from dira_trainer.identification.predictor import Predictor
from dira_trainer.identification.refinement import Fit

_SLOW = 20  # time constants: a mode that has fewer in the run may have its gain by chance


def undriven(fit: Fit) -> Iterator[Predictor]:
    """With ever more of its slow modes cut off from the inputs, the least driven first."""
    model, n = fit.model, fit.model.order
    poles, modes = np.linalg.eig(model.A)
    shares = np.linalg.pinv(modes)
    noise = model.K @ np.linalg.cholesky(fit.covariance)
    driven = np.linalg.norm(shares @ model.B, axis=1) / (
        np.linalg.norm(shares @ noise, axis=1) + 1e-12
    )
    driven[np.abs(poles) < 1 - _SLOW / fit.rows] = np.inf
    for level in np.unique(driven[np.isfinite(driven)]):
        cut = driven <= level * (1 + 1e-6)
        if (drifts := int(cut.sum())) < n:
            yield replace(_cut(model, shares[cut]), drifts=drifts)


def _cut(model: Predictor, shares: Floats) -> Predictor:
    """In a basis whose last states are the modes with these left eigenvectors."""
    basis = np.linalg.svd(np.vstack([shares.real, shares.imag]))[2][::-1].T
    model, first = model.in_basis(basis), model.order - len(shares)
    A, B = model.A.copy(), model.B.copy()
    A[first:, :first], B[first:] = 0, 0
    return replace(model, A=A, B=B)


def faded(model: Predictor, mean: Floats, rows: int) -> Predictor:
    """With its drift going back to its `mean` state over a run's length, at the latest.

    A run cannot show that a drift goes on for ever, and no controller could hold one that did.
    """
    if not model.drifts:
        return model
    A, b, last = model.A.copy(), model.b.copy(), slice(-model.drifts, None)
    A[last, last] *= min(1, (1 - 1 / rows) / np.abs(np.linalg.eigvals(A[last, last])).max())
    b[last] = (mean - A @ mean)[last]
    return replace(model, A=A, b=b)
