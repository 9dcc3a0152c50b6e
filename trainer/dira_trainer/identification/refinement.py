"""The prediction-error method: the likeliest model near a given one, by Levenberg–Marquardt.

It stays unbiased under feedback, since an input cannot depend on an error that is yet to come.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_protocol.arrays import Floats
from dira_trainer.identification.predictor import Forecasts, Predictor, Segment

# No reading counts as more exact than this share of its output's deviation. Otherwise states would
# be spent on a simulator's rounding.
RESOLUTION = 1e-4
_SETTLED = 0.2  # nats: a smaller gain is far within the estimate's own spread


@dataclass(frozen=True, eq=False)
class Fit:
    model: Predictor
    delay: int
    covariance: Floats  # (p, p) of the errors
    spread: Floats  # (n, n) the mean square of the states
    readings: Floats  # (p,) how many each output has
    misfit: float  # the negative log-likelihood, less a constant

    @classmethod
    def of(
        cls, model: Predictor, delay: int, data: Sequence[Segment], whiten: Floats | None = None
    ) -> Self:
        p = len(model.C)
        squares, spread, used = np.zeros((p, p)), np.zeros_like(model.A), np.zeros(p)
        for segment in data:
            along = Forecasts.of(
                model, segment.delayed(delay), np.eye(p) if whiten is None else whiten
            )
            squares += along.errors.T @ along.errors
            spread += along.states.T @ along.states
            used += along.segment.seen.sum(axis=0)
        covariance = squares / np.sqrt(np.outer(used, used)) + RESOLUTION**2 * np.eye(p)
        # Every delay is scored for the same number of readings, though it leaves some unused.
        readings = np.sum([segment.seen.sum(axis=0) for segment in data], axis=0)
        logs = np.log(np.diag(covariance))
        shared = np.linalg.slogdet(covariance)[1] - logs.sum()
        misfit = float(readings @ logs + readings.min() * shared) / 2
        return cls(model, delay, covariance, spread / sum(map(len, data)), readings, misfit)

    @property
    def whiten(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @property
    def price(self) -> float:
        """Of one parameter, in the Bayesian information criterion."""
        return float(np.log(self.readings.mean())) / 2

    @property
    def score(self) -> float:
        """Half of that criterion. Any delay is one parameter more than none."""
        (n, m), p = self.model.B.shape, len(self.model.C)
        return self.misfit + self.price * int(n * (m + 2 * p + 1) + (self.delay > 0))

    def curvature(self, data: Sequence[Segment]) -> tuple[Floats, Floats, Floats]:
        """The model's directions, and along them the information matrix and the slope."""
        directions, whiten = self.model.directions(), self.whiten
        size = directions.shape[1]
        information, slope = np.zeros((size, size)), np.zeros(size)
        for segment in data:
            along = Forecasts.of(self.model, segment.delayed(self.delay), whiten)
            jacobian = along.jacobian(directions, whiten)
            information += jacobian.T @ jacobian
            slope += (along.errors @ whiten.T).ravel() @ jacobian
        return directions, information, slope


def refine(fit: Fit, data: Sequence[Segment], steps: int = 30, rival: float = np.inf) -> Fit:
    """It gives up once, at its pace, the steps that are left would not beat the score `rival`."""
    damping = 1e-6
    for left in reversed(range(steps)):
        directions, information, slope = fit.curvature(data)
        sizes, axes = np.linalg.eigh(information)
        sizes, along = sizes.clip(0), slope @ axes
        unit, last = np.median(sizes), fit
        while fit is last:
            step = along / (sizes + damping * unit + 1e-15 * sizes[-1])
            if not step @ along > _SETTLED / 10:
                return fit
            trial = attempt(
                fit.model.moved(directions @ (axes @ step)), fit.delay, data, fit.whiten
            )
            if trial is not None and trial.misfit < fit.misfit:
                fit, damping = trial, damping / 10
            else:
                damping *= 10
        gain = last.misfit - fit.misfit
        if (gain < _SETTLED and damping < 1e-3) or fit.score - 2 * gain * left > rival:
            break
    return fit


def attempt(
    model: Predictor, delay: int, data: Sequence[Segment], whiten: Floats | None = None
) -> Fit | None:
    """Its fit, unless its forecasts diverge."""
    try:
        with np.errstate(all="ignore"):
            fit = Fit.of(model, delay, data, whiten)
            return fit if np.isfinite(fit.misfit + fit.whiten.sum()) else None
    except np.linalg.LinAlgError:
        return None
