"""The least correction to the linear law that keeps all bounds along the horizon.

The inputs' limits and rates are hard. The outputs' bounds are soft, so there is always a solution.
With no bound in the way the correction is exactly zero, and near rest the learned law acts alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.disturbances import output_scale
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.interface import Estimate
from dira_trainer.step.estimate.queues import Queue
from dira_trainer.step.mpc.admm import Admm, Solution
from dira_trainer.step.mpc.forecast import Forecast, Loop
from dira_trainer.step.mpc.losses import Losses, TrustRegion
from dira_trainer.step.mpc.margins import MarginMemory, Margins
from dira_trainer.step.mpc.rows import Rows

# An output's bound gives way by this share of what the same pressure would move the output by,
# given time. Stiffer ones answer noise with violent inputs, in steps too near to be changed.
_SOFTNESS = 0.02
_FAINTEST = 0.01  # of an output's variance: one that the inputs hardly move is given no more effort
_LARGE = 3.0  # times the error's usual size, by its cost still to come
# The most that a bound pushes back, over what would take back the linear law's worst crossing. With
# no limit, one that cannot be kept would wind its multiplier up, and swamp the hard ones.
_PRESSURE = 6.0
# ADMM's step sizes, which left the least error in the first input on six plants' large moves.
_SOFT_STEP, _HARD_STEP = 2.0, 15.0
_SKETCH, _FINISH = 8, 16  # its iterations for a plan to derive the margins from, and within them


@dataclass(frozen=True)
class CourseMemory:
    multipliers: Tensor  # (episodes, rows)
    excess: Tensor | None  # (episodes, kept outputs)
    margins: MarginMemory | None

    @classmethod
    def blank(cls, plant: Plant, rows: Rows, episodes: int) -> Self:
        if not rows.soft:
            return cls(zeros(episodes, len(rows)), None, None)
        margins = MarginMemory.blank(plant, rows, episodes)
        return cls(zeros(episodes, len(rows)), zeros(episodes, len(rows.outputs)), margins)


@dataclass(frozen=True)
class Course:
    """The way to the target, with a row for each episode."""

    memory: CourseMemory
    rest: Tensor  # (m,) the target's input
    share: Tensor  # (1,) of the error that `inputs` answer. The law is left the rest.
    inputs: Tensor  # (plan_steps, m) to be added to `rest`
    stakes: Tensor  # (m,) what the bounds add to the loss if an input gets no packet
    excess: Tensor | None  # (p,) how far each output will pass `keep_max`, or below 0 `keep_min`


class Optimiser:
    """Rows are in units that give ADMM its step sizes, and costs in a perfect network's average."""

    def __init__(
        self, plant: Plant, rows: Rows, H: Floats, gain: Floats, missed: Floats, ratio: float
    ) -> None:
        """For the linear law `gain`, whose corrections cost `c'Hc`. See `Margins` for the rest."""
        self.rows, knots, soft = rows, len(rows.knots), rows.soft
        self.forecast = forecast = Forecast.of(Loop.of(plant, rows, gain), H, plant.plan_steps)
        reach, hard = forecast.gram.diagonal(), np.arange(len(rows)) >= soft
        most = reach[:soft].reshape(-1, knots).max(axis=1)
        most = most.clip(_FAINTEST * output_scale(plant)[rows.outputs] ** 2)
        self.softness = np.pad(_SOFTNESS * np.outer(most, 1 / rows.widths).ravel(), (0, hard.sum()))
        self.unit = unit = np.sqrt((reach + self.softness) / np.where(hard, _HARD_STEP, _SOFT_STEP))
        gram = (forecast.gram + np.diag(self.softness)) / np.outer(unit, unit)
        self.solver = Admm(gram, rows.shift * unit / unit[:, None])
        self._free, self._at_rest = (tensor(X.T / unit) for X in (forecast.free, rows.at_rest))
        linear, correction = np.hsplit(forecast.plan, [sum(plant.B.shape)])
        self._linear, self._correction = tensor(linear.T), tensor(-(correction / unit).T)
        self._by_rows = tensor((rows.inputs_by_rows(plant.plan_steps, len(H)) * unit).T)
        now = hard & (np.arange(len(rows)) % knots == 0)
        self._pull = tensor(2 * forecast.response[0] * (now / unit)[:, None])
        self._limits, self._slack = tensor(rows.limits / unit), tensor(self.softness / unit**2)
        # Each output's reach, given time; no limit for the hard rows.
        size = np.pad(np.repeat(np.sqrt(most), knots), (0, hard.sum()), constant_values=np.inf)
        self._per_reach, self._most = tensor(unit / size), tensor(_PRESSURE * unit / size * ~hard)
        self._hard = tensor(np.where(hard, np.inf, 0))
        self._outputs = tensor(np.eye(len(plant.sensors.C))[rows.outputs])
        P, usual = plant.perfect_network.P, plant.perfect_network.covariance
        self._large = tensor(P / (_LARGE**2 * ratio * np.vdot(P, usual)))
        if soft:
            # Of a row's slack, the part that the inputs could take back.
            self._avoidable = (self._slack * tensor(reach / (reach + self.softness)))[:soft]
            self._losses = Losses(plant, forecast, unit, missed)
            self._margins = Margins(plant, forecast, unit, missed, ratio)
        planned = soft and plant.plan_steps > 1
        self._trusted = TrustRegion(plant, forecast, unit, missed) if planned else None

    @torch.no_grad()
    def __call__(
        self, found: Estimate[object], x: Tensor, u: Tensor, error: Tensor, memory: CourseMemory
    ) -> Course:
        """From the target's state x and input u, and the `error` when this step's input acts."""
        assert found.last is not None and found.variance is not None
        episodes, queue, margins = len(error), _queue(found), memory.margins
        state = torch.cat([error, found.last - u], 1)
        target = torch.cat([x.expand(episodes, -1), u.expand(episodes, -1)], 1)
        free = torch.addmm(target @ self._at_rest, state, self._free)
        linear = (state @ self._linear).reshape(episodes, -1, u.shape[1])
        rest, limits = u.unsqueeze(1), list(self._limits[:, None])
        if self._trusted and memory.excess is not None:
            limits = [side.clamp(*limits) for side in self._trusted.bounds(queue, u, memory.excess)]

        def solve(iterate: Tensor, iterations: int) -> tuple[Solution, Tensor]:
            bounds = self._drawn_in(limits, margins, target, state) if margins else limits
            low, high = (bound - free for bound in bounds)
            worst = (torch.maximum(low, -high).clamp(min=0) * self._per_reach).amax(1, True)
            most = worst * self._most + self._hard
            solution = self.solver.run(iterate, [low, high, most], iterations)
            # The residual can be as large as a slow input's whole step, so the plan makes it up.
            correction = solution.acting @ self._correction + solution.residual @ self._by_rows
            return solution, correction.reshape(linear.shape)

        sketch, correction = solve(self.solver.start(memory.multipliers), _SKETCH)
        if margins:
            straying = self._losses.straying(queue, rest + linear + correction)
            slack = sketch.multipliers.narrow(1, 0, self.rows.soft) * self._avoidable
            margins = self._margins.along(
                margins, target, state, sketch.acting, found.variance, straying, slack
            )
        best, correction = solve(sketch.iterate, _FINISH)
        # An input that stays behind its limit loses in the first order, which no quadratic shows.
        behind = (rest + linear + correction - queue.mean).narrow(1, 0, 1).squeeze(1)
        stakes, excess = (best.multipliers @ self._pull * behind).clamp(min=0), None
        if margins:
            outputs = (free + best.moved + best.acting * self._slack).narrow(1, 0, self.rows.soft)
            room = outputs - self._margins.low, self._margins.high - outputs
            stakes = stakes + straying.beyond(*room) / (_SOFT_STEP * _SOFTNESS)  # at its penalty
            excess = self._excess(outputs)
        # The law was learned near rest. It gives way as the correction comes to cost as much as a
        # step's noise, or as the error grows large.
        large = (error @ self._large * error).sum(1, True) - 1
        share = torch.maximum(large, -(best.moved * best.acting).sum(1, True)).clamp(0, 1)
        return Course(
            CourseMemory(best.multipliers, excess, margins),
            u,
            share,
            share.unsqueeze(1) * linear + correction,
            stakes,
            None if excess is None else excess @ self._outputs,
        )

    def _drawn_in(
        self, limits: list[Tensor], margins: MarginMemory, target: Tensor, state: Tensor
    ) -> list[Tensor]:
        soft, hard = self.rows.soft, len(self.rows) - self.rows.soft
        return [
            torch.cat([outputs, limit.narrow(1, soft, hard).expand(len(state), -1)], 1)
            for outputs, limit in zip(
                self._margins.bounds(margins, target, state), limits, strict=True
            )
        ]

    def _excess(self, outputs: Tensor) -> Tensor:
        soft = self.rows.soft
        beyond = (outputs - outputs.clamp(*self._limits[:, :soft])) * tensor(self.unit[:soft])
        beyond = beyond.reshape(len(outputs), len(self._outputs), -1)
        above, below = beyond.amax(2), beyond.amin(2)
        return torch.where(above > -below, above, below)


def _queue(found: Estimate[object]) -> Queue:
    """What the actuators apply if no packet comes."""
    assert found.last is not None
    nothing = zeros(1, 1, found.last.shape[1])
    return found.queue or Queue(nothing if found.held is None else found.held.unsqueeze(1), nothing)
