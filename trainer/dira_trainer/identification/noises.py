"""Independent noises on the state and on the readings, for a model that has only innovations."""

import numpy as np
import scipy.linalg
import scipy.optimize

from dira_protocol.arrays import Floats
from dira_trainer.identification.refinement import Fit


def frequencies(A: Floats, rows: int, count: int) -> Floats:
    """In radians a step, over all that a run can show, and closer together at each resonance."""
    poles = np.linalg.eigvals(A)
    poles = poles[poles.imag > 0]
    widths = np.maximum(np.abs(1 - np.abs(poles)), 1 / rows)
    near = np.angle(poles) + np.outer([-3, -1, -0.3, 0.3, 1, 3], widths)
    spread = [np.geomspace(np.pi / rows, np.pi, count), np.linspace(0, np.pi, count // 2)]
    return np.unique(np.concatenate([*spread, near.ravel()]).clip(np.pi / rows, np.pi))


def resolvent(A: Floats, at: Floats) -> Floats:
    """`(zI − A)⁻¹` at each frequency."""
    return np.linalg.inv(np.exp(1j * at)[:, None, None] * np.eye(len(A)) - A)


def noises(fit: Fit) -> tuple[Floats, Floats]:
    """The covariances of w and v whose spectrum is likeliest to give the model's own (Whittle).

    Their Kalman filter is then as near to the fitted predictor as any can be. A prior worth less
    than a row keeps both definite, so that the filter trusts neither model nor sensor blindly.
    """
    model, rows, at = fit.model, fit.rows, frequencies(fit.model.A, fit.rows, 48)
    (p, n), weights = model.C.shape, np.gradient(at) / np.gradient(at).sum()
    # A slow filter's gain goes with the root of the wait between readings.
    K = model.K * np.sqrt(fit.readings / rows)
    root, through = np.linalg.cholesky(fit.covariance), model.C @ resolvent(model.A, at)
    whiten = np.linalg.inv((np.eye(p) + through @ K) @ root)
    # In these units the fitted spectrum is I, and each noise's own effect is about as large.
    paths = [whiten @ through, whiten]
    units = []
    for path in paths:
        sizes, axes = np.linalg.eigh(np.einsum("f,fpi,fpj->ij", weights, path.conj(), path).real)
        units.append(axes / np.sqrt(sizes.clip(1e-12 * sizes[-1])))
    path = np.concatenate([path @ unit for path, unit in zip(paths, units, strict=True)], axis=2)
    free = np.tril(scipy.linalg.block_diag(np.ones((n, n)), np.ones((p, p)))) > 0
    prior = 0.1 / rows

    def factor(entries: Floats) -> Floats:
        L = np.zeros(free.shape)
        L[free] = entries
        return L

    def misfit(entries: Floats) -> tuple[float, Floats]:
        L = factor(entries)
        shaped = path @ L
        inverse = np.linalg.inv(shaped @ shaped.conj().swapaxes(1, 2))
        value = weights @ (np.einsum("fii->f", inverse).real - np.linalg.slogdet(inverse)[1])
        pull = (inverse - inverse @ inverse) @ shaped * weights[:, None, None]
        slope = 2 * np.tensordot(path.conj(), pull, ([0, 1], [0, 1])).real
        value += prior * (np.square(L).sum() - np.log(L.diagonal() ** 2).sum())
        return rows * value, rows * (slope + 2 * prior * (L - np.diag(1 / L.diagonal())))[free]

    start = np.diag([np.sqrt(0.1 / n)] * n + [1.0] * p)[free]
    found = scipy.optimize.minimize(
        misfit, start, jac=True, method="L-BFGS-B", options={"maxiter": 300}
    )
    L = scipy.linalg.block_diag(*units) @ factor(found.x)
    both = L @ L.T
    return both[:n, :n], both[n:, n:]
