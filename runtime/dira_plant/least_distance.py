"""The shortest vector in a polyhedron, for many right-hand sides at once."""

import numpy as np

from dira_protocol.arrays import Floats

_ROUNDING = 1e-7  # of a problem's largest violation at z = 0


def least_distance(G: Floats, h: Floats) -> Floats:
    """For each row of `h`, the z of least norm with `G z ≤ h`, or 0 if there is none.

    The bounds that bind come from the dual, which is a non-negative least squares (Lawson and
    Hanson, Solving Least Squares Problems, ch. 23). They then serve every row that they solve.
    Bounds that z cannot move are left out, so the rows of G should be in like units.
    """
    z, norms = np.zeros((len(h), G.shape[1])), np.linalg.norm(G, axis=1)
    moved = norms > 1e-12 * norms.max(initial=0)
    G, h = G[moved] / norms[moved, None], h[:, moved] / norms[moved]
    size = -h.min(axis=1, initial=0)
    unsolved = np.flatnonzero((size > 0) & np.isfinite(size))
    while len(unsolved):
        from scipy.optimize import nnls  # slow to import, and most plants never get here

        bounds = h[unsolved] / size[unsolved, None]
        binding = nnls(-np.vstack([G.T, bounds[0]]), np.eye(G.shape[1] + 1)[-1])[0] > 0
        inverse = np.linalg.pinv(G[binding])
        found = bounds[:, binding] @ inverse.T
        slack = bounds - found @ G.T
        solved = (slack >= -_ROUNDING).all(axis=1) & (slack[:, binding] <= _ROUNDING).all(axis=1)
        solved[1:] &= (found[1:] @ inverse <= _ROUNDING).all(axis=1)  # the multipliers' signs
        z[unsolved[solved]] = found[solved] * size[unsolved[solved], None]
        unsolved = unsolved[1:][~solved[1:]]
    return z
