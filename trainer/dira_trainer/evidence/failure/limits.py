"""The alarm limits, as seen from where the plant rests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dira_plant import Plant, Simulator
from dira_plant.disturbances import alarm_limits, output_scale
from dira_protocol.arrays import Floats, Ints
from dira_trainer.simulation.runs import target_outputs

LEAST_NEARNESS = 1e-6  # of the way to a limit, that is told from rest


def has_alarm_limits(plant: Plant) -> bool:
    return bool(np.isfinite(alarm_limits(plant)).any())


def sides(plant: Plant) -> tuple[Ints, Floats]:
    """For each limit, its output, and −1 if it is a lower one or else 1."""
    upper, outputs = np.isfinite(alarm_limits(plant)).nonzero()
    return outputs, 2.0 * upper - 1


@dataclass(frozen=True, eq=False)
class Rest:
    """A plant under steady loads (d,) and moves of its references (t,)."""

    plant: Plant
    loads: Floats
    moves: Floats

    def apply(self, simulator: Simulator) -> None:
        simulator.disturb(self.loads, simulator.actuated.reference + self.moves)

    @property
    def by_name(self) -> tuple[dict[str, float], dict[str, float]]:
        """The loads and the references, in the user's units."""
        plant = self.plant
        loads = zip(plant.named_loads, plant.loads_in_units(self.loads).tolist(), strict=True)
        moves = zip(plant.track, self.moves, strict=True)
        sensors = plant.sensors
        return dict(loads), {sensors.names[k]: float(sensors.point[k] + by) for k, by in moves}

    def limit(self, k: int) -> tuple[str, str, float]:
        """Its output's name, its key in the scenario, and its value."""
        output, sign, value = (each[k] for each in self._sides)
        key = "output_max" if sign > 0 else "output_min"
        return self.plant.sensors.names[output], key, float(value)

    @cached_property
    def state_and_input(self) -> list[Floats]:
        """Less the operating point and the trim."""
        if not self.plant.disturbed:
            return [np.zeros(size) for size in self.plant.B.shape]
        return self.plant.equilibrium.at(self.loads @ self.plant.E.T, self.moves)

    @cached_property
    def room(self) -> Floats:
        """To each limit. A rest on or past one counts as just inside."""
        outputs, signs, limits = self._sides
        target = target_outputs(self.plant, self.loads[None], self.moves[None])[0, outputs]
        least = 1e-6 * output_scale(self.plant)[outputs]
        return np.asarray(np.maximum(signs * (limits - target), least))

    def nearness(self, y: Floats) -> Floats:
        """(rows, limits) 0 at rest, and above 1 past the limit, as is an output that is NaN."""
        outputs, signs, limits = self._sides
        return np.asarray(np.fmin(1 + signs * (y[:, outputs] - limits) / self.room, np.inf))

    def output_at(self, limit: int, nearness: Floats) -> Floats:
        """The reverse, for one limit."""
        _, signs, limits = self._sides
        return np.asarray(limits[limit] + signs[limit] * (nearness - 1) * self.room[limit])

    @cached_property
    def _sides(self) -> tuple[Ints, Floats, Floats]:
        outputs, signs = sides(self.plant)
        low, high = alarm_limits(self.plant)
        return outputs, signs, np.where(signs > 0, high[outputs], low[outputs])
