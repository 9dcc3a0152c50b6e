"""All of a loop that lies beyond the channels: the actuators, dynamics, sensors and cost."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.actuators import Actuators, as_plan
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import Dynamics, forecast
from dira_plant.plant import Plant
from dira_protocol.arrays import Array, Bools, Floats


class ActuatedPlant:
    """Arrays have a row for each episode. Arguments and results are in the user's units."""

    def __init__(self, plant: Plant, dynamics: Dynamics, seed: Seed = 0) -> None:
        self._plant, self._dynamics = plant, dynamics
        self.actuators = Actuators.at_rest(plant, episodes := len(dynamics.x))
        self._rng = Stream.MEASUREMENT.generator(seed)
        self._reading_error = self._draw_error()
        self.loads = np.zeros((episodes, plant.E.shape[1]))
        self.reference = np.tile(plant.sensors.point[list(plant.track)], (episodes, 1))
        self._rest: Sequence[Array] = 0.0, 0.0  # the equilibrium's state and input

    def disturb(self, loads: ArrayLike | None = None, reference: ArrayLike | None = None) -> None:
        """Change the loads or the reference. Costs are about the equilibrium that meets both."""
        plant = self._plant
        if loads is not None:
            self.loads = np.broadcast_to(np.array(loads, dtype=float), self.loads.shape)
        if reference is not None:
            self.reference = np.broadcast_to(np.array(reference, dtype=float), self.reference.shape)
        if plant.disturbed:
            move = self.reference - plant.sensors.point[list(plant.track)]
            self._rest = plant.equilibrium.at(self.loads @ plant.E.T, move)

    @property
    def rest(self) -> Sequence[Array]:
        """The equilibrium's state and input, less the operating point and the trim."""
        return self._rest

    @property
    def state(self) -> Floats:
        return self._dynamics.x + self._plant.operating_point

    @property
    def exact_outputs(self) -> Floats:
        return self._dynamics.y + self._plant.sensors.point

    @property
    def outputs(self) -> Floats:
        """What the sensors read in this step."""
        return np.asarray(self.exact_outputs + self._reading_error)

    @property
    def applied(self) -> Floats:
        """The actuators' inputs in the last step."""
        applied: Floats = self.actuators.applied + self._plant.trim
        return applied.clip(self._plant.input_min, self._plant.input_max)

    @property
    def forecast(self) -> Floats:
        """The expected state, less the operating point, when an input applied now will act."""
        plant, (x_rest, u_rest) = self._plant, self._rest
        under_way = (u - u_rest for u in self.actuators.under_way)
        return np.asarray(forecast(plant.A, plant.B, self._dynamics.x - x_rest, under_way) + x_rest)

    def step(
        self, control: Floats, reached: Bools, setpoint: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The stage cost and the regret of a step in which packets `reached` these actuators.

        `control` is (episodes, m), or a plan (episodes, plan_steps, m).
        """
        plant, (x_rest, u_rest) = self._plant, self._rest
        if setpoint is not None:
            x_rest = x_rest + (setpoint - plant.operating_point)
        x, ahead = self._dynamics.x - x_rest, self.forecast - x_rest
        self.advance(control, reached)
        u = self.actuators.acting - u_rest
        cost = (x @ plant.W * x).sum(axis=1) + (u @ plant.R * u).sum(axis=1)
        return cost, plant.perfect_network.regret(ahead, self.actuators.applied - u_rest)

    def advance(self, control: Floats, reached: Bools) -> None:
        """The same step, without the work of pricing it."""
        plant, arrived = self._plant, reached[:, self._plant.owner]
        plan = as_plan(control).clip(plant.input_min, plant.input_max) - plant.trim
        self.actuators = self.actuators.step(np.where(arrived[:, None], plan, 0.0), arrived)
        self._dynamics.advance(self.actuators.acting, self.loads)
        self._reading_error = self._draw_error()

    def restart(self, state: Floats, episodes: Bools) -> None:
        """Put some episodes at a state, with no input held or under way."""
        self._dynamics.place(episodes, state - self._plant.operating_point)
        self.actuators = self.actuators.map(lambda rows: np.where(episodes, 0.0, rows.T).T)

    def _draw_error(self) -> Array:
        if self._plant.C is None:
            return 0.0
        root = self._plant.sensors.noise_root
        return self._rng.standard_normal((len(self._dynamics.x), len(root))) @ root.T
