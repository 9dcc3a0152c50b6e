"""The order, the delay and the rest of a model's structure, by an information criterion."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dira_trainer.identification.drift import undriven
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
from dira_trainer.identification.validation import dead_time


class Structure(NamedTuple):
    order: int
    delay: int
    rested: bool  # whether the run starts from rest
    drifts: int = 0  # states that no input moves


class Search:
    """It changes one part of the best structure at a time, until none brings a better fit."""

    def __init__(self, data: Sequence[Segment], longest_delay: int, start: Fit | None = None):
        """Raises `LinAlgError` if no model has forecasts that stay bounded."""
        self._data = {at: [replace(data[0], from_rest=at), *data[1:]] for at in (False, True)}
        self._longest_delay = longest_delay
        self._fits: dict[Structure, Fit] = {}
        self._first: dict[int, list[Reduction]] = {}  # by delay
        self._reduced: set[Fit] = set()
        self._tried: set[Structure] = set()  # from the first models
        # A resonance needs two states at once. An earlier search has looked that far.
        self._patience = 2 if start is None else 1
        if start is not None:
            rested = start.data[0].from_rest and data[0].rest is not None
            at = Structure(start.model.order, start.delay, rested)
            self._refine(at, [replace(start.model, drifts=0)])
        if not self._fits:
            self._begin(first_delay(data, longest_delay), data[0].rest is not None)
        last = None
        while self.best is not last:
            last = self.best
            self._along_delays()
            self._try_other_start()
            self._along_orders()
        for model in undriven(last):
            self._refine(self._at._replace(drifts=model.drifts), [model])

    @property
    def best(self) -> Fit:
        return self._fits[self._at]

    @property
    def orders(self) -> dict[int, float]:
        worst_first = sorted(self._fits.values(), key=lambda fit: -fit.score)
        return dict(sorted({f.model.order: f.score - self.best.score for f in worst_first}.items()))

    @property
    def _at(self) -> Structure:
        if not self._fits:
            raise np.linalg.LinAlgError("every predictor is unstable")
        return min(self._fits, key=lambda at: self._fits[at].score)

    def _begin(self, delay: int, rested: bool) -> None:
        """At the order whose first model is best."""
        scores: dict[int, float] = {}
        for order in range(1, self._most_states + 1):
            at = Structure(order, delay, False)
            if fit := self._likeliest(at, self._first_models(at)):
                scores[order] = fit.score
            if scores and order > min(scores, key=scores.__getitem__) + 1:
                break
        self._try(Structure(min(scores, key=scores.__getitem__, default=1), delay, rested))

    def _try_other_start(self) -> None:
        if self._data[False][0].rest is not None:
            self._try(self._at._replace(rested=not self._at.rested), self.best.model)

    def _along_orders(self) -> None:
        at = self._at
        while at.order < min(self._at.order + self._patience, self._most_states):
            self._try(at := at._replace(order=at.order + 1))
        while at.order > max(self._at.order - 1, 1):
            above, at = self._fits.get(at), at._replace(order=at.order - 1)
            if above is None or above in self._reduced:
                self._try(at)
            else:
                self._reduced.add(above)
                self._try(at, lower_orders(above).model(at.order))

    def _along_delays(self) -> None:
        for way in (-1, 1):
            stride = 1
            while stride:
                last = self._at
                delay = int(np.clip(last.delay + way * stride, 0, self._longest_delay))
                if (at := last._replace(delay=delay)) not in self._fits:
                    self._refine(at, [self.best.model])
                stride = 2 * stride if self._at != last else stride // 2
        # Lags can pass for a delay and a delay for lags, each at a best fit of its own.
        if (at := self._at._replace(delay=0)) != self._at and at not in self._tried:
            self._try(at, self.best.model)
        delay = min(self._at.delay + dead_time(self.best.model), self._longest_delay)
        if delay > self._at.delay + 1:
            self._begin(delay, self._at.rested)

    def _try(self, at: Structure, *models: Predictor | None) -> None:
        """From the best of `models` and, the first time, of the subspace method's."""
        first = [] if at in self._tried else self._first_models(at)
        self._tried.add(at)
        self._refine(at, [*models, *first])

    @property
    def _most_states(self) -> int:
        """With about five readings for each parameter."""
        data = self._data[False]
        each = 5 * (data[0].u.shape[1] + 2 * data[0].y.shape[1] + len(data))
        return min(MOST_STATES, 1 + sum(int(part.seen.sum()) for part in data) // each)

    def _first_models(self, at: Structure) -> list[Predictor | None]:
        if at.delay not in self._first:
            data = self._data[False]
            self._first[at.delay] = [first_models(data, at.delay, past) for past in pasts(data)]
        return [reduction.model(at.order) for reduction in self._first[at.delay]]

    def _likeliest(self, at: Structure, models: Iterable[Predictor | None]) -> Fit | None:
        fits = []
        for model in filter(None, models):
            with suppress(np.linalg.LinAlgError):
                fits.append(Fit.of(model, at.delay, self._data[at.rested]))
        return min(fits, key=lambda fit: fit.score, default=None)

    def _refine(self, at: Structure, models: Iterable[Predictor | None]) -> None:
        if fit := self._likeliest(at, models):
            fit = refine(fit, rival=self.best.score if self._fits else np.inf)
            if at not in self._fits or fit.score < self._fits[at].score - 1:
                self._fits[at] = fit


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
