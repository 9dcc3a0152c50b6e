"""Counts and timings of the steps, in memory that is set aside once."""

import logging
import math
from typing import Any

import numpy as np

from dira_protocol.arrays import Floats

WINDOW = 4096  # the latest steps, which the rate and the percentiles are taken from
_RATE_SECONDS = 2.0

log = logging.getLogger(__name__)


class StepStatistics:
    def __init__(self, period: float) -> None:
        self.steps = 0  # states answered in control or in manual mode
        self.skipped = 0  # states that never came, were refused, or were overtaken by a newer one
        self.late = 0  # decisions that took more than a period
        self.held_up = 0  # states that were read more than a period after they were measured
        self.unanswered = 0  # states for which the control was not finite
        self.fallback = 0  # steps in which the model's guard overruled its learned policy
        self._overruled = False  # in the last one
        self._quality_sum: Floats | float = 0.0
        self._rated = 0  # steps in that sum
        self._period, self._worst = period, 0.0
        self._arrivals, self._latencies = np.zeros(WINDOW), np.zeros(WINDOW)

    def count(self, arrived: float, answered: float) -> None:
        slot, latency = self.steps % WINDOW, answered - arrived
        self._arrivals[slot], self._latencies[slot] = arrived, latency
        self.steps += 1
        self.late += latency > self._period
        if latency > self._worst:
            self._worst = latency

    def count_delay(self, seconds: float) -> None:
        self.held_up += seconds > self._period

    def count_fallback(self, in_charge: bool) -> None:
        self.fallback += in_charge
        if in_charge != self._overruled:
            log.warning("the guard's fallback %s", "took over" if in_charge else "handed back")
        self._overruled = in_charge

    def count_quality(self, quality: Floats | None) -> None:
        if quality is not None:
            self._quality_sum += quality
            self._rated += 1

    @property
    def mean_quality(self) -> Floats | None:
        return np.asarray(self._quality_sum) / self._rated if self._rated else None

    def rate(self, now: float) -> float:
        """Steps a second, of late."""
        times = self._arrivals[: self.steps]
        times = times[times > now - max(_RATE_SECONDS, 5 * self._period)]
        if len(times) < 2:
            return 0.0
        # Once the states stop, the silence counts too.
        span = max(times.max(), now - self._period) - times.min()
        return float((len(times) - 1) / span) if span > 0 else 0.0

    def latency(self) -> dict[str, Any]:
        """Seconds from reading a state to having sent its commands."""
        ordered = np.sort(self._latencies[: self.steps])
        if not len(ordered):
            return dict.fromkeys(("p50", "p99", "worst"))
        p50, p99 = (float(ordered[math.ceil(q * len(ordered)) - 1]) for q in (0.5, 0.99))
        return {"p50": p50, "p99": p99, "worst": self._worst}
