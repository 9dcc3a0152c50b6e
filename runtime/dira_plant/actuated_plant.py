"""All of a loop that lies beyond the channels: the actuators, dynamics, sensors and cost."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.actuators import Actuators, as_plan
from dira_plant.batch import PLAIN, Batch, ByRows
from dira_plant.draws import Noise, Seed, Stream
from dira_plant.dynamics import Dynamics, black_box, forecaster
from dira_plant.plant import Plant
from dira_protocol.arrays import Array, Bools, Floats


class ActuatedPlant:
    """Arrays have a row for each episode. Arguments and results are in the user's units.

    An *error* is a state or an input less its value at `rest`.
    """

    def __init__(
        self, plant: Plant, dynamics: Dynamics, seed: Seed = 0, batch: Batch = PLAIN
    ) -> None:
        self._plant, self._dynamics, self._batch = plant, dynamics, batch
        rows, sensors = len(dynamics.x), plant.sensors
        # Short vectors broadcast slowly, so they are spelled out for every row.
        self._point, self._limited = np.tile(sensors.point, (rows, 1)), plant.limited
        self._trim, *self._limits = (
            batch.array(np.tile(inputs, (rows, 1, 1)))
            for inputs in (plant.trim, plant.input_min, plant.input_max)
        )
        self._slew = None if plant.slew is None else batch.array(plant.slew)
        self._forecast = forecaster(plant, batch)
        # A step's regret, from `error_ahead` before it and `input_error` after it.
        self.regret = batch.by_plant(plant, lambda each: _regret(each, batch))
        self.black_box = box = black_box(dynamics)
        root = 0 * sensors.noise_root if box and box.noisy else sensors.noise_root
        self._noise = Noise(root, rows // batch.copies, Stream.MEASUREMENT.generator(seed))
        self._draw_noise()
        self.actuators = Actuators.at_rest(plant, rows).map(batch.array)
        self.loads = np.zeros((rows, plant.E.shape[1]))
        self.reference = np.tile(sensors.point[list(plant.track)], (rows, 1))
        # The equilibrium's state and input, less the operating point and the trim.
        self.rest: Sequence[Array] = 0.0, 0.0

    def disturb(self, loads: ArrayLike | None = None, reference: ArrayLike | None = None) -> None:
        """Change the loads or the reference. Costs are about the equilibrium that meets both.

        Loads are counted from `load_point`, in `load_size`s.
        """
        plant, batch = self._plant, self._batch
        if loads is not None:
            self.loads = np.broadcast_to(np.array(loads, dtype=float), self.loads.shape)
        if reference is not None:
            self.reference = np.broadcast_to(np.array(reference, dtype=float), self.reference.shape)
        if plant.disturbed:
            moves = self.reference - plant.sensors.point[list(plant.track)]
            both = batch.by_plant(plant, _equilibrium)(self.loads, moves)
            self.rest = [batch.array(part) for part in np.hsplit(both, [len(plant.A)])]

    @property
    def state(self) -> Floats:
        return self._dynamics.x + self._plant.operating_point

    @property
    def exact_outputs(self) -> Floats:
        return self._dynamics.y + self._point

    @property
    def outputs(self) -> Array:
        """What the sensors read in this step."""
        return self._dynamics.y + self._reading_at_rest

    @property
    def measured_loads(self) -> Floats:
        """What the loads' sensors read in this step."""
        return self._plant.loads_in_units(self.loads)[:, list(self._plant.measured_loads)]

    @property
    def applied(self) -> Floats:
        """The actuators' inputs in the last step."""
        applied: Floats = self.actuators.applied + self._plant.trim
        return applied.clip(self._plant.input_min, self._plant.input_max)

    @property
    def input_error(self) -> Array:
        """That of `applied`."""
        return self.actuators.applied - self.rest[1]

    @property
    def error_ahead(self) -> Array:
        """The state's expected error when an input applied now will act."""
        error = self._dynamics.x - self.rest[0]
        under_way = [u - self.rest[1] for u in self.actuators.under_way]
        return self._forecast(error, *under_way) if under_way else error

    def step(
        self, control: Floats, reached: Bools, setpoint: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The stage cost and the regret of a step in which packets `reached` these actuators.

        `control` is (episodes, m), or a plan (episodes, plan_steps, m). What did not arrive of it
        may be NaN.
        """
        plant, (x_rest, u_rest) = self._plant, self.rest
        x, ahead = self._dynamics.x - x_rest, self.error_ahead
        if setpoint is not None:
            x, ahead = (error - (setpoint - plant.operating_point) for error in (x, ahead))
        self.advance(np.where(reached[:, None, plant.owner], as_plan(control), 0.0), reached)
        u = self.actuators.acting - u_rest
        cost = (x @ plant.W * x).sum(axis=1) + (u @ plant.R * u).sum(axis=1)
        if self.black_box:
            return cost, cost / self.black_box.least_cost - 1
        return cost, self.regret(ahead, self.input_error)

    def advance(self, control: Array, reached: Bools) -> None:
        """The same step, without the work of pricing it. All of `control` must be finite."""
        plan, arrived = as_plan(control), reached.take(self._plant.owner, axis=1)
        if self._limited:
            plan = plan.clip(*self._limits)
        arrived = self._batch.array(arrived)
        self.actuators = self.actuators.step(plan - self._trim, arrived, self._slew)
        u = self.actuators.applied if self.black_box else self.actuators.acting
        self._dynamics.advance(u, self.loads)
        self._draw_noise()

    def restart(self, state: Floats, episodes: Bools) -> None:
        """Put some episodes at a state, with no input held or under way."""
        self._dynamics.place(episodes, state - self._plant.operating_point)
        self.actuators = self.actuators.map(lambda rows: np.where(episodes, 0.0, rows.T).T)

    def _draw_noise(self) -> None:
        noise = self._batch.copied(self._noise.draw())
        self._reading_at_rest = self._batch.array(self._point + noise)


def _equilibrium(plant: Plant) -> ByRows:
    return lambda loads, moves: np.hstack(plant.equilibrium.at(loads @ plant.E.T, moves))


def _regret(plant: Plant, batch: Batch) -> ByRows:
    best = plant.perfect_network
    return replace(best, H=batch.array(best.H), gain=batch.array(best.gain)).regret
