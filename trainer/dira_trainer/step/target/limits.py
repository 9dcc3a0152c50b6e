"""The target under limits: on the inputs, which are hard, and the alarm limits on the outputs.

The nearest rest within them solves a small QP. It puts first that the plant is at rest, then the
alarm limits, then the tracked outputs, each in its standard deviations, and last the cost.

That rest is where to end, and not where to go now. A room that a frost will have cooled by night
is to be kept warm while it can be. So the target leaves the reference only as the plant does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from dira_plant import Plant, disturbances
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.target.output_limits import OutputLimits

_SWEEPS = 4  # of Douglas-Rachford splitting in each step; the next step goes on from them
_AT_REST = 1e5  # the weight of being at rest, beside that of an error: as good as a constraint
# The cost's weight, beside the errors'. A reference within reach is missed by that share of what
# the other inputs took over. Its root is how fast the sweeps settle on the cheapest inputs.
_TIE_BREAK = 1e-4
# The price of passing an alarm limit, in sizes of the largest excess that is being taken back. It
# is an exact penalty: a target passes one only where the inputs can hardly prevent that.
_ALARM_WEIGHT = 100.0
_LAGS_UNTIL = 0.2  # of the squared errors: a tenth of an error, which keeps noise from switching it


@dataclass(frozen=True)
class LimitMemory:
    splitting: Tensor  # (episodes, bounded inputs and outputs)
    aimed: Tensor  # (episodes, 1) 1 after the first step


class LimitedTarget:
    """The QP's unknowns are the changes from the unlimited target that keep the plant at rest."""

    def __init__(self, plant: Plant, outputs: OutputLimits) -> None:
        (n, m), self._output_limits = plant.B.shape, outputs
        self._sizes, self._C = [n, m], tensor(outputs.C.T)
        self._low, self._high = map(tensor, np.hstack([plant.input_room, outputs.room]))
        errors = _errors(plant)
        moves, harm = _rests(plant, errors)
        bounded = np.vstack([moves[n:], outputs.C @ moves[:n]])
        # Each bounded quantity is weighed by the least harm at which it can change.
        weight = _weights(harm, bounded, m)
        solve = np.linalg.solve(harm + bounded.T * weight @ bounded, bounded.T * weight)
        self._relax, self._state = tensor((bounded @ solve).T), tensor((moves[:n] @ solve).T)
        self._by_inputs = tensor((moves[:n, :m] / moves[n:, :m].diagonal()).T)
        self._per_unit = tensor(np.sqrt(weight))
        self._price = tensor(_ALARM_WEIGHT / np.sqrt(weight))
        self._hard = tensor(np.where(np.arange(len(bounded)) < m, np.inf, 0))
        # The least harmful change of rest that takes back a part of each error.
        missed = errors @ moves[:n]
        self._errors, self._back = (
            tensor(errors.T),
            tensor((moves @ np.linalg.solve(harm, missed.T)).T),
        )
        self._back = torch.linalg.pinv(self._back[:, :n] @ self._errors, 1e-9) @ self._back
        rows = np.abs(missed) / np.linalg.norm(missed, axis=1, keepdims=True).clip(1e-30)
        self._coupling = tensor(rows @ rows.T)

    @classmethod
    def of(cls, plant: Plant, outputs: OutputLimits) -> Self | None:
        """None if no limit can be in the way."""
        untracked = np.delete(outputs.limited, plant.track).any()
        return cls(plant, outputs) if plant.disturbed and (plant.limited or untracked) else None

    def blank_memory(self, episodes: int) -> LimitMemory:
        return LimitMemory(zeros(episodes, len(self._low)), zeros(episodes, 1))

    def nearest(
        self, x: Tensor, u: Tensor, state: Tensor, applied: Tensor, memory: LimitMemory
    ) -> tuple[Tensor, Tensor, LimitMemory]:
        """The target for now, from the unlimited one, the plant's state and its last input."""
        n, m = self._sizes
        unlimited, present = u, applied
        if len(self._low) > m:
            unlimited, present = (
                torch.cat([v, z @ self._C], 1) for v, z in ((u, x), (applied, state))
            )
        low, high = self._low - unlimited, self._high - unlimited
        # A start goes on from where the plant is, and a target within the limits needs no change.
        split = memory.splitting + (1 - memory.aimed) * (present - unlimited)
        excess = (torch.maximum(low, -high) * self._per_unit).amax(1, True).clamp(min=0)
        split = split * (excess > 0).double()
        price = excess * self._price + self._hard
        for _ in range(_SWEEPS):
            within = split.clamp(low, high)
            if len(self._low) > m:
                within = within.clamp(split - price, split + price)
            reflected = 2 * within - split
            relaxed = reflected @ self._relax
            split = split - within + relaxed
        du = split.clamp(low, high).narrow(1, 0, m)
        dx = torch.addmm(reflected @ self._state, du - relaxed.narrow(1, 0, m), self._by_inputs)

        # How far the plant has come towards that rest, among the errors that share inputs. At any
        # rest within the limits it has come all the way, because that one is the nearest.
        final, present = dx @ self._errors, (state - x) @ self._errors
        come = (present * final) @ self._coupling / ((final * final) @ self._coupling + 1e-30)
        # The target lags by as much again, which keeps a saturated input at its limit.
        lag = (2 * come - 2).clamp(-1, 0)
        # That is for a plant which does better than that rest, in all of its errors together.
        worse = (present * present).sum(1, True) / ((final * final).sum(1, True) + 1e-30) - 1
        back = (lag * (1 - worse / _LAGS_UNTIL).clamp(0, 1) * final) @ self._back
        x, u = x + dx, u + du
        if len(self._low) > m:
            back = back * self._output_limits.share(x @ self._C, back.narrow(1, 0, n) @ self._C)
        dx, du = torch.split(back, self._sizes, 1)
        return x + dx, u + du, LimitMemory(split, memory.aimed.clamp(min=1))


def _errors(plant: Plant) -> Floats:
    """(errors, n) the tracked outputs in their deviations; with none, the states by their cost."""
    if tracked := list(plant.track):
        return np.asarray(
            plant.sensors.C[tracked] / disturbances.output_scale(plant)[tracked, None]
        )
    weights = np.sqrt(plant.W.diagonal() / plant.perfect_network.cost)
    return np.asarray(np.diag(weights)[weights > 0])


def _rests(plant: Plant, errors: Floats) -> tuple[Floats, Floats]:
    """(n + m, unknowns) the change of rest for each unknown, and the QP's Hessian in them.

    The unknowns are the inputs, and then the moves that need no input. Each is scaled by its harm,
    so that a weak input is taken up as soon as a strong one.
    """
    best, (n, m) = plant.perfect_network, plant.B.shape
    x, u, free = best.state_scale, best.typical_input, plant.free_moves
    restless = _AT_REST * np.hstack([np.eye(n) - plant.A, -plant.B]) / x[:, None]
    missed = np.pad(errors, ((0, 0), (0, m)))
    rows = np.vstack([restless, missed, np.sqrt(_TIE_BREAK) * np.eye(n, n + m) / x[:, None]])
    shift = -np.linalg.lstsq(rows[:, :n] * x, rows[:, n:] * u, rcond=None)[0] * x[:, None]
    moves = np.block([[shift, free], [np.diag(u), np.zeros((m, free.shape[1]))]])
    cost = moves.T @ scipy.linalg.block_diag(plant.W, plant.R) @ moves / best.cost
    harm = (missed @ moves).T @ (missed @ moves) + (0 if plant.track else cost)
    # An input that no rest can match outweighs every error, but need not by much.
    unrest = (restless @ moves).T @ (restless @ moves)
    harm += unrest * min(1.0, _ALARM_WEIGHT * max(1.0, np.trace(harm)) / (np.trace(unrest) + 1e-30))
    unit = 1 / np.sqrt(harm.diagonal() + _TIE_BREAK * cost.diagonal() + 1e-30)
    harm, cost = harm * np.outer(unit, unit), cost * np.outer(unit, unit)
    top = np.linalg.norm(harm, 2) + _TIE_BREAK
    sizes, directions = np.linalg.eigh(harm + _TIE_BREAK * top * cost / np.linalg.norm(cost, 2))
    return moves * unit, directions * sizes.clip(_TIE_BREAK**1.5 * top) @ directions.T


def _weights(harm: Floats, bounded: Floats, inputs: int) -> Floats:
    """The splitting's step for each bounded quantity."""
    sizes = np.linalg.eigvalsh(harm)
    steps = np.full(len(bounded), sizes[-1])
    steps[:inputs] = np.sqrt(max(sizes[0], _TIE_BREAK * sizes[-1]) * sizes[-1])
    return np.asarray(steps / ((bounded**2).sum(axis=1) + 1e-30))
