"""How long a model's step takes on this device."""

import time
from dataclasses import dataclass

import numpy as np

from dira_runtime.controller import Controller, Decision

# Caches are cold long before this, so a slower pace would only give fewer samples.
SLOWEST_PACE = 0.02
_WARM_UP, _MOST_STEPS = 20, 1_000_000


@dataclass(frozen=True)
class Timing:
    steps: int
    pace_s: float  # between the starts of steps; 0 is back to back
    p50_us: float
    p99_us: float
    worst_us: float


def time_steps(controller: Controller, seconds: float, paced: bool) -> Timing:
    """Time `Controller.step` on typical states, back to back or sleeping out each period."""
    info = controller.info
    pace = min(info.layout.period, SLOWEST_PACE) if paced else 0.0
    size = (256, len(info.measured_scale))
    states = np.random.default_rng(0).normal(info.layout.measured_point, info.measured_scale, size)
    # No plant answers here, so an estimator that remembered its own inputs could run away.
    trim = np.tile(info.layout.trim, (info.layout.plan_steps, 1))
    for state in states[:_WARM_UP]:
        controller.step(state)
    taken, start = np.empty(_MOST_STEPS), time.perf_counter()
    for k in range(_MOST_STEPS):
        state = states[k % len(states)]
        if paced:
            time.sleep(max(0.0, start + (k + 1) * pace - time.perf_counter()))
        before = time.perf_counter()
        decision = controller.step(state)
        after = time.perf_counter()
        if info.layout.outputs:
            controller.amend(decision, Decision.from_plan(decision.schedule, trim))
        taken[k] = after - before
        if after - start >= seconds:
            break
    controller.reset()
    p50, p99, worst = np.percentile(taken[: k + 1] * 1e6, [50, 99, 100]).tolist()
    return Timing(k + 1, pace, p50, p99, worst)
