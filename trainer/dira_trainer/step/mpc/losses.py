"""An actuator that hears nothing goes on with what it has. This keeps that safe, in three ways.

- Where the outputs would then stray counts in their margins.
- If they would stray past a bound, that is among the actuator's stakes.
- A new plan begins near the one that it replaces, so that any mix of old and new ones is near both.

A step counts by the root of the chance that no packet has come by then, as in a standard deviation.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.plant import further_limit
from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.validation import magnitude
from dira_trainer.step.estimate.queues import Queue
from dira_trainer.step.mpc.forecast import Forecast

# Of an output's room, which one step of an old plan may use up. A burst of ten steps takes a third.
_RISK = 1 / 30
_USUAL = 4.0  # deviations of an input at rest, which are never held back


@dataclass(frozen=True)
class Straying:
    """(episodes, m, soft rows) how far each input takes the outputs until a packet reaches it."""

    down: Tensor
    up: Tensor

    def beyond(self, below: Tensor, above: Tensor) -> Tensor:
        """(episodes, m) the sum of squares of what passes this much room."""
        down, up = (
            (side - room.clamp(min=0).unsqueeze(1)).clamp(min=0)
            for side, room in ((self.down, below), (self.up, above))
        )
        return (down * down + up * up).sum(2)


class Losses:
    """Rows are each in their `unit`."""

    def __init__(self, plant: Plant, forecast: Forecast, unit: Floats, missed: Floats) -> None:
        """`missed` (m,) is the chance that a step brings an input no packet."""
        soft, weight = forecast.loop.rows.soft, _weights(plant, missed)
        # With no plan, one input stands for all until a packet comes.
        lasting = weight if plant.plan_steps > 1 else weight / (1 - missed)
        stale = forecast.response[:, :soft] / unit[:soft, None] * lasting[:, None]
        self._stale = tensor(stale.transpose(2, 0, 1))

    def straying(self, queue: Queue, plan: Tensor) -> Straying:
        mean, spread = map(self._by_input, (queue.mean - plan, queue.variance.sqrt()))
        spread = magnitude(spread)
        return Straying((spread - mean).clamp(min=0), (spread + mean).clamp(min=0))

    def _by_input(self, inputs: Tensor) -> Tensor:
        return (inputs.transpose(0, 2).transpose(1, 2) @ self._stale).transpose(0, 1)


class TrustRegion:
    """How far a new plan may be from the one that it replaces. It is built as `Losses` is."""

    def __init__(self, plant: Plant, forecast: Forecast, unit: Floats, missed: Floats) -> None:
        rows, m = forecast.loop.rows, len(missed)
        response, knots = forecast.response[0, : rows.soft], len(rows.knots)
        allowed = _RISK * further_limit(plant.kept_room)[rows.outputs, None]
        risk = np.abs(response).reshape(-1, knots, m).max(axis=1) / allowed + 1e-30
        self._by_excess = tensor(risk / risk.max(axis=0) / allowed)
        # The later half of a plan is replaced in time, and may be about to run out.
        early = np.flatnonzero(rows.knots < plant.plan_steps // 2)
        weight = _weights(plant, missed)[rows.knots[early]]
        usual = _USUAL * plant.perfect_network.typical_input
        leeway = np.maximum(1 / (risk.max(axis=0) * weight + 1e-30), usual)
        self._early, self._leeway = torch.tensor(rows.knots[early]), tensor(leeway)
        at = (rows.soft + knots * np.arange(m) + early[:, None]).ravel()
        self._per_unit, source = tensor(1 / unit[at]), np.full(len(rows), len(at))
        source[at] = np.arange(len(at))
        self._source = torch.tensor(source)

    def bounds(self, queue: Queue, rest: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """(episodes, rows) a new plan may always go towards the inputs at `rest`.

        It may also risk as much as the outputs were forecast to pass their bounds by anyway.
        """
        old, rest = queue.mean.index_select(1, self._early), rest.unsqueeze(1)
        leeway = self._leeway * (1 + magnitude(excess) @ self._by_excess).unsqueeze(1)
        sides = torch.minimum(old, rest) - leeway, torch.maximum(old, rest) + leeway
        low, high = (
            torch.cat([side.flatten(1) * self._per_unit, tensor(np.full((len(old), 1), far))], 1)
            for side, far in zip(sides, (-np.inf, np.inf), strict=True)
        )
        return low.index_select(1, self._source), high.index_select(1, self._source)


def _weights(plant: Plant, missed: Floats) -> Floats:
    """(plan_steps, m) how much each step of an old plan counts."""
    return np.asarray(np.sqrt(missed) ** np.arange(1, plant.plan_steps + 1)[:, None])
