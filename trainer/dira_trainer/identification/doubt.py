"""What the data leave in doubt about a model, and a few variants that span it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dira_plant.equations import kalman, riccati
from dira_protocol.arrays import Floats
from dira_trainer.identification.noises import frequencies, resolvent
from dira_trainer.identification.predictor import Predictor
from dira_trainer.identification.refinement import Fit

_DIRECTIONS = 2  # each gives two variants, and each variant costs training time
_SLIGHT = 0.02  # a gap that any controller bears, for which one direction will do
_DEVIATIONS = 2


@dataclass(frozen=True, eq=False)
class Doubt:
    """Errors of the frequency response G, as `(I + GG*)^-½ ΔG (I + G*G)^-½` (Vinnicombe's ν-gap).

    That is the part of an error that feedback cannot hide, and it is finite for any plant.
    """

    fit: Fit
    at: Floats  # the frequencies
    left: Floats
    right: Floats
    steps: Floats  # (entries, parameters) independent errors of the model, each of one deviation
    gaps: Floats  # (parameters, frequencies, p, m + d) what each does

    @classmethod
    def of(cls, fit: Fit, directions: Floats, information: Floats) -> Self:
        model, (n, m) = fit.model, fit.model.B.shape
        sizes, axes = np.linalg.eigh(information)
        # No entry is in doubt by more than its own size, which is about 1.
        steps = directions @ axes / np.sqrt(sizes.clip(0) + 1)
        # A drift's own course is no part of the plant, and a variant leaves it as it is.
        model.split(steps)[0][n - model.drifts :] = 0
        at = frequencies(model.A, fit.rows // 2, 24)
        inverse = resolvent(model.A, at)
        to_output, from_input = model.C @ inverse, inverse @ model.B
        G = model.C @ from_input
        left, right = (
            np.linalg.inv(np.linalg.cholesky(np.eye(g.shape[1]) + g @ _star(g)))
            for g in (G, _star(G))
        )
        state, output = (np.moveaxis(part, 2, 0)[:, None] for part in model.split(steps))
        changes = to_output @ (state[..., :n] @ from_input + state[..., n : n + m])
        changes += output[..., :n] @ from_input
        return cls(fit, at, left, _star(right), steps, left @ changes @ _star(right))

    @property
    def by_input(self) -> Floats:
        """(m + d,) the expected gap in what each input and load does."""
        return np.asarray(np.sqrt(np.square(np.abs(self.gaps)).sum(axis=(0, 2)).mean(axis=0)))

    def gap(self, other: Predictor) -> float:
        G, H = (each.C @ resolvent(each.A, self.at) @ each.B for each in (self.fit.model, other))
        return float(np.linalg.norm(self.left @ (H - G) @ self.right))

    def variants(
        self, rival: Predictor, noise: Floats, measurement_noise: Floats
    ) -> list[Predictor]:
        """Both ways along the errors that matter most, as far as the true plant may well be.

        That is two deviations of the whole error. A plant that is not quite linear is further off
        than its noise says, so it is at least as far as `rival`, a fit to a part of the run.
        """
        model, flat = self.fit.model, self.gaps.reshape(len(self.gaps), -1)
        mixes, sizes, _ = np.linalg.svd(np.hstack([flat.real, flat.imag]), full_matrices=False)
        far = max(_DEVIATIONS * float(np.linalg.norm(sizes)), self.gap(rival))
        count = 1 if far < _SLIGHT * np.sqrt(len(self.at)) else _DIRECTIONS
        holds, found = _Loop(model, noise, measurement_noise), []
        for mix, size in zip(mixes.T[:count], sizes, strict=False):
            for way in (1, -1):
                # The error is linear only for a while, and no controller holds every plant.
                for share in 0.7 ** np.arange(30):
                    variant = _with_outputs(
                        model.moved(way * share * far / size * self.steps @ mix), model.C
                    )
                    calm = variant.radius < 1 or model.radius > 1 - 0.9 / self.fit.rows
                    if calm and self.gap(variant) < 1.5 * far and holds(variant):
                        found.append(variant)
                        break
        return found


class _Loop:
    """A plain LQG controller of the model, for weights of one over each signal's variance."""

    def __init__(self, model: Predictor, noise: Floats, measurement_noise: Floats) -> None:
        A, B, C = model.A, model.B, model.C
        P = riccati(A, B, C.T @ C, np.eye(B.shape[1]))
        self._model, self._filter = model, kalman(A, C, noise, measurement_noise)[1]
        self._gain = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)

    def __call__(self, plant: Predictor) -> bool:
        model, n = self._model, plant.order
        estimate = np.hstack([self._filter @ plant.C, np.eye(n) - self._filter @ model.C])
        loop = np.vstack([-plant.B @ self._gain, model.A - model.B @ self._gain]) @ estimate
        loop[:n, :n] += plant.A
        return bool(np.abs(np.linalg.eigvals(loop)).max() < 1)


def _with_outputs(model: Predictor, C: Floats) -> Predictor:
    """In the nearest basis in which it has this C."""
    T = np.eye(model.order) + np.linalg.pinv(model.C, rcond=1e-2) @ (C - model.C)
    return replace(model.in_basis(T), C=C)


def _star(matrices: Floats) -> Floats:
    return matrices.conj().swapaxes(-1, -2)
