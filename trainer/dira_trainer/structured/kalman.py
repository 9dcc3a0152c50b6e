"""A time-varying Kalman filter on `ObserverModel`, for a controller that gets no ACKs.

An arrival is noise: with chance q the applied input is the packet's and otherwise the held one, so
its mean lies between and its covariance is `q(1 − q)(new − old)(new − old)'`.

Loads are steady for long spells, and then jump. So they are given little drift, and their
covariance is raised again whenever the innovations lean one way by more than chance.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_protocol.arrays import Floats
from dira_trainer.control.observer import ObserverModel
from dira_trainer.export.step import Memory, Request, tensor

_FORGOTTEN = 100.0  # the variance of a state or a held input at the start, and after a long gap
_WINDOWS = 8.0  # the innovations' running mean forgets this many times within `settle`
_BEYOND_CHANCE = 8.0  # deviations: arrivals are no Gaussian noise, and each false alarm costs
_MOST_VARIANCE = 1e6  # with no readings an unstable mode's would grow until rounding ruins it
# An innovation counts up to this many deviations, and this many times the last one that counted.
# So one wild reading does little, and a true jump is believed within a few steps.
_WILD, _WIDENING = 25.0, 4.0
_MOST_LEAN = 30.0  # beyond it, the loads' variance would swamp all else in the covariance
_ROUNDING = 2.0**-49  # eight units of it on P's diagonal keep P positive when it is nearly singular


@dataclass(frozen=True)
class Correction:
    """One step's update. Its tensors are (episodes, blocks, ...)."""

    read: Tensor | None  # 1 where there is a reading, if any is missing
    C: Tensor  # with zeros for the missing readings
    innovation: Tensor
    covariance: Tensor  # of the innovation
    precision: Tensor  # its inverse
    gain: Tensor

    def normalised(self) -> Tensor:
        """(episodes, padded outputs) each innovation over its standard deviation."""
        diagonal = torch.eye(self.covariance.shape[-1], dtype=self.covariance.dtype)
        return (self.innovation / (self.covariance * diagonal).sum(3, True).sqrt()).flatten(1)


class KalmanFilter:
    def __init__(self, plant: Plant, model: ObserverModel) -> None:
        self._model, self._holds, blocks = model, plant.queues, model.diagonal
        self._A, self._B, self._C = tensor(model.A.T), tensor(model.B.T), tensor(-model.C.T)
        self._read = tensor(model.outputs.T / model.scaled.output_unit[:, None])
        self._point, self._output_of = tensor(plant.sensors.point), _source(model.outputs)
        self._input_of, self._holder = _source(model.inputs), _source(model.held)
        self._Ab, self._Cb, self._V = (tensor(blocks(X)) for X in (model.A, model.C, model.V))
        self._Bb, self._carried = (
            tensor(blocks(model.B @ X.T)) for X in (model.inputs, model.held)
        )
        owner = model.inputs @ (plant.owner[:, None] == plant.owner) @ model.inputs.T
        self._together = tensor(blocks(owner)) if plant.actuators < len(plant.trim) else None
        self._noise, self._prior = tensor(blocks(model.noise)), tensor(blocks(model.prior))
        forgotten = _FORGOTTEN * (model.states @ model.states.T + model.held @ model.held.T)
        self._forgotten = tensor(blocks(forgotten))
        # A held input, once estimated far beyond its limits, adds so much doubt that it stays.
        self._possible = _within_limits(plant, model) if plant.queues and plant.limited else None
        self._inflation = tensor(1 + _ROUNDING * np.eye(model.size))
        self._load_error = tensor(blocks(model.load_error))
        is_load = model.loads.sum(axis=1)
        self._jump = tensor(blocks(model.prior * np.outer(is_load, is_load)))
        self._smoothing = min(0.5, _WINDOWS / plant.settle_steps)
        self._shift = tensor(self._smoothing * blocks(model.C @ model.load_error)).mT
        # By chance alone, its square is chi-squared in as many loads as the block has.
        loads = is_load.reshape(model.blocks, -1, 1).sum(axis=1, keepdims=True)
        level = loads + 1 + _BEYOND_CHANCE * np.sqrt(2 * loads + 2)
        self._chance_level = tensor(level * self._smoothing / (2 - self._smoothing))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of its memory. The covariance is kept less its first value, so that it starts at zero."""
        blocks, size = self._model.blocks, self._model.size
        return {
            "mean": (blocks * size,),
            "covariance": (blocks, size, size),
            "lean": (blocks, size, 1),
            "last_surprise": (blocks, 1, 1),
        }

    def step(
        self, request: Request, memory: Memory, applied: Tensor, doubts: list[Tensor], kept: Tensor
    ) -> tuple[Memory, Correction]:
        """Predict over the last step, and correct by this one's readings.

        Each of these is (episodes, m): the applied input's mean, each cause's share of its
        deviation, and its slope in the input before it.
        Gradients flow through the mean alone.
        """
        mean = torch.addmm(memory["mean"] @ self._A, applied, self._B)
        innovation = self._column(
            torch.addmm((request.state - self._point) @ self._read, mean, self._C)
        )
        with torch.no_grad():
            P = self._predict(memory["covariance"] + self._prior, doubts, kept, request.observed)
            C, Ct, V, read = self._Cb, self._Cb.mT, self._V, None
            if request.sensors is not None:
                read = self._column(request.sensors.double().index_select(1, self._output_of))
                C, Ct, innovation = C * read, Ct * _row(read), innovation * read
                V = V * torch.maximum(read * _row(read), torch.eye(V.shape[-1], dtype=V.dtype))
            seen = P @ Ct
            covariance = C @ seen + V
            precision = _inverse(covariance)
            gain = seen @ precision
            # Joseph's form. The second term is zero but for the gain's rounding, which in single
            # precision would be as large as what precise sensors leave of P.
            P = P - gain @ (C @ P)
            P = P - (P @ Ct - gain @ V) @ gain.transpose(2, 3)
            surprise = precision @ innovation
            size = (innovation * surprise).sum(2, True).clamp(min=1).sqrt()
            believed = _believed(size, memory["last_surprise"], request.observed)
            P, lean = self._reopen(P, memory["lean"], believed * surprise)
        mean = mean + (gain @ (believed * innovation)).flatten(1)
        mean = mean.clamp(*self._possible) if self._possible else mean
        updated = {"mean": mean, "covariance": P - self._prior, "lean": lean}
        updated["last_surprise"] = believed * size
        return updated, Correction(read, C, innovation.detach(), covariance, precision, gain)

    def _predict(
        self, P: Tensor, doubts: list[Tensor], kept: Tensor, observed: Tensor | None
    ) -> Tensor:
        F, Ft = self._Ab, self._Ab.mT
        if self._holds:
            kept = self._column(kept.index_select(1, self._holder))
            F, Ft = F + self._carried * _row(kept), Ft + self._carried.mT * kept
        columns = [self._column(doubt.index_select(1, self._input_of)) for doubt in doubts]
        if self._together is None:
            arrival = (self._Bb * _row(reduce(add, (c * c for c in columns)))) @ self._Bb.mT
        else:
            spread = reduce(add, (c * _row(c) for c in columns)) * self._together
            arrival = self._Bb @ spread @ self._Bb.mT
        P = F @ P @ Ft + arrival + self._noise
        if observed is not None:
            P = P + (1 - observed).reshape(-1, 1, 1, 1) * self._forgotten
        # Rounding's asymmetry would grow with the plant's unstable modes.
        size = P.flatten(2).amax(2, True).unsqueeze(3)
        half = 0.5 * _MOST_VARIANCE / size.clamp(min=_MOST_VARIANCE)
        return (P + P.transpose(2, 3)) * self._inflation * half

    def _reopen(self, P: Tensor, lean: Tensor, surprise: Tensor) -> tuple[Tensor, Tensor]:
        """`lean` is a running mean of the error in the loads that the innovations suggest."""
        lean = (1 - self._smoothing) * lean + self._shift @ surprise
        size = (lean * lean).sum(2, True)
        lean = lean * (_MOST_LEAN / size.sqrt().clamp(min=_MOST_LEAN))
        beyond_chance = (1 - self._chance_level / (size + 1e-30)).clamp(min=0)
        # Both in the direction that they suggest, and by the loads' whole prior.
        error, share = self._load_error @ lean, self._smoothing * beyond_chance
        return P + (2 * share * error) * _row(error) + (share * beyond_chance) * self._jump, lean

    def _column(self, padded: Tensor) -> Tensor:
        return padded.reshape(len(padded), self._model.blocks, -1, 1)


def _within_limits(plant: Plant, model: ObserverModel) -> tuple[Tensor, Tensor]:
    """Bounds on ξ that keep each held input within its limits."""
    low, high = (
        ((limit - plant.trim) / model.scaled.input_unit)[model.held.argmax(axis=1)]
        for limit in (plant.input_min, plant.input_max)
    )
    held = model.held.any(axis=1)
    return tensor(np.where(held, low, -np.inf)), tensor(np.where(held, high, np.inf))


def _believed(size: Tensor, last: Tensor, observed: Tensor | None) -> Tensor:
    """The share of an innovation of this size that counts. At a start, all of it does."""
    share = ((_WILD + _WIDENING * last) / size).clamp(max=1)
    return share if observed is None else torch.maximum(share, (1 - observed).reshape(-1, 1, 1, 1))


def _row(column: Tensor) -> Tensor:
    return column.reshape(*column.shape[:2], 1, -1)


def _source(placing: Floats) -> Tensor:
    """For each padded entry, the one that it stands for. Padding stands for any."""
    return torch.tensor(placing.argmax(axis=1))


def _inverse(S: Tensor) -> Tensor:
    """Of positive definite matrices, by Gauss-Jordan elimination: ONNX has no solve."""
    if (p := S.shape[-1]) == 1:
        return 1 / S
    identity = torch.eye(p, dtype=S.dtype)
    both = torch.cat([S, identity.expand(S.shape)], 3)
    for k in range(p):
        row = both.narrow(2, k, 1)
        both = both - (both.narrow(3, k, 1) - identity[:, k, None]) * (row / row.narrow(3, k, 1))
    return both.narrow(3, p, p)
