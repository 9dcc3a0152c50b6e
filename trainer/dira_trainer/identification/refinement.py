"""The prediction-error method: the likeliest model near a given one, by Levenberg–Marquardt.

It stays unbiased under feedback, since an input cannot depend on an error that is yet to come.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dira_protocol.arrays import Floats
from dira_trainer.identification.predictor import Forecasts, Predictor, Segment

# No reading counts as more exact than this share of its output's deviation. Otherwise states would
# be spent on a simulator's rounding.
RESOLUTION = 1e-4
_SETTLED = 0.2  # nats: a smaller gain is far within the estimate's own spread
# A delay counts as this many parameters: it is the best of many, and a model does without it.
_DELAY_PARAMETERS = 3
# Where the run looks to start from rest, each entry of another initial state counts as this many.
# It would also take up some of what a linear model lacks, and leave a step test's gain in doubt.
_UNREST_PARAMETERS = 6


@dataclass(frozen=True, eq=False)
class Fit:
    """A model on some data."""

    model: Predictor
    delay: int
    data: Sequence[Segment]
    errors: list[Floats]  # of each segment's forecasts
    covariance: Floats  # (p, p) of those
    readings: Floats  # (p,) how many each output has
    misfit: float  # the negative log-likelihood, less a constant

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, model: Predictor, delay: int, data: Sequence[Segment], whiten: Floats | None = None
    ) -> Self:
        """`whiten` weighs the outputs for the initial states. It may raise `LinAlgError`."""
        p, rows = len(model.C), sum(map(len, data))
        readings = np.sum([segment.seen.sum(axis=0) for segment in data], axis=0)
        # A predictor that remembers its errors for much of the run can cancel them by chance.
        memory = np.abs(np.linalg.eigvals(model.A - model.K * readings / rows @ model.C)).max()
        if memory > max((1 + model.radius) / 2, 1 - 10 / rows):
            raise np.linalg.LinAlgError("the predictor is slower than the plant")
        errors, used = [], np.zeros(p)
        for segment in data:
            late = segment.delayed(delay)
            along = Forecasts.of(model, late, np.eye(p) if whiten is None else whiten)
            errors.append(along.errors)
            used += late.seen.sum(axis=0)
        squares = np.sum([each.T @ each for each in errors], axis=0)
        covariance = squares / np.sqrt(np.outer(used, used)) + RESOLUTION**2 * np.eye(p)
        # Every delay is scored for the same number of readings, though it leaves some unused.
        logs = np.log(covariance.diagonal())
        shared = 2 * np.log(np.linalg.cholesky(covariance).diagonal()).sum() - logs.sum()
        if not np.isfinite(misfit := float(readings @ logs + readings.min() * shared) / 2):
            raise np.linalg.LinAlgError("the forecasts diverge")
        return cls(model, delay, data, errors, covariance, readings, misfit)

    def on(self, data: Sequence[Segment]) -> "Fit":
        """The same model on other data, which start from rest only if these did."""
        rested = self.data[0].from_rest and data[0].rest is not None
        data = [replace(data[0], from_rest=rested), *data[1:]]
        # A gain that suits one pattern of missing readings, or a shorter run, may not suit these.
        for share in (1, 0.7, 1.4, 0.5, 0.25):
            with suppress(np.linalg.LinAlgError):
                return Fit.of(
                    replace(self.model, K=share * self.model.K), self.delay, data, self.whiten
                )
        return Fit.of(replace(self.model, K=0 * self.model.K), self.delay, data, self.whiten)

    @property
    def rows(self) -> int:
        return sum(map(len, self.data))

    @cached_property
    def whiten(self) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @property
    def price(self) -> float:
        """Of one parameter, in nats. Hannan and Quinn's is the least that finds a true order."""
        return float(np.log(np.log(self.readings.mean())))

    @property
    def score(self) -> float:
        """The misfit, and the price of the parameters."""
        model, (n, m) = self.model, self.model.B.shape
        count = n * (m + 2 * len(model.C)) - model.drifts * m + _DELAY_PARAMETERS * (self.delay > 0)
        for segment in self.data:
            count += (
                n * (not segment.from_rest) * (1 if segment.rest is None else _UNREST_PARAMETERS)
            )
        return self.misfit + self.price * int(count)

    def forecasts(self) -> Iterator[Forecasts]:
        for segment in self.data:
            yield Forecasts.of(self.model, segment.delayed(self.delay), self.whiten)


class Linearisation:
    """A fit's whitened errors as a linear function of a step along its model's `directions`."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._jacobians, self.directions = fit, [], fit.model.directions()
        size = self.directions.shape[1]
        self.information, self.slope = np.zeros((size, size)), np.zeros(size)
        for along in fit.forecasts():
            jacobian = along.jacobian(self.directions, fit.whiten)
            self.information += jacobian.T @ jacobian
            self.slope += (along.errors @ fit.whiten.T).ravel() @ jacobian
            self._jacobians.append(jacobian)
        sizes, self._axes = np.linalg.eigh(self.information)
        self._sizes = sizes.clip(1e-15 * sizes[-1])

    def solve(self, slope: Floats, damping: float) -> Floats:
        damped = self._sizes + damping * np.median(self._sizes)
        return np.asarray(self._axes @ (slope @ self._axes / damped))

    def descend(self, damping: float) -> Fit | None:
        """A better fit, if a step with this damping finds one.

        Slow poles and their gains make long, bent valleys. So a step that falls short of its
        promise is bent by what the line did not foresee (Transtrum's geodesic acceleration).
        """
        fit, step = self._fit, self.solve(self.slope, damping)
        with suppress(np.linalg.LinAlgError):
            trial = self._after(step)
            if fit.misfit - trial.misfit < step @ self.slope / 4:
                pairs = zip(trial.errors, self._jacobians, strict=True)
                slope = sum((errors @ fit.whiten.T).ravel() @ each for errors, each in pairs)
                unforeseen = slope - self.slope + self.information @ step
                bent = self._after(step + self.solve(unforeseen, damping))
                trial = min(trial, bent, key=lambda each: each.misfit)
            if trial.misfit < fit.misfit:
                return trial
        return None

    def _after(self, step: Floats) -> Fit:
        fit = self._fit
        return Fit.of(fit.model.moved(self.directions @ step), fit.delay, fit.data, fit.whiten)


def refine(fit: Fit, steps: int = 30, rival: float = np.inf) -> Fit:
    """It gives up once, at its pace, the steps that are left would not beat the score `rival`."""
    damping = 1e-5
    for left in reversed(range(steps)):
        line, better = Linearisation(fit), None
        while better is None:
            if not line.solve(line.slope, damping) @ line.slope > _SETTLED / 2:
                return fit
            better = line.descend(damping)
            damping *= 0.2 if better else 8
        gain, fit = fit.misfit - better.misfit, better
        if gain < _SETTLED / 4 or fit.score - gain * left > rival:
            break
    return fit
