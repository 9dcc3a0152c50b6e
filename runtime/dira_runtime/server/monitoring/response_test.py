"""Whether the plant answers its commands. Behind a gateway, nothing else shows a dead actuator.

A Kalman filter is linear, so the innovations that it would have with no inputs are `G θ` plus
noise, where each column of G is what one actuator's inputs alone would leave in them. θ is 1 for
an actuator that works as modelled, and 0 for a dead one. It is fitted to each block of steps.

A loop that cancels a load also moves its inputs to no visible effect. So each block's straight
line is left out, and only a gain that is 0 in block after block counts: a load's comes and goes.
Once the plant is lost there is an alarm anyway, and less evidence will do to name its cause.
A block whose few packets may well all have been lost counts for little.

With wireless sensors, the filter's gain changes from step to step, and a load leaves no straight
line. So the filter is also run on steady and on steadily growing loads, and those are left out.

A measured load gets a column of G too. Its gain is fitted and then ignored, so its sensor's scale
and the model's E need not be right.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from dira_protocol.arrays import Bools, Floats
from dira_runtime.controller import Decision
from dira_runtime.delivery import Delivery
from dira_runtime.expected_inputs import ExpectedInputs, miss_chances
from dira_runtime.server.models.plant_model import PlantModel
from dira_runtime.server.monitoring.signal_checks import BLOCK_STEPS

# Chosen so that gains from 0.6 to 1.5, under stepping, wandering and swinging loads, are never
# taken for 0.
_NONE, _SOME = 0.15, 0.25  # the gain of a dead actuator in a wrong model, and the least that works
_VAGUE = 0.25  # a standard deviation above which a fit says nothing
_BLOCKS = 5  # with no effect, to raise the alarm; half as many with some effect clear it
_LEAK = 0.1  # in each block, so that rare flukes never add up
# Inputs that follow the noise raise a fitted gain by 0 to 2 deviations, as in Dickey and Fuller.
_BIAS = 1.2
_ALL_LOST = 1e-6  # the chance that a live actuator has lost every packet of those blocks
_GROWTH = 3.0  # in a block, of a plant that falls
_LARGEST = 1e100
_PRODUCTS_A_SECOND = 1e9  # of a small core

_LINE = np.linalg.qr(np.vander(np.arange(BLOCK_STEPS), 2))[0]
_LESS_LINE = np.eye(BLOCK_STEPS) - _LINE @ _LINE.T

_Seen = tuple[Floats, Decision, Floats]  # a step's readings, what was sent, and the measured loads


def can_test(plant: PlantModel) -> bool:
    """Whether a block's filters take less than a period."""
    products = BLOCK_STEPS * plant.A.size * (len(plant.layout.trim) + len(plant.C))
    if plant.layout.wireless:  # the covariance moves too
        products += 4 * BLOCK_STEPS * plant.A.size * len(plant.A)
    return products < _PRODUCTS_A_SECOND * plant.layout.period


class ResponseTest:
    def __init__(self, plant: PlantModel, delivery: Delivery) -> None:
        layout, (p, n), N = plant.layout, plant.C.shape, len(plant.layout.actuators)
        self.dead = np.zeros(N, bool)
        self.outage = False  # whether the plant seems to answer hardly any actuator
        self._plant, self._layout, self._delivery = plant, layout, delivery
        self._zeros: Floats = np.zeros(N)  # the blocks with no effect, since one that had some
        self._suspicion: Floats = np.zeros(N)  # the same, by a test that a moving load can fool
        self._earlier: Floats | None = None  # the first of a pair of blocks
        self._columns = np.eye(N).repeat(layout.inputs_per_actuator, axis=0)
        self._measured: Floats = np.array(layout.load_point)  # the loads in force
        self._loads = np.hstack([plant.B, plant.E]) if layout.wireless else np.empty((n, 0))
        # For each steady load, growing one, actuator and measured load, and last for the readings.
        self._filters: Floats = np.zeros((n, 2 * self._loads.shape[1] + N + len(layout.loads) + 1))
        self._inputs = ExpectedInputs(layout, layout.delay)
        self._weights: Floats = np.ones(N)  # of each actuator's evidence in this block
        self._covariance: Floats | None = None  # of the filters, with wireless sensors
        self._last_readings: Floats = np.full(p, np.nan)
        idle = np.full(len(layout.channels), -1), np.tile(layout.trim, (layout.plan_steps, 1))
        self._unseen = np.full(p, np.nan), Decision.from_plan(*idle)
        self._block: list[_Seen] = []
        self._stages: Iterator[None] = iter(())
        self._tick, self._size, self._lost = 0, np.inf, False

    def start_from(self, inputs: Floats) -> None:
        """Slow actuators are at these inputs now, whatever came before."""
        if self._inputs.slew is not None:
            self._inputs.hold(inputs - self._layout.trim)
            self._block, self._stages, self._tick = [], iter(()), 0

    def see(
        self,
        tick: int,
        y: Floats,
        sent: Decision,
        quality: Floats | None,
        lost: bool,
        loads: Floats | None = None,
    ) -> None:
        """`tick` counts the plant's steps. `lost` says that it is far from its target."""
        if self._tick and tick > self._tick + 1:
            self._block += [(*self._unseen, self._measured)] * min(
                tick - self._tick - 1, BLOCK_STEPS
            )
        self._tick, self._lost = tick, lost
        # A test can outlast its model, and the next may measure other loads.
        if loads is not None and loads.shape == self._measured.shape:
            self._measured = loads
        self._block.append((y, sent, self._measured))
        next(self._stages, None)
        while len(self._block) >= BLOCK_STEPS:
            for _ in self._stages:  # what a gap in the steps has left undone
                pass
            self._stages = self._test(self._block[:BLOCK_STEPS], quality)
            del self._block[:BLOCK_STEPS]

    def _test(self, block: list[_Seen], quality: Floats | None) -> Iterator[None]:
        """In stages, one after each step, so that none holds the next step up."""
        readings, sent, loads = zip(*block, strict=True)
        inputs = self._expected_inputs(sent, quality)
        yield
        with suppress(np.linalg.LinAlgError):  # it has run away, or no sensor shows a mode
            innovations, came = self._innovations(np.array(readings), inputs, np.array(loads))
            yield
            self._judge(innovations, came)

    def _expected_inputs(self, sent: Sequence[Decision], quality: Floats | None) -> Floats:
        """(steps, m) that acted if every actuator works, given that packets are lost."""
        missed = miss_chances(sent, self._delivery.chances(quality))
        nats = -np.log(missed.prod(axis=0).clip(_ALL_LOST))
        self._weights = (_BLOCKS * nats / -np.log(_ALL_LOST)).clip(max=1)
        return self._inputs.ramped(*self._inputs.queued(sent, missed))

    @np.errstate(all="ignore")
    def _innovations(self, y: Floats, inputs: Floats, loads: Floats) -> tuple[Floats, Bools]:
        """(steps, p, ·) those of `_filters`, with the readings' own negated; which came."""
        plant, came = self._plant, np.isfinite(y)
        # A reading that repeats itself may be stuck, and then seems to answer nothing.
        if self._layout.wireless:
            for reading, row in zip(y, came, strict=True):
                row &= reading != self._last_readings
                self._last_readings = np.where(row, reading, self._last_readings)
            gain, whiten, self._covariance = plant.kalman_steps(came, self._covariance)
        else:
            came[1:] &= y[1:] != y[:-1]
            came &= (read := np.asarray(came[1:].any(axis=0)))
            gain, whiten = plant.kalman_filter(read)
        y = np.where(came, (y - self._layout.measured_point) / plant.output_scale, 0)
        C, pushes = plant.C * came[:, :, None], plant.B @ (inputs[:, :, None] * self._columns)
        measured = plant.by_measured * (loads - self._layout.load_point)[:, None]
        pushes = np.concatenate([pushes, measured, gain @ y[:, :, None]], axis=2)
        if d := self._loads.shape[1]:
            steady = np.tile(self._loads, (BLOCK_STEPS, 1, 1))
            growing = steady * np.arange(BLOCK_STEPS)[:, None, None] / BLOCK_STEPS
            pushes = np.concatenate([steady, growing, pushes], axis=2)
            self._filters[:, d : 2 * d] -= self._filters[:, :d]  # they pass 0 as this block begins
        filters = [self._filters]
        for transition, push in zip(plant.A - gain @ C, pushes, strict=True):
            filters.append(transition @ filters[-1] + push)
        last = filters.pop()
        self._filters = last if np.abs(last).max() < _LARGEST else np.zeros_like(last)
        errors = C @ np.array(filters)
        errors[:, :, -1] -= y
        return np.asarray(whiten @ errors), came

    @np.errstate(all="ignore")
    def _judge(self, innovations: Floats, came: Bools) -> None:
        before, standing, weights, N = self._zeros, self.dead, self._weights, len(self.dead)
        loads, innovations = np.split(innovations, [2 * self._loads.shape[1]], axis=2)
        if loads.size:
            gains, deviations = _gains(N, *_less_loads(innovations, loads, came))
        else:
            gains, deviations = _gains(N, np.tensordot(_LESS_LINE, innovations, 1))
        answered = gains > _SOME + 2 * deviations
        zeros = np.where(
            standing, before - 2 * answered, _added(before, weights, gains, deviations)
        )
        if self._earlier is None:
            self._earlier = None if loads.size else innovations
        else:  # a slow plant shows more in two blocks, with their line left in
            both, self._earlier = np.vstack([self._earlier, innovations]), None
            self._suspicion = _added(self._suspicion, weights, *_gains(N, both - both.mean(axis=0)))
        self._suspicion[answered & standing] = 0
        last, self._size = self._size, float(np.linalg.norm(self._filters[:, -1]))
        if self._lost:
            falling = self._size > _GROWTH * last  # too fast for the blocks to add up
            blamed = (self._suspicion > 1) | (falling & (np.maximum(zeros, before) > 0))
            zeros[blamed & ~answered] = _BLOCKS
        self._zeros, self.dead = zeros.clip(0), np.where(standing, zeros > 0, zeros == _BLOCKS)
        suspects = np.count_nonzero(zeros > 0)
        most = suspects >= min(2, len(zeros)) and suspects > np.count_nonzero(answered)
        self.outage = bool(self.dead.any() and (most or self.outage))


def _less_loads(innovations: Floats, loads: Floats, came: Bools) -> tuple[Floats, Floats]:
    """Less their best fit by the `loads`' own; and each signal's degrees of freedom after that."""
    basis, sizes, _ = np.linalg.svd(loads.reshape(came.size, -1), full_matrices=False)
    basis, rows = basis[:, sizes > 1e-9 * sizes[0]], innovations.reshape(came.size, -1)
    freedom = (came - np.square(basis).sum(axis=1).reshape(came.shape)).sum(axis=0)
    return (rows - basis @ (basis.T @ rows)).reshape(innovations.shape), freedom.clip(1)


def _added(zeros: Floats, weights: Floats, gains: Floats, deviations: Floats) -> Floats:
    """Page's cumulative sum. A gain that is clearly not 0 wipes it out."""
    evidence = ((_SOME - gains) / _NONE).clip(-2, weights) * (deviations < _VAGUE)
    total = zeros + np.where(np.abs(evidence) > 0, evidence, -_LEAK)
    refuted = (gains > _NONE + 2 * deviations) | (gains < -_NONE - (2 + _BIAS) * deviations)
    return np.where(refuted, 0, total.clip(0, _BLOCKS))


def _gains(
    actuators: int, innovations: Floats, freedom: Floats | None = None
) -> tuple[Floats, Floats]:
    """Their θ by least squares, and its standard deviation. The innovations' noise is 1."""
    steps, rows = len(innovations), innovations.reshape(-1, innovations.shape[2])
    G, y = rows[:, :-1], -rows[:, -1]
    information = G.T @ G
    # Where the inputs did not move, this leaves the gain at 1 and as good as unknown.
    covariance = np.linalg.inv(information + np.diag(1 + 1e-9 * information.diagonal()))
    weights, variance = G @ covariance, covariance.diagonal()
    gains = 1 + (y - G.sum(axis=1)) @ weights
    # A reading that fits no gain at all is so much noisier than the model says.
    readings = steps if freedom is None else freedom
    excess = (np.square(y - G @ gains).reshape(steps, -1).sum(axis=0) / readings - 1).clip(0)
    deviations = np.sqrt(variance + np.tile(excess, steps) @ np.square(weights))
    return (gains - _BIAS * np.sqrt(variance))[:actuators], deviations[:actuators]
