"""All of a loop that lies beyond the channels: the actuators, the dynamics and the cost."""

import numpy as np

from dira_plant.actuators import Actuators
from dira_plant.dynamics import Dynamics, forecast
from dira_plant.plant import Plant
from dira_protocol.arrays import Bools, Floats


class ActuatedPlant:
    """Arrays have a row for each episode. Arguments and results are in the user's units."""

    def __init__(self, plant: Plant, dynamics: Dynamics) -> None:
        self._plant, self._dynamics = plant, dynamics
        self.actuators = Actuators.at_rest(plant, len(dynamics.x))

    @property
    def state(self) -> Floats:
        return self._dynamics.x + self._plant.operating_point

    @property
    def applied(self) -> Floats:
        """The actuators' inputs in the last step."""
        applied: Floats = self.actuators.applied + self._plant.trim
        return applied.clip(self._plant.input_min, self._plant.input_max)

    @property
    def forecast(self) -> Floats:
        """The expected state, less the operating point, when an input applied now will act."""
        plant = self._plant
        return np.asarray(forecast(plant.A, plant.B, self._dynamics.x, self.actuators.under_way))

    def step(
        self, control: Floats, reached: Bools, setpoint: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The stage cost and the regret of a step in which packets `reached` these actuators."""
        plant, arrived = self._plant, reached[:, self._plant.owner]
        target = 0.0 if setpoint is None else setpoint - plant.operating_point
        x, ahead = self._dynamics.x - target, self.forecast - target
        taken = np.where(arrived, control.clip(plant.input_min, plant.input_max) - plant.trim, 0.0)
        self.actuators = self.actuators.step(taken, arrived)
        self._dynamics.advance(u := self.actuators.acting)
        cost = (x @ plant.W * x).sum(axis=1) + (u @ plant.R * u).sum(axis=1)
        return cost, plant.perfect_network.regret(ahead, self.actuators.applied)

    def restart(self, state: Floats, episodes: Bools) -> None:
        """Put some episodes at a state, with no input held or under way."""
        self._dynamics.place(episodes, state - self._plant.operating_point)
        self.actuators = self.actuators.map(lambda rows: np.where(episodes[:, None], 0.0, rows))
