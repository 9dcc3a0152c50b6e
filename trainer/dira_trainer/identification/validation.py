"""How a model does on a run, from the inputs alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_protocol.arrays import Bools, Floats
from dira_trainer.identification.predictor import Predictor, recursion
from dira_trainer.identification.refinement import Fit

_DRIFT = 0.3  # of an output's deviation: the error to be expected when a simulation is set right


def powers(A: Floats, B: Floats, steps: int) -> Floats:
    """(steps, n, m) B, AB, A²B and so on."""
    x = np.zeros((steps, *B.shape))
    x[0] = B
    return recursion(np.broadcast_to(A, (steps, *A.shape)), x)


def _growth_steps(radius: float, most: int) -> int:
    """Those in which an unstable mode grows tenfold, if that is sooner than `most`."""
    return most if radius <= 1 else int(np.clip(np.log(10) / np.log(radius), 2, most))


def settling_steps(radius: float, most: int) -> int:
    """Four time constants of the slowest mode, or its tenfold growth, if that is sooner."""
    return _growth_steps(radius, int(max(10, min(4 / max(1 - radius, 1e-9), most))))


def dead_time(model: Predictor) -> int:
    """The steps for which no output's answer to an input has a tenth of its greatest pace."""
    pace = np.abs(model.C @ powers(model.A, model.B, _growth_steps(model.radius, 64))).max(
        axis=(1, 2)
    )
    return int(np.argmax(pace >= 0.1 * pace.max()))


@dataclass(frozen=True, eq=False)
class Trial:
    """How a model does along data, on some rows of which it was not fitted."""

    held_out: Bools
    horizon: int | None
    simulated: Floats
    residuals: Floats
    fit: Floats  # (p,) in percent, on those rows
    forecast_fit: Floats

    @classmethod
    def of(cls, fit: Fit, held_out: Bools) -> Self:
        horizon = _horizon(fit, max(map(len, fit.data)))
        simulated, residuals = _traces(fit, horizon)
        errors = np.vstack([segment.y for segment in fit.data]) - simulated, residuals
        fits = (100 * (1 - np.sqrt(np.nanmean(each[held_out] ** 2, axis=0))) for each in errors)
        return cls(held_out, horizon, simulated, residuals, *fits)


def _horizon(fit: Fit, rows: int) -> int | None:
    """For how many steps a simulation can be expected to follow the plant, unless for all.

    Even the true model drifts from an integrating or unstable plant, and from one whose
    disturbances only feedback kept small.
    """
    model, steps = fit.model, _growth_steps(fit.model.radius, rows)
    answers = model.C @ powers(model.A, model.K @ np.linalg.cholesky(fit.covariance), steps)
    drift = np.sqrt(np.square(answers).sum(axis=2).cumsum(axis=0).max(axis=1))
    if model.radius < 1 - 1 / rows and drift[-1] < 0.8:
        return None
    steps = max(2, int((drift < _DRIFT).sum()))
    return steps if steps < rows else None


def _traces(fit: Fit, every: int | None) -> tuple[Floats, Floats]:
    """The simulated outputs, and the forecasts' errors. Both are NaN until the inputs are known."""
    model, simulated, errors = fit.model, [], []
    for segment, along in zip(fit.data, fit.forecasts(), strict=True):
        anew = np.arange(len(along.states)) % (every or len(segment)) == 0
        pushes = np.roll(along.segment.u @ model.B.T + model.b, 1, axis=0)
        x = np.where(anew[:, None], along.states, pushes)[..., None]
        x = recursion(model.A * ~np.roll(anew, -1)[:, None, None], x)[..., 0]
        unknown = np.full((len(segment) - len(x), len(model.C)), np.nan)
        simulated += [unknown, x @ model.C.T + model.c]
        errors += [unknown, np.where(along.segment.seen, along.errors, np.nan)]
    return np.vstack(simulated), np.vstack(errors)


def step_responses(A: Floats, B: Floats, C: Floats, delays: Sequence[int], steps: int) -> Floats:
    """(steps, p, columns of B), with a delay for each column."""
    rising = np.cumsum(C @ powers(A, B, steps), axis=0)
    late = [np.pad(rising[..., k], [(1 + delay, 0), (0, 0)]) for k, delay in enumerate(delays)]
    return np.stack([each[:steps] for each in late], axis=2)
