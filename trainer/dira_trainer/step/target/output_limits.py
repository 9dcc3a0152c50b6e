"""Keeps what is asked for within the alarm limits, and within `keep_min` and `keep_max`."""

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant, disturbances
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.mpc.margins import DEVIATIONS

_CLEARANCE = 6.0  # deviations with a perfect network


class OutputLimits:
    """Pairs of limits are (2, outputs): the lower ones, and the upper ones."""

    def __init__(self, plant: Plant) -> None:
        self._tracked, point = list(plant.track), plant.sensors.point
        alarms, scale = np.array(disturbances.alarm_limits(plant)), disturbances.output_scale(plant)
        # Any output rests clear of a bound that is to be kept, so that the QP is idle there.
        kept = _drawn_in(plant.kept_room, (DEVIATIONS + 1) * scale)
        self._low, self._high = _nearer(alarms, point + kept)
        self.limited = np.isfinite(self._low) | np.isfinite(self._high)
        # An output that nobody asked for there keeps clear of its alarm, or noise would trip it.
        noise = np.hypot(scale, plant.sensors.noise.diagonal() ** 0.5)
        untracked = ~np.isin(np.arange(len(point)), plant.track)
        quiet = _drawn_in(alarms - point, _CLEARANCE * noise * untracked)
        self.C, self.room = plant.sensors.C[self.limited], _nearer(quiet, kept)[:, self.limited]
        self._moves = plant.free_moves if self.limited.any() else np.empty((len(plant.A), 0))

    def clip(self, outputs: Tensor, which: list[int] | slice = slice(None)) -> Tensor:
        if not self.limited[which].any():
            return outputs
        return outputs.clamp(tensor(self._low[which]), tensor(self._high[which]))

    def clip_reference(self, reference: Tensor) -> Tensor:
        return self.clip(reference, self._tracked)

    def clip_move(self, move: Tensor) -> Tensor:
        """A set-point's move, which must stay one between equilibria."""
        if not (shown := self.C @ self._moves).any():
            return move
        outputs = move @ tensor(self.C.T)
        excess = outputs.clamp(*map(tensor, self.room)) - outputs
        move = torch.addmm(move, excess, tensor((self._moves @ np.linalg.pinv(shown, 1e-9)).T))
        return move * self.share(zeros(1, 1), move @ tensor(self.C.T))

    def share(self, start: Tensor, move: Tensor) -> Tensor:
        """(episodes, 1) how much of a move of the limited outputs takes none further out."""
        low, high = map(tensor, self.room)
        allowed = move.clamp((low - start).clamp(max=0), (high - start).clamp(min=0))
        return 1 - ((move - allowed) * move / (move * move + 1e-30)).amax(1, True)


def _drawn_in(room: Floats, by: Floats) -> Floats:
    """Limits about 0 come nearer by this much, and by at most half of the way."""
    low, high = room
    return np.array([np.minimum(low + by, low / 2), np.maximum(high - by, high / 2)])


def _nearer(some: Floats, others: Floats) -> Floats:
    return np.array([np.maximum(some[0], others[0]), np.minimum(some[1], others[1])])
