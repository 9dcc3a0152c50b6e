"""The order and the delay with the least Bayesian information criterion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dira_trainer.identification.predictor import Predictor, Segment
from dira_trainer.identification.refinement import RESOLUTION, Fit, attempt, refine
from dira_trainer.identification.subspace import (
    MOST_STATES,
    Past,
    Reduction,
    filled,
    first_models,
    lower_orders,
    pasts,
)

_PATIENCE = 2  # orders in a row that bring nothing: a resonance needs two states at once


class Search:
    """It goes along the orders and along the delays in turn, until neither brings a better fit."""

    def __init__(self, data: Sequence[Segment], longest_delay: int) -> None:
        self.data, self._longest_delay = data, longest_delay
        self._fits: dict[tuple[int, int], Fit] = {}  # by order and delay
        self._first: dict[int, list[Reduction]] = {}  # by delay
        self._tried: set[tuple[int, int]] = set()

    @property
    def best(self) -> Fit:
        return min(self._fits.values(), key=lambda fit: fit.score)

    @property
    def orders(self) -> dict[int, float]:
        worst_first = sorted(self._fits.values(), key=lambda fit: -fit.score)
        return dict(sorted({f.model.order: f.score - self.best.score for f in worst_first}.items()))

    def run(self, start: Fit | None = None) -> Fit:
        """Raises `LinAlgError` if no model has forecasts that stay bounded."""
        if start is None or not self._refine([start.model], start.delay):
            self._begin(first_delay(self.data, self._longest_delay))
        last = None
        while self.best is not last:
            last = self.best
            self._along_delays()
            self._along_orders()
        return last

    def _begin(self, delay: int) -> None:
        fits: list[Fit] = []
        for order in range(1, MOST_STATES + 1):
            if fit := self._likeliest(self._first_models(order, delay), delay):
                fits = sorted([*fits, fit], key=lambda fit: fit.score)
            if fits and order > fits[0].model.order + _PATIENCE:
                break
        if not fits:
            raise np.linalg.LinAlgError("no predictor is stable")
        self._refine([fits[0].model], delay)

    def _along_orders(self) -> None:
        order, delay = self.best.model.order, self.best.delay
        while order < min(self.best.model.order + _PATIENCE, self._most_states):
            order += 1
            self._try_order(order, delay)
        while order > max(self.best.model.order - _PATIENCE, 1):
            order -= 1
            self._try_order(order, delay)
            if (order, delay) in self._fits and (above := self._fits.get((order + 1, delay))):
                self._refine([lower_orders(above, self.data).model(order)], delay, True)

    def _try_order(self, order: int, delay: int) -> None:
        if (order, delay) not in self._tried:
            self._tried.add((order, delay))
            self._refine(self._first_models(order, delay), delay)

    def _along_delays(self) -> None:
        for way in (-1, 1):
            stride = 1
            while stride and 0 <= self.best.delay + way * stride <= self._longest_delay:
                stride = (
                    2 * stride if self._try_delay(self.best.delay + way * stride) else stride // 2
                )
                stride = min(
                    stride, self.best.delay if way < 0 else self._longest_delay - self.best.delay
                )
        self._try_delay(0)
        self._try_order(self.best.model.order, 0)

    def _try_delay(self, delay: int) -> bool:
        last = self.best
        if (last.model.order, delay) not in self._fits:
            self._refine([last.model], delay)
        return self.best is not last

    @property
    def _most_states(self) -> int:
        """With at least three readings for each parameter."""
        fit = self.best
        each = fit.model.B.shape[1] + 2 * len(fit.model.C) + 2
        return min(MOST_STATES, int(fit.readings.sum()) // (3 * each))

    def _first_models(self, order: int, delay: int) -> list[Predictor | None]:
        if delay not in self._first:
            self._first = {delay: [first_models(self.data, delay, p) for p in pasts(self.data)]}
        return [reduction.model(order) for reduction in self._first[delay]]

    def _likeliest(self, models: Sequence[Predictor | None], delay: int) -> Fit | None:
        fits = (attempt(model, delay, self.data) for model in models if model)
        return min(filter(None, fits), key=lambda fit: fit.score, default=None)

    def _refine(self, models: Sequence[Predictor | None], delay: int, again: bool = False) -> bool:
        if (fit := self._likeliest(models, delay)) is None:
            return False
        key = fit.model.order, delay
        if again and fit.score > self._fits[key].score and self._fits[key] is self.best:
            return False
        fit = refine(fit, self.data, rival=self.best.score if self._fits else np.inf)
        if key not in self._fits or fit.score < self._fits[key].score - 1:
            self._fits[key] = fit
        return True


def search(data: Sequence[Segment], longest_delay: int, start: Fit | None = None) -> Search:
    """A start from rest tells much of a step test, and is believed unless the data deny it."""
    found = Search(data, longest_delay)
    fit = found.run(start)
    if data[0].rest is not None:
        loose = [replace(data[0], rest=None), *data[1:]]
        freed = refine(Fit.of(fit.model, fit.delay, loose, fit.whiten), loose)
        if fit.misfit - freed.misfit > 3 * fit.price * fit.model.order:
            found = Search(loose, longest_delay)
            found.run(freed)
    return found


def first_delay(data: Sequence[Segment], longest: int) -> int:
    """How many of the inputs' latest values a regression on the past does as well without."""
    past, m, parts = pasts(data)[0], data[0].inputs, []
    longest = min(longest, sum(map(len, data)) // (8 * m))
    lags = longest + past.lags
    for segment in data:
        y = filled(segment.y)
        others = past.of(np.hstack([segment.u[:, m:], y])).reshape(len(y), -1)
        inputs = Past(1, lags).of(segment.u[:, :m])[:, ::-1].reshape(len(y), -1)
        parts.append(np.hstack([np.ones((len(y), 1)), others, inputs, y])[past.lags :])
    table, p = np.vstack(parts), data[0].y.shape[1]
    gram = table.T @ table / len(table)
    # Each column of this root is what one more regressor explains, and the latest inputs come last.
    root = np.linalg.cholesky(gram + RESOLUTION**2 * np.eye(len(gram)))[-p:]
    unexplained = (root[:, -p - m * delay :] for delay in range(longest + 1))
    misfits = [len(table) * np.linalg.slogdet(each @ each.T)[1] for each in unexplained]
    return int(np.argmin(misfits - 2.0 * m * p * np.arange(longest + 1)))
