"""What the QP bounds: outputs, inputs and their rates, at a few times along the horizon.

A *row* is one signal at one *knot*. For a rate it is the mean since the knot before. The first
knots are a step apart and the later ones ever further, so some dozen span any horizon. Rows go by
signal, and then by knot.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.layout import MAX_PLAN_STEPS
from dira_trainer.step.mpc.legs import Legs

MAX_SIGNALS = 256  # the step's work grows with their square, where they act on each other
_TIME_CONSTANTS = 3  # in a horizon: by then the slowest mode is down to a twentieth
_SHORTEST, _LONGEST = MAX_PLAN_STEPS, 2048  # steps
# Each knot lies so much further on than the last. A forecast that peaks between two is seen from
# nearer by, while there is still time to act.
_GROWTH = 1.42


class Rows:
    def __init__(self, plant: Plant, missed: Floats, turn: float) -> None:
        """`missed` (m,) is the chance that a step brings an input no packet, and `turn` the steps
        from one that is sent to it to the next."""
        m = len(plant.trim)
        slew = np.full(m, np.inf) if plant.slew is None else plant.slew
        # A held input goes on ramping until the next packet is due, so that may be further off.
        turn = turn if plant.hold_steps else 1
        self.stride = slew * turn
        if plant.plan_steps == 1:  # each lost packet then stalls the ramp, so brake early
            slew = slew * (1 - np.sqrt((1 - turn * (1 - missed)).clip(0, 0.5)))
        kinds = plant.kept_room, plant.input_room, np.array([-slew, slew]) * (1 - _reserve(plant))
        bounded = [np.flatnonzero(np.isfinite(limits).any(axis=0)) for limits in kinds]
        if len(bounded[0]) and plant.plan_steps > 1:  # `TrustRegion` bounds every input
            bounded[1] = np.arange(m)
        self.outputs, self.inputs, self.rates = bounded
        if (signals := sum(map(len, bounded))) > MAX_SIGNALS:
            raise InputError(
                f"{signals} outputs, inputs and rates are bounded, over the limit of {MAX_SIGNALS} "
                "with keep_min, keep_max or input_rate; open those that never bind, with inf"
            )
        self.legs = Legs(plant)
        self.knots = _knots(_horizon(plant, self.legs.steps))
        self.soft = len(self.outputs) * len(self.knots)  # the outputs' rows come first
        limits = np.hstack([kind[:, which] for kind, which in zip(kinds, bounded, strict=True)])
        self.limits = np.repeat(limits[..., None], len(self.knots), axis=2)
        self.limits[:, len(limits.T) - len(self.rates) :, 0] = np.outer(
            [-1, 1], self.stride[self.rates]
        )
        self.limits = self.limits.reshape(2, -1)  # less the operating point and the trim
        # (rows, n + m) their values at a rest
        at_rest = scipy.linalg.block_diag(plant.sensors.C[self.outputs], np.eye(m)[self.inputs])
        self.at_rest = np.repeat(
            np.pad(at_rest, ((0, len(self.rates)), (0, 0))), len(self.knots), 0
        )

    def __len__(self) -> int:
        return len(self.at_rest)

    @cached_property
    def basis(self) -> Floats:
        """(knots, steps) from values at the knots to the straight lines between them."""
        return _interpolation(self.knots, np.arange(self.knots[-1] + 1))

    @property
    def widths(self) -> Floats:
        """(knots,) the steps that each stands for."""
        return np.asarray(self.basis.sum(axis=1))

    @cached_property
    def windows(self) -> Floats:
        """(steps, signals, knots) the weight of each step's signal in each row."""
        knots, steps = self.knots, np.arange(self.knots[-1] + 1)[:, None, None]
        gaps = np.diff(knots, prepend=-1)
        is_rate = np.arange(len(self) // len(knots))[::-1, None] < len(self.rates)
        return np.where(is_rate, ((knots - gaps < steps) & (steps <= knots)) / gaps, steps == knots)

    @property
    def shift(self) -> Floats:
        """(rows, rows) from the multipliers to those that stand for them one step later."""
        later = _interpolation(self.knots, self.knots + 1) * self.widths / self.widths[:, None]
        return np.asarray(np.kron(np.eye(len(self) // len(later)), later), float)

    def inputs_by_rows(self, steps: int, m: int) -> Floats:
        """(steps m, rows) from a change in the hard rows to the inputs' change that makes it."""
        signals = len(self) // len(self.knots)
        by_rows = np.zeros((steps, m, signals, len(self.knots)))
        for row, i in enumerate(self.inputs, len(self.outputs)):
            by_rows[:, i, row] = self.basis.T[:steps] * (i not in self.rates)
        for row, i in enumerate(self.rates, signals - len(self.rates)):
            by_rows[:, i, row] = (self.windows[:steps, row] > 0).cumsum(axis=0)
        return by_rows.reshape(steps * m, -1)


def _interpolation(knots: Ints, steps: Ints) -> Floats:
    return np.array([np.interp(steps, knots, one) for one in np.eye(len(knots))])


def _reserve(plant: Plant) -> Floats | float:
    """The share of each rate that later steps leave to the feedback.

    An unstable plant that is off its model is lost if all of it is spent. So the share is that by
    which a variant's input differs.
    """
    if not (plant.variants and plant.unstable):
        return 0.0
    scale = plant.perfect_network.state_scale[:, None]
    own, *others = (
        np.linalg.norm(B / scale, axis=0)
        for B in (plant.B, *(v.B - plant.B for v in plant.variants))
    )
    return np.asarray(np.max(others, axis=0) / own.clip(1e-300)).clip(max=0.5)


def _horizon(plant: Plant, leg: float) -> int:
    """Long enough for the loop to settle or to make a leg, after the slowest input's ramp."""
    poles = np.linalg.eigvals(plant.A - plant.B @ plant.perfect_network.gain)
    steps = max(_TIME_CONSTANTS / (1 - np.abs(poles).max()), leg)
    if plant.slew is not None:
        slow = np.isfinite(plant.slew)
        ramps = (plant.input_max - plant.input_min)[slow] / 2 / plant.slew[slow]
        steps += np.where(np.isfinite(ramps), ramps, plant.settle_steps).max()
    return int(np.clip(steps, _SHORTEST, _LONGEST))


def _knots(steps: int) -> Ints:
    far = steps / _GROWTH ** np.arange(np.log(steps / 3.5) / np.log(_GROWTH))
    return np.unique([0, 1, 2, 3, *far.round().astype(int)])
