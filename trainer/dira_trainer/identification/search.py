"""The order and the delay with the least information criterion."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dira_trainer.identification.predictor import Predictor, Segment
from dira_trainer.identification.refinement import RESOLUTION, Fit, refine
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
# Times the usual price of a free initial state. Such a state also takes up some of what a linear
# model lacks, and a quantised sensor at rest is more exact than it should be.
_DENIAL = 6


class Search:
    """It goes along the delays and along the orders in turn, until neither brings a better fit."""

    def __init__(self, data: Sequence[Segment], start: Fit | None, longest_delay: int) -> None:
        """Raises `LinAlgError` if no model has forecasts that stay bounded."""
        self._data, self._longest_delay = data, longest_delay
        self._fits: dict[tuple[int, int], Fit] = {}  # by order and delay
        self._first: dict[int, list[Reduction]] = {}  # by delay
        self._tried: set[tuple[int, int]] = set()  # from those first models
        self._reduced: set[Fit] = set()
        if start is not None:
            self._refine([start.model], start.delay)
        if not self._fits:
            self._begin(first_delay(data, longest_delay))
        last = None
        while self.best is not last:
            last = self.best
            self._along_delays()
            self._along_orders()

    @property
    def best(self) -> Fit:
        return min(self._fits.values(), key=lambda fit: fit.score)

    @property
    def orders(self) -> dict[int, float]:
        worst_first = sorted(self._fits.values(), key=lambda fit: -fit.score)
        return dict(sorted({f.model.order: f.score - self.best.score for f in worst_first}.items()))

    def _begin(self, delay: int) -> None:
        fits: list[Fit] = []
        for order in range(1, self._most_states + 1):
            if fit := self._likeliest(self._first_models(order, delay), delay):
                fits = sorted([*fits, fit], key=lambda fit: fit.score)
            if fits and order > fits[0].model.order + _PATIENCE:
                break
        if not fits:
            raise np.linalg.LinAlgError("every predictor is unstable")
        self._try_order(fits[0].model.order, delay)

    def _along_orders(self) -> None:
        order, delay = self.best.model.order, self.best.delay
        while order < min(self.best.model.order + _PATIENCE, self._most_states):
            order += 1
            self._try_order(order, delay)
        while order > max(self.best.model.order - _PATIENCE, 1):
            above, order = self._fits.get((order, delay)), order - 1
            reduced = []
            if above and above not in self._reduced:
                self._reduced.add(above)
                reduced.append(lower_orders(above).model(order))
            self._try_order(order, delay, *reduced)

    def _try_order(self, order: int, delay: int, *models: Predictor | None) -> None:
        if (order, delay) not in self._tried:
            self._tried.add((order, delay))
            models += tuple(self._first_models(order, delay))
        self._refine(models, delay)

    def _along_delays(self) -> None:
        for way in (-1, 1):
            stride = 1
            while stride:
                delay = int(np.clip(self.best.delay + way * stride, 0, self._longest_delay))
                stride = 2 * stride if self._try_delay(delay) else stride // 2
        # A lag can pass for a delay, at a best fit of its own.
        if self.best.delay:
            self._try_order(self.best.model.order, 0, self.best.model)

    def _try_delay(self, delay: int) -> bool:
        last = self.best
        if (last.model.order, delay) not in self._fits:
            self._refine([last.model], delay)
        return self.best is not last

    @property
    def _most_states(self) -> int:
        """With at least five readings for each parameter."""
        each = self._data[0].u.shape[1] + 2 * self._data[0].y.shape[1] + 1
        return min(MOST_STATES, sum(int(part.seen.sum()) for part in self._data) // (5 * each) + 1)

    def _first_models(self, order: int, delay: int) -> list[Predictor | None]:
        if delay not in self._first:
            self._first[delay] = [first_models(self._data, delay, p) for p in pasts(self._data)]
        return [reduction.model(order) for reduction in self._first[delay]]

    def _likeliest(self, models: Sequence[Predictor | None], delay: int) -> Fit | None:
        fits = []
        for model in filter(None, models):
            with suppress(np.linalg.LinAlgError):
                fits.append(Fit.of(model, delay, self._data))
        return min(fits, key=lambda fit: fit.score, default=None)

    def _refine(self, models: Sequence[Predictor | None], delay: int) -> None:
        if fit := self._likeliest(models, delay):
            key = fit.model.order, delay
            fit = refine(fit, rival=self.best.score if self._fits else np.inf)
            if key not in self._fits or fit.score < self._fits[key].score - 1:
                self._fits[key] = fit


def search(data: Sequence[Segment], start: Fit | None, longest_delay: int) -> Search:
    """A start from rest tells much of a step test, so it is believed unless the data deny it."""
    found = Search(data, start, longest_delay)
    if data[0].rest is None:
        return found
    fit, loose = found.best, [replace(data[0], rest=None), *data[1:]]
    freed = refine(fit.on(loose))
    if fit.misfit - freed.misfit < _DENIAL * fit.price * fit.model.order:
        return found
    return Search(loose, freed, longest_delay)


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
