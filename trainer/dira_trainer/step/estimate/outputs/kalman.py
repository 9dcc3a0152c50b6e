"""A Kalman filter on `ObserverModel`, for a controller that gets no ACKs.

An arrival is noise: the input is `q new + (1 − q) old`, with the variance `q (1 − q) (new − old)²`.
That variance is bounded. Else, far from rest, the filter would put every innovation down to a lost
packet and learn no load, and the inputs would keep that noise up for ever.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.equations import kalman
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.precision import by_precision
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.interface import Measurement
from dira_trainer.step.estimate.outputs.cold_start import ColdStart
from dira_trainer.step.estimate.outputs.inverse import inverse_of_part
from dira_trainer.step.estimate.outputs.load_jumps import JumpMemory, LoadJumpTest
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.estimate.outputs.validation import ValidationMemory, Validator, magnitude
from dira_trainer.step.estimate.silence import LONGEST_REST

# An arrival's variance, in the input's own. The least is that of a gain that is a tenth off. The
# most is what unstable plants with bursts of loss need: twenty times as much gains them nothing.
_ARRIVAL_VARIANCE = 0.01, 5.0
_FORGOTTEN = 100.0  # the variance of a state after a jump: ten times its usual spread
# With no readings an unstable mode's variance would grow until single precision lost the others'.
_MOST_VARIANCE = 1e3
# Eight units of rounding on P's diagonal keep P positive when it is nearly singular.
_ROUNDING = 8 * np.finfo(np.float64).eps, 8 * float(np.finfo(np.float32).eps)
_FARTHEST = 1e12  # deviations at which a reading is cut off, so that its square is a finite float
# Sampling fills F with faint entries, each of which costs the covariance two rows of products.
_FAINT, _GAIN_ERROR = (1e-2, 1e-3, 1e-4), 0.05  # of a row. A gain's error costs its square.
_AS_GUESSED = 3.0  # deviations within which a first reading bears out the guess


@dataclass(frozen=True)
class FilterMemory:
    mean: Tensor  # (episodes, blocks size) of ξ
    covariance: Tensor  # (episodes, blocks, size, size) less its settled value
    started: Tensor  # (episodes, 1) above 0 if so. With wireless sensors, each block has its own.
    validation: ValidationMemory
    jumps: JumpMemory


@dataclass(frozen=True)
class Action:
    """(episodes, m) what the inputs did in the last step."""

    mean: Tensor
    change: Tensor  # that a packet made, if it arrived
    chance: Tensor  # of that
    slope: Tensor  # of the mean, in the input before it
    variance: Tensor | None = None  # that comes of not knowing which plan an actuator is on
    loads: Tensor | None = None  # (episodes, measured loads) which acted with them


@dataclass(frozen=True)
class Correction:
    """One step's update. Its tensors are (episodes, blocks, outputs or size, ...)."""

    live: Tensor  # (episodes, padded outputs) 1 for each reading that is not stuck
    believed: Tensor  # 1 for each reading that was used
    innovation: Tensor  # 0 for the others
    precision: Tensor  # the inverse of its covariance
    gain: Tensor
    normalised: Tensor  # (episodes, padded outputs) each that came, over its standard deviation
    anchored: Tensor  # (episodes, 1 or blocks, 1, 1) 0 once a variance has run to its bound


class KalmanFilter:
    def __init__(self, plant: Plant, model: ObserverModel) -> None:
        self._model, self._holds, blocks = model, plant.queues, model.diagonal
        self._sparse = bool(plant.wireless)
        self._A, self._B, self._C = tensor(model.A.T), tensor(model.B.T), tensor(-model.C.T)
        self._per_unit = tensor(1 / model.scaled.output_unit)
        self._point, self._real = tensor(plant.sensors.point), tensor(model.outputs.sum(axis=1))
        self._output_of, self._holder = _source(model.outputs), _source(model.held)
        F = model.A + model.B @ model.held.T  # if every actuator kept its input
        self._Cb, self._V = tensor(blocks(model.C)), tensor(blocks(model.V))
        each = zip(*map(blocks, (F, model.A, model.C, model.noise, model.V)), strict=True)
        self._F = tensor(np.array([_thinned(*block) for block in each]))
        self._is_held = torch.tensor(model.held.any(axis=1))
        self._held_diagonal = tensor(blocks(model.held @ model.held.T))
        self._input_of, self._Bb = _source(model.inputs), tensor(blocks(model.B @ model.inputs.T))
        self._noise, self._settled = tensor(blocks(model.noise)), tensor(blocks(model.settled))
        self._forgotten = tensor(blocks(_FORGOTTEN * model.states @ model.states.T))
        self._by_inputs, self._by_outputs = (tensor(X.T) for X in model.at_rest)
        self._E, self._by_loads = tensor(model.E.T), tensor(model.at_rest_by_loads.T)
        self._as_guessed = tensor(_AS_GUESSED * model.innovation_scale)
        self._inflation = by_precision(*((1 + r * np.eye(model.size)) / 2 for r in _ROUNDING))
        self._cold_start = ColdStart(model)
        self._validator = Validator(plant.settle_steps, self._sparse)
        self._jumps = LoadJumpTest(model, plant.settle_steps, self._sparse)
        # While readings come, the bound must not bind: the filter might then be unstable.
        noise = model.noise_with(_ARRIVAL_VARIANCE[1])
        A, C, V = map(blocks, (model.A, model.C, model.V))
        each = zip(A, C, noise + self._jumps.most_drift, V, strict=True)
        read = np.array([kalman(*block)[0].diagonal() for block in each])[..., None]
        self._most = tensor(np.maximum(_MOST_VARIANCE, 10 * read))

    def blank_memory(self, episodes: int) -> FilterMemory:
        blocks, size = self._model.blocks, self._model.size
        return FilterMemory(
            zeros(episodes, blocks * size),
            zeros(episodes, blocks, size, size),
            zeros(episodes, blocks if self._sparse else 1),
            Validator.blank_memory(episodes, len(self._real)),
            self._jumps.blank_memory(episodes),
        )

    def step(
        self, memory: FilterMemory, measured: Measurement, wanted: Tensor, action: Action
    ) -> tuple[FilterMemory, Correction]:
        """Predict over the last step, and correct by this one's readings.

        Gradients flow through the mean alone.
        """
        reading, came = self._scaled(measured.values).clamp(-_FARTHEST, _FARTHEST), self._real
        if measured.came is not None:
            came = came * measured.came.double().index_select(1, self._output_of)
        elif self._sparse:
            came = came[None]
        first = came * (1 - memory.validation.heard)
        mean, moved = self._forecast(memory, reading, first, self._scaled(wanted), action)
        doubted, doubt = self._cold_start.doubted(mean, moved)
        mean = mean - doubted
        innovation = torch.addmm(reading, mean, self._C)
        with torch.no_grad():
            P, anchored = self._predict(self.covariance(memory), action)
            P = P + doubt
            deviation = _diagonal(self._Cb @ P @ self._Cb.mT + self._V).sqrt().flatten(1)
            normalised = came * innovation / deviation
            unforeseen = first
            if measured.consecutive is not None:
                unforeseen = torch.maximum(first, 1 - measured.consecutive)
            verdict, validation = self._validator.judge(
                memory.validation,
                *(reading, came, normalised, deviation),
                *(magnitude(action.chance * action.change).amax(1, True), unforeseen),
            )
            believed = self._column(verdict.believed)
            P = P + self._column(verdict.jumped).amax(2, True) * self._forgotten
            P, precision, gain = self._correct(P, believed)
        innovation = self._column(verdict.believed * innovation)
        mean = mean + (gain @ innovation).flatten(1)
        with torch.no_grad():
            drift, jumps = self._jumps.drift(
                memory.jumps, innovation, precision, self._column(normalised), believed
            )
            P = P + drift
        # With no readings, a forecast that says nothing any more gives way to a new start.
        read = self._column(came).amax(2).flatten(1) if self._sparse else came.amax(-1, True)
        started = goes_on = torch.maximum(anchored.flatten(1), read)
        if self._sparse:  # the block's other sensors may only be waiting for their turn
            started = torch.maximum(started, memory.started - 1 / LONGEST_REST)
            goes_on = (started > 0).double()
        validation = replace(validation, heard=validation.heard * _spread(goes_on, came))
        P = (P - self._settled) * goes_on.reshape(len(P), -1, 1, 1)
        return FilterMemory(mean, P, started, validation, jumps), Correction(
            verdict.live, believed, innovation.detach(), precision, gain, normalised, anchored
        )

    def covariance(self, memory: FilterMemory) -> Tensor:
        return memory.covariance + self._settled

    def _forecast(
        self, memory: FilterMemory, reading: Tensor, first: Tensor, guess: Tensor, action: Action
    ) -> tuple[Tensor, Tensor]:
        """ξ before the readings, and its part that first readings brought.

        A plant is taken to be at rest where it is first seen. That is where it was asked to be,
        under the inputs in force, unless a sensor's `first` reading says otherwise. So the noise of
        one reading is not taken for a load.
        """
        running, started = (_spread(memory.started, each) > 0 for each in (memory.mean, reading))
        mean = torch.addmm(memory.mean @ self._A, action.mean, self._B)
        if action.loads is not None:
            mean = torch.addmm(mean, action.loads, self._E)
        off = torch.where(started, torch.addmm(reading, mean, self._C), reading - guess)
        move = torch.where(magnitude(off) > self._as_guessed, first * off, 0)
        rest = action.mean @ self._by_inputs
        if action.loads is not None:
            rest = torch.addmm(rest, action.loads, self._by_loads)
        mean = torch.where(running, mean, rest)
        mean = torch.addmm(mean, torch.where(started, move, move + guess), self._by_outputs)
        return mean, move @ self._by_outputs

    def _predict(self, P: Tensor, action: Action) -> tuple[Tensor, Tensor]:
        """The covariance, and `Correction.anchored`."""
        arrival = action.chance * (1 - action.chance) * action.change * action.change
        if action.variance is not None:
            arrival = torch.maximum(arrival, action.variance)
        arrival, F = arrival.clamp(*_ARRIVAL_VARIANCE), self._F
        if self._holds:  # the held inputs change first, and then act
            kept = torch.where(self._is_held, action.slope.index_select(1, self._holder), 1)
            kept, arrival = self._column(kept), self._column(arrival.index_select(1, self._holder))
            P = F @ (P * kept * _row(kept) + arrival * self._held_diagonal) @ F.mT + self._noise
        else:
            arrival = _row(self._column(arrival.index_select(1, self._input_of)))
            P = F @ P @ F.mT + self._noise + (self._Bb * arrival) @ self._Bb.mT
        shrink = (self._most / torch.maximum(_diagonal(P), self._most)).sqrt()
        # Rounding's asymmetry would grow with the plant's unstable modes.
        P = (P + P.transpose(2, 3)) * self._inflation * shrink * _row(shrink)
        least = shrink.amin(2) if self._sparse else shrink.flatten(1).amin(1, True)
        return P, 1 - (least < 1).double().reshape(len(P), -1, 1, 1)

    def _correct(self, P: Tensor, believed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariance after the believed readings, the innovation's precision, and the gain."""
        C, Ct, V = self._Cb, self._Cb.mT, self._V
        seen, both = P @ Ct, believed * _row(believed)
        precision = inverse_of_part(C @ seen + V, both)
        gain = seen @ precision
        # Joseph's form. The second term is zero but for the gain's rounding, which in single
        # precision would be as large as what precise sensors leave of P.
        P = P - gain @ seen.transpose(2, 3)
        return P - (P @ Ct - gain @ V) @ gain.transpose(2, 3), precision, gain

    def _scaled(self, outputs: Tensor) -> Tensor:
        return ((outputs - self._point) * self._per_unit).index_select(1, self._output_of)

    def _column(self, padded: Tensor) -> Tensor:
        return padded.reshape(len(padded), self._model.blocks, -1, 1)


def _thinned(F: Floats, A: Floats, C: Floats, noise: Floats, V: Floats) -> Floats:
    """F without its faintest entries, as far as the settled gain hardly needs them."""
    gain = kalman(A, C, noise, V)[1]
    for faint in _FAINT:
        kept = np.abs(F) > faint * np.abs(F).max(axis=1, keepdims=True)
        with suppress(np.linalg.LinAlgError, ValueError):  # it may hide a mode
            change = kalman(A * kept, C, noise, V)[1] - gain
            if (np.linalg.norm(change, axis=1) <= _GAIN_ERROR * np.linalg.norm(gain, axis=1)).all():
                return np.asarray(F * kept)
    return F


def _row(column: Tensor) -> Tensor:
    return column.reshape(*column.shape[:2], 1, -1)


def _spread(flags: Tensor, padded: Tensor) -> Tensor:
    """One flag for each block, to one for each of its entries. A single one serves as it is."""
    if (blocks := flags.shape[1]) == 1:
        return flags
    return flags.index_select(1, torch.arange(blocks).repeat_interleave(padded.shape[-1] // blocks))


def _diagonal(matrices: Tensor) -> Tensor:
    """As columns."""
    size = matrices.shape[-1]
    return matrices.flatten(2).index_select(2, torch.arange(size) * (size + 1)).unsqueeze(3)


def _source(placing: Floats) -> Tensor:
    """For each padded entry, the one that it stands for. Padding stands for any."""
    return torch.tensor(placing.argmax(axis=1))
