"""What the outputs and inputs did over the scored steps, in the user's units."""

from dataclasses import dataclass

import numpy as np

from dira_plant import Plant
from dira_plant.disturbances import output_range, output_scale
from dira_plant.limit_use import LimitTally, LimitUse
from dira_protocol.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Outputs:
    """(p,) each. An error is the true output, with no sensor noise, less its target."""

    rms: Floats  # of the error
    peak: Floats  # the largest error either way
    offset: Floats  # the part of the RMS that is steady
    lowest: Floats
    highest: Floats


@dataclass(frozen=True, eq=False)
class Inputs:
    """(m,) each, as the actuators applied them."""

    rms: Floats  # about the trim
    lowest: Floats
    highest: Floats
    saturated: Floats  # the share of steps at a limit


@dataclass(frozen=True, eq=False)
class Signals:
    outputs: Outputs
    inputs: Inputs
    offset: float  # the largest of a tracked output, in its deviations with a perfect network
    limits: LimitUse | None  # if the plant has kept bounds or input rates


class SignalTally:
    """Sums up a run of so many steps, whose outputs should rest at `target` (episodes, p)."""

    def __init__(self, plant: Plant, target: Floats, steps: int) -> None:
        self._plant, self._target, self._steps = plant, target, steps
        self._halves, self._taken = np.zeros((2, *target.shape)), 0
        self._errors, self._inputs = _Spread(), _Spread()
        self._saturated = np.zeros(len(plant.trim))
        self._limits = LimitTally(plant) if plant.constrained else None

    def add(self, outputs: Floats, inputs: Floats) -> None:
        error = outputs - self._target
        self._halves[2 * self._taken // self._steps] += error
        self._errors.add(error)
        self._inputs.add(inputs - self._plant.trim)
        self._saturated += at_limit(self._plant, inputs).mean(axis=0)
        self._taken += 1
        if self._limits:
            self._limits.add(outputs, inputs)

    def signals(self) -> Signals:
        plant, errors, inputs, steps = self._plant, self._errors, self._inputs, self._steps
        # The two halves' mean errors share what is steady and little else. So their product
        # estimates its square, without the noise that would inflate a plain mean's.
        steady = self._halves.prod(axis=0).mean(axis=0) / max(steps // 2 * ((steps + 1) // 2), 1)
        offset = np.sqrt(steady.clip(0))
        return Signals(
            Outputs(
                rms=np.sqrt(errors.squares.mean(axis=0) / steps),
                peak=np.maximum(errors.highest, -errors.lowest).max(axis=0),
                offset=offset,
                lowest=(self._target + errors.lowest).min(axis=0),
                highest=(self._target + errors.highest).max(axis=0),
            ),
            Inputs(
                rms=np.sqrt(inputs.squares.mean(axis=0) / steps),
                lowest=plant.trim + inputs.lowest.min(axis=0),
                highest=plant.trim + inputs.highest.max(axis=0),
                saturated=self._saturated / steps,
            ),
            float((offset / output_scale(plant))[list(plant.track)].max(initial=0)),
            self._limits.result() if self._limits else None,
        )


class _Spread:
    def __init__(self) -> None:
        self.squares, self.lowest, self.highest = (np.array(v) for v in (0.0, np.inf, -np.inf))

    def add(self, values: Floats) -> None:
        self.squares = self.squares + values**2
        self.lowest = np.minimum(self.lowest, values)
        self.highest = np.maximum(self.highest, values)


def at_limit(plant: Plant, inputs: Floats) -> Bools:
    rounding = 1e-9 * plant.perfect_network.input_scale
    return np.asarray(np.minimum(inputs - plant.input_min, plant.input_max - inputs) <= rounding)


def watched_outputs(plant: Plant) -> Bools:
    """(p,) those that are tracked or have an alarm limit or a kept bound."""
    watched = np.isfinite(output_range(plant)).any(axis=0)
    return np.asarray(watched | np.isin(np.arange(len(plant.sensors.names)), plant.track))
