"""How far the outputs may stray from their forecast, which is how far the QP draws its bounds in.

- Noise: `DEVIATIONS` of the closed loop's forecast error, with the estimate's present covariance.
- Variants: the furthest that any of them would stray along the plan, to first order.
- Losses: where the outputs would go while an actuator went on with what it has.

At rest only the first is left, so the others cost no steady error. The bounds are also drawn in by
as much as they give way, as in the method of multipliers. So they hold wherever they can.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.equations import riccati
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.observer import LOAD_QUICKNESS
from dira_trainer.step.mpc.forecast import Forecast, Loop, in_rows
from dira_trainer.step.mpc.losses import Straying
from dira_trainer.step.mpc.rows import Rows

DEVIATIONS = 3.0  # an output that rides on its bound then crosses it in one step of 740
_MOST = 0.4  # of the way to a bound, so that there is always room between two
_FADING = 0.6  # in a step. A margin that fell at once would make the plan swing with it.
# A slow input is ramping as fast as it can when it matters, and has little left for feedback. So a
# variant's departure is taken to meet the gain for inputs that cost this many times as much.
_SLOW_FEEDBACK = 100.0


@dataclass(frozen=True)
class MarginMemory:
    """(episodes, soft rows) beyond the margins at rest."""

    margin_below: Tensor
    margin_above: Tensor
    mean_course: Tensor  # (episodes, n + m) the state and input, lagged as the loads' estimate is

    @classmethod
    def blank(cls, plant: Plant, rows: Rows, episodes: int) -> Self:
        return cls(*(zeros(episodes, k) for k in (rows.soft, rows.soft, sum(plant.B.shape))))


class Margins:
    """Rows are the outputs' alone, each in its `unit`."""

    def __init__(
        self, plant: Plant, forecast: Forecast, unit: Floats, missed: Floats, ratio: float
    ) -> None:
        """`missed` is as for `Losses`. `ratio` is the loop's variance over a perfect network's."""
        (n, m), rows = plant.B.shape, forecast.loop.rows
        own = unit[: rows.soft]
        self._variance = tensor(DEVIATIONS**2 * ratio * _variance(plant, forecast, missed) / own**2)
        self._by_variance = tensor((DEVIATIONS * forecast.free[: rows.soft, :n].T / own) ** 2)
        self._settled = tensor(plant.perfect_network.estimation_error.diagonal())
        scale = np.concatenate([np.ones(2 * (n + m)), -unit])
        departures = _departures(plant, forecast, missed)
        self._variants = [tensor((each / scale).T / own) for each in departures]
        self._at_rest = tensor(rows.at_rest[: rows.soft].T / own)
        self._lag = min(1.0, LOAD_QUICKNESS / plant.settle_steps)
        low, high = tensor(rows.limits[:, : rows.soft] / own)
        self._noise = self._variance.sqrt()
        # The bounds at rest.
        self.low = low + torch.minimum(self._noise, -_MOST * low)
        self.high = high - torch.minimum(self._noise, _MOST * high)

    def bounds(self, memory: MarginMemory, target: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Drawn in by less than the way to the plant or its target, so neither is pushed."""
        ends = target @ self._at_rest, (target + state) @ self._at_rest
        below = (_MOST * (torch.maximum(*ends) - self.low)).clamp(min=0)
        above = (_MOST * (self.high - torch.minimum(*ends))).clamp(min=0)
        return (
            self.low + torch.minimum(memory.margin_below, below),
            self.high - torch.minimum(memory.margin_above, above),
        )

    def along(
        self,
        memory: MarginMemory,
        target: Tensor,
        state: Tensor,
        multipliers: Tensor,
        variance: Tensor,
        straying: Straying,
        slack: Tensor,
    ) -> MarginMemory:
        """For the plan that these `multipliers` give, and the `variance` of the estimate.

        `slack` is how far the soft bounds give way to that plan, upwards.
        """
        noise = torch.addmm(
            self._variance, (variance - self._settled).clamp(min=0), self._by_variance
        )
        below, above = (
            (noise + (side * side).sum(1)).sqrt() - self._noise
            for side in (straying.down, straying.up)
        )
        mean = memory.mean_course + self._lag * (target + state - memory.mean_course)
        course = torch.cat([state, target - mean, multipliers], 1)
        lowest = highest = zeros(1, 1)
        for variant in self._variants:
            departure = course @ variant
            lowest, highest = torch.minimum(lowest, departure), torch.maximum(highest, departure)
        below, above = (
            torch.maximum(new, new + _FADING * (old - new))
            for old, new in (
                (memory.margin_below, below - lowest - slack.clamp(max=0)),
                (memory.margin_above, above + highest + slack.clamp(min=0)),
            )
        )
        return MarginMemory(below, above, mean)


def _by_push(loop: Loop, by_state: Floats, window: Floats, shown: Floats) -> Floats:
    """The outputs' rows by a push on the state in one step, from `by_state` for the step after."""
    return np.asarray(by_state[: loop.rows.soft, : shown.shape[1]] + in_rows(shown, window))


def _variance(plant: Plant, forecast: Forecast, missed: Floats) -> Floats:
    """Of the outputs' rows. A plan's mean age is to the feedback what a delay would be."""
    best, loop = plant.perfect_network, forecast.loop
    C, error = plant.sensors.C[loop.rows.outputs], best.estimation_error
    age = min(round((missed / (1 - missed)).mean()), plant.plan_steps - 1)
    for _ in range(plant.delay + age):
        error = plant.A @ error @ plant.A.T + plant.noise
    news = plant.A @ error @ plant.A.T + plant.noise - error  # what each step tells the estimate
    variance = np.repeat((C @ error * C).sum(axis=1), len(loop.rows.knots))
    later = np.zeros_like(forecast.free)
    for window, by_state, _ in loop.backwards():
        shown, later = _by_push(loop, later, window, C), by_state
        variance += (shown @ news * shown).sum(axis=1)
    return np.asarray(variance.clip(0))


def _departures(plant: Plant, forecast: Forecast, missed: Floats) -> Floats:
    """(plants, soft rows, ·) how the outputs' rows differ on each variant.

    They go by ξ, by the target less `mean_course`, and by −λ.

    A variant pushes the state by `ΔA x + ΔB u`, less what the loads' estimate has taken up. That
    also biases the estimate. Packets that are late or missing push it in the same way.
    """
    (n, m), loop = plant.B.shape, forecast.loop
    rows, none = loop.rows, np.zeros((n, m))
    pushes = [np.hstack([v.A - plant.A, none, v.B - plant.B]) for v in plant.variants]  # by e, l, v
    if plant.hold_steps:
        late = plant.B * missed / (1 - missed)
        pushes += [np.hstack([0 * plant.A, late, -late])]
    elif not plant.queues:
        pushes += [np.hstack([0 * plant.A, none, -plant.B * missed])]
    by_state, _, by_input = np.split(P := np.reshape(pushes, (-1, n, n + 2 * m)), [n, n + m], 2)
    by_target = np.concatenate([by_state, P[..., n : n + m] + by_input], 2)
    by_course = P[..., : n + m] + by_input @ loop.law

    gain = -loop.law[:, :n]
    if plant.slew is not None:
        dearer = np.sqrt(np.where(np.isfinite(plant.slew), _SLOW_FEEDBACK, 1))
        R = plant.R * np.outer(dearer, dearer)
        cost = riccati(plant.A, plant.B, plant.W, R)
        gain = np.linalg.solve(R + plant.B.T @ cost @ plant.B, plant.B.T @ cost @ plant.A)
    unread = np.eye(n) - plant.perfect_network.kalman_gain @ plant.sensors.C
    bias = unread @ np.linalg.inv(np.eye(n) - plant.A @ unread)
    shown = plant.sensors.C[rows.outputs] @ (np.eye(n) + bias)

    free, drift = np.zeros((2, len(P), rows.soft, n + m))
    by_knots = np.zeros((len(rows.knots), len(P), rows.soft, m))
    later = np.zeros_like(forecast.free)
    feedback = Loop.of(plant, rows, gain).backwards()
    for (window, fed_back, _), shares in zip(feedback, rows.basis.T[::-1], strict=True):
        pushed, later = _by_push(loop, later, window, shown), fed_back
        drift += pushed @ by_target
        by_knots += np.multiply.outer(shares, pushed @ by_input + free @ loop.B)
        free = pushed @ by_course + free @ loop.A
    gram = np.tensordot(by_knots, forecast.corrections, ([0, 3], [0, 1]))
    return np.concatenate([free, drift, gram], 2)
