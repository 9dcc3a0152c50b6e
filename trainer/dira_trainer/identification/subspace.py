"""First models of each order, by predictor-based subspace identification (Chiuso, 2007).

A regression of the outputs on the past is a predictor of high order, which feedback does not bias.
Its leading directions are the states. The past is summed up by Laguerre filters, so that a few
regressors reach far back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant.equations import kalman
from dira_protocol.arrays import Floats
from dira_trainer.identification.predictor import Predictor, Segment
from dira_trainer.identification.refinement import RESOLUTION, Fit

MOST_STATES = 24
_LAGS = 12  # for each signal, at most
_ROWS_PER_REGRESSOR = 5


@dataclass(frozen=True)
class Past:
    """`lags` Laguerre filters for each signal. With a `stride` of 1 they are plain delays."""

    stride: int  # about the steps from one lag to the next
    lags: int

    @property
    def pole(self) -> float:
        return (self.stride - 1) / (self.stride + 1)

    @property
    def reach(self) -> int:
        return self.stride * self.lags

    def of(self, signals: Floats) -> Floats:
        """(rows, lags, signals) from the rows before each, as if the first had always stood."""
        a, lagged = self.pole, [signals - signals[0]]
        lag = np.repeat([[1], [-a]], len(signals), axis=1)  # the bands of 1 − a/z
        for k in range(self.lags):
            last = np.vstack([0 * signals[:1], lagged[-1][:-1]])
            drive = last - a * lagged[-1] if k else (1 - a) * last
            lagged.append(scipy.linalg.lapack.dtbtrs(lag, drive, uplo="L")[0] if a else drive)
        return np.asarray(np.stack(lagged[1:], axis=1) + signals[0])

    def step(self) -> tuple[Floats, Floats]:
        """F and g of `lagged' = F lagged + g signal`."""
        a, k = self.pole, np.arange(self.lags)
        F = np.tril((1 - a * a) * (-a) ** np.maximum(k[:, None] - k - 1, 0), -1)
        return F + a * np.eye(self.lags), (1 - a) * (-a) ** k


def pasts(data: Sequence[Segment]) -> list[Past]:
    """Ever longer ones, as far as the data can bear."""
    rows, signals = sum(map(len, data)), data[0].u.shape[1] + data[0].y.shape[1]
    lags = int(np.clip(rows // (_ROWS_PER_REGRESSOR * signals), 2, _LAGS))
    usual = sum(len(segment) ** 2 for segment in data) / rows
    longer = [Past(stride, max(2, lags // 2)) for stride in (3, 9, 27, 81)]
    return [Past(1, lags), *(past for past in longer if past.reach < usual / 3)]


def filled(y: Floats) -> Floats:
    """With straight lines across the missing readings."""
    k, columns = np.arange(len(y)), zip(y.T, ~np.isnan(y.T), strict=True)
    lines = [np.interp(k, k[at], each[at]) if at.any() else 0.0 * k for each, at in columns]
    return np.transpose(lines)


def regress(regressors: Floats, targets: Floats) -> Floats:
    """Least squares, with just enough of a ridge for regressors that repeat each other."""
    gram = regressors.T @ regressors
    ridge = 1e-11 * np.diag(np.diag(gram) + 1e-9)
    return np.asarray(np.linalg.solve(gram + ridge, regressors.T @ targets))


def first_models(data: Sequence[Segment], delay: int, past: Past) -> "Reduction":
    parts = []
    for segment in (each.delayed(delay) for each in data):
        now = np.hstack([segment.u, filled(segment.y)])
        before = past.of(now).reshape(len(now), -1)
        skip = min(past.reach, len(now) // 8)
        parts.append((before[skip:-1], before[skip + 1 :], now[skip:-1]))
    before, after, now = map(np.vstack, zip(*parts, strict=True))
    u, y = np.hsplit(now, [data[0].u.shape[1]])
    centred = before - before.mean(axis=0)
    weights = regress(centred, y - y.mean(axis=0))
    whiten = np.linalg.inv(np.linalg.cholesky(_covariance(y - y.mean(axis=0) - centred @ weights)))
    F = np.kron(past.step()[0], np.eye(now.shape[1]))
    return Reduction.of(before, after, u, y, _ahead(whiten @ weights.T, F, past.reach))


def lower_orders(fit: Fit) -> "Reduction":
    """From a refined model's own states, which are better than a regression's."""
    model, parts = fit.model, []
    for along in fit.forecasts():
        x, y = along.states, along.states @ model.C.T + model.c + along.errors
        parts.append((x[:-1], x[1:], along.segment.u[:-1], y[:-1]))
    before, after, u, y = map(np.vstack, zip(*parts, strict=True))
    shown = _ahead(fit.whiten @ model.C, model.A - model.K @ model.C, 8 * _LAGS)
    return Reduction.of(before, after, u, y, shown)


def _ahead(C: Floats, F: Floats, steps: int) -> Floats:
    """What a predictor's state adds to each of the next forecasts."""
    return np.vstack(list(accumulate([F] * steps, np.matmul, initial=C)))


@dataclass(frozen=True, eq=False)
class Reduction:
    """A predictor's states along a run, with those that matter most to its forecasts first."""

    states: Floats
    next_states: Floats
    u: Floats
    y: Floats

    @classmethod
    def of(cls, before: Floats, after: Floats, u: Floats, y: Floats, shown: Floats) -> Self:
        before, after = before - before.mean(axis=0), after - before.mean(axis=0)
        sizes, axes = np.linalg.eigh(before.T @ before / len(y))
        left, sizes, _ = np.linalg.svd(shown @ axes * np.sqrt(sizes.clip(0)), full_matrices=False)
        kept = np.flatnonzero(sizes > 1e-9 * sizes[0])[:MOST_STATES]
        to_state = shown.T @ left[:, kept] / sizes[kept]
        return cls(before @ to_state, after @ to_state, u, y)

    def model(self, n: int) -> Predictor | None:
        """Of order n, if there are that many states."""
        if n > self.states.shape[1]:
            return None
        known = np.column_stack([self.states[:, :n], np.ones(len(self.y))])
        driven = np.hstack([known, self.u])
        output, state = regress(known, self.y), regress(driven, self.next_states[:, :n])
        v, w = self.y - known @ output, self.next_states[:, :n] - driven @ state
        A, C = state[:n].T, output[:n].T
        return Predictor(A, state[n + 1 :].T, state[n], _gain(A, C, w, v), C, output[n])


def _covariance(errors: Floats) -> Floats:
    return np.asarray(errors.T @ errors / len(errors) + RESOLUTION**2 * np.eye(errors.shape[1]))


def _gain(A: Floats, C: Floats, w: Floats, v: Floats) -> Floats:
    """The Kalman predictor's for these samples of the noises. Unlike a regression, it is stable."""
    V = _covariance(v)
    shared = np.linalg.solve(V, v.T @ w / len(v)).T
    own, rest = w - v @ shared.T, A - shared @ C
    try:
        gain = kalman(rest, C, own.T @ own / len(v) + 1e-12 * np.eye(len(A)), V)[1]
    except np.linalg.LinAlgError:
        return shared
    return np.asarray(shared + rest @ gain)
