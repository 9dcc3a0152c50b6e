"""Whether the plant answers its commands. Behind a gateway, nothing else shows a dead actuator.

A Kalman filter is linear, so the innovations that it would have with no inputs are `G θ` plus
noise, where each column of G is what one actuator's inputs alone would leave in them. θ is 1 for
an actuator that works as modelled, and 0 for a dead one. It is fitted to each block of steps.

A loop that cancels a load also moves its inputs to no visible effect. So each block's straight
line is left out, and only a gain that is 0 in block after block counts: a load's comes and goes.
Once the plant is lost there is an alarm anyway, and less evidence will do to name its cause.
"""

from contextlib import suppress

import numpy as np

from dira_protocol.arrays import Floats
from dira_runtime.controller import Decision
from dira_runtime.server.delivery import Delivery
from dira_runtime.server.monitoring.signal_checks import BLOCK_STEPS
from dira_runtime.server.plant_model import PlantModel

# Chosen so that gains from 0.6 to 1.5, under stepping, wandering and swinging loads, are never
# taken for 0.
_NONE, _SOME = 0.15, 0.25  # the gain of a dead actuator in a wrong model, and the least that works
_VAGUE = 0.25  # a standard deviation above which a fit says nothing
_BLOCKS = 5  # with no effect, to raise the alarm; half as many with some effect clear it
_LEAK = 0.1  # in each block, so that rare flukes never add up
# Inputs that follow the noise raise a fitted gain by 0 to 2 deviations, as in Dickey and Fuller.
_BIAS = 1.2
_GROWTH = 3.0  # in a block, of a plant that falls
_LARGEST = 1e100
_PRODUCTS_A_SECOND = 5e8  # about a tenth of a core

_LINE = np.linalg.qr(np.vander(np.arange(BLOCK_STEPS), 2))[0]
_LESS_LINE = np.eye(BLOCK_STEPS) - _LINE @ _LINE.T


def can_test(plant: PlantModel) -> bool:
    return plant.A.size * len(plant.layout.trim) < _PRODUCTS_A_SECOND * plant.layout.period


class ResponseTest:
    def __init__(self, plant: PlantModel, delivery: Delivery) -> None:
        layout, (p, n), N = plant.layout, plant.C.shape, len(plant.layout.actuators)
        self.dead = np.zeros(N, bool)
        self.outage = False  # whether the plant seems to answer hardly any actuator
        self._plant, self._layout, self._delivery = plant, layout, delivery
        self._doubt: Floats = np.zeros(N)  # the blocks with no effect, since one that had some
        self._suspicion: Floats = np.zeros(N)  # the same, by a test that a moving load can fool
        self._earlier: Floats | None = None  # the first of a pair of blocks
        self._owner = np.arange(N).repeat(layout.inputs_per_actuator)
        self._columns, self._trim = np.eye(N, N + 1)[self._owner], np.array(layout.trim)
        self._point = np.array(layout.measured_point)
        # The expected inputs less the trim: those on their way to the plant, and then those queued.
        self._queue = np.zeros((layout.delay + layout.packet_life, len(layout.trim)))
        # A column for each actuator, and the last for the readings.
        self._filters, self._errors = np.zeros((n, N + 1)), np.zeros((BLOCK_STEPS, p, N + 1))
        self._came, self._last = np.ones((BLOCK_STEPS, p), bool), self._point
        self._tick, self._row, self._size, self._lost = 0, 0, np.inf, False
        self._begin_block(None)

    def see(self, tick: int, y: Floats, sent: Decision, quality: Floats | None, lost: bool) -> None:
        """`tick` counts the plant's steps. `lost` says that it is far from its target."""
        skipped, self._tick = min(tick - self._tick - 1, BLOCK_STEPS) if self._tick else 0, tick
        self._lost = lost
        for _ in range(skipped):
            self._step(self._last, quality)
        missed = [1.0] * len(self.dead)
        for chances, i in zip(self._chances, sent.schedule.tolist(), strict=True):
            missed[i] *= 1 - chances[i] * (i >= 0)
        plan, queue = sent.plan - self._trim, self._queue[self._layout.delay :]
        queue[:] = plan + np.take(missed, self._owner)[None] * (queue - plan)
        self._step(y, quality)

    def _step(self, y: Floats, quality: Floats | None) -> None:
        plant, queue = self._plant, self._queue
        # A reading that repeats itself may be stuck, and then seems to answer nothing.
        self._came[self._row] = came = np.abs(y - self._last) > 0
        error = plant.C @ self._filters
        error[:, -1] -= (y - self._point) / plant.output_scale
        error[~(came & self._read)] = 0
        push = plant.B @ (queue[0, :, None] * self._columns)
        self._filters = plant.A @ self._filters - self._gain @ error + push
        queue[:-1], queue[-1] = queue[1:], 0
        self._errors[self._row], self._last = error, np.where(np.isnan(y), self._last, y)
        self._row = (self._row + 1) % BLOCK_STEPS
        if not self._row:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # it has run away
                self._judge(self._whiten @ self._errors)
                self._begin_block(quality)

    def _begin_block(self, quality: Floats | None) -> None:
        self._chances, read = self._delivery.chances(quality), np.asarray(self._came.any(axis=0))
        self._read, (self._gain, self._whiten) = read, self._plant.kalman_filter(read)
        if not np.abs(self._filters).max() < _LARGEST:
            self._filters = np.zeros_like(self._filters)

    def _judge(self, innovations: Floats) -> None:
        before, standing = self._doubt, self.dead
        gains, deviations = _gains(np.tensordot(_LESS_LINE, innovations, 1))
        answered = gains > _SOME + 2 * deviations
        doubt = np.where(standing, before - 2 * answered, _added(before, gains, deviations))
        if self._earlier is None:
            self._earlier = innovations
        else:  # a slow plant shows more in two blocks, with their line left in
            both, self._earlier = np.vstack([self._earlier, innovations]), None
            self._suspicion = _added(self._suspicion, *_gains(both - both.mean(axis=0)))
        self._suspicion[answered & standing] = 0
        last, self._size = self._size, float(np.linalg.norm(self._filters[:, -1]))
        if self._lost:
            falling = self._size > _GROWTH * last  # too fast for the blocks to add up
            blamed = (self._suspicion > 1) | (falling & (np.maximum(doubt, before) > 0))
            doubt[blamed & ~answered] = _BLOCKS
        self._doubt, self.dead = doubt.clip(0), np.where(standing, doubt > 0, doubt == _BLOCKS)
        doubted = np.count_nonzero(doubt > 0)
        most = doubted >= min(2, len(doubt)) and doubted > np.count_nonzero(answered)
        self.outage = bool(self.dead.any() and (most or self.outage))


def _added(doubt: Floats, gains: Floats, deviations: Floats) -> Floats:
    """Page's cumulative sum. A gain that is clearly not 0 wipes it out."""
    evidence = ((_SOME - gains) / _NONE).clip(-2, 1) * (deviations < _VAGUE)
    total = doubt + np.where(np.abs(evidence) > 0, evidence, -_LEAK)
    refuted = (gains > _NONE + 2 * deviations) | (gains < -_NONE - (2 + _BIAS) * deviations)
    return np.where(refuted, 0, total.clip(0, _BLOCKS))


def _gains(innovations: Floats) -> tuple[Floats, Floats]:
    """θ by least squares, and its standard deviation. The innovations' noise is 1."""
    steps, rows = len(innovations), innovations.reshape(-1, innovations.shape[2])
    G, y = rows[:, :-1], -rows[:, -1]
    information = G.T @ G
    # Where the inputs did not move, this leaves the gain at 1 and as good as unknown.
    covariance = np.linalg.inv(information + np.diag(1 + 1e-9 * information.diagonal()))
    weights, variance = G @ covariance, covariance.diagonal()
    gains = 1 + (y - G.sum(axis=1)) @ weights
    # A reading that fits no gain at all is so much noisier than the model says.
    excess = (np.square(y - G @ gains).reshape(steps, -1).mean(axis=0) - 1).clip(0)
    deviations = np.sqrt(variance + np.tile(excess, steps) @ np.square(weights))
    return gains - _BIAS * np.sqrt(variance), deviations
