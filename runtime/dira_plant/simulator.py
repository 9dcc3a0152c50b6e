"""A whole loop in one process, for many episodes at once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.batch import PLAIN, Batch
from dira_plant.channel import Fading, deliveries, node_reach, reached_actuators
from dira_plant.draws import Seed
from dira_plant.dynamics import Dynamics, LinearDynamics
from dira_plant.scenario import Scenario
from dira_protocol.arrays import Array, Bools, Floats, Ints


class Policy(Protocol):
    """A controller for many episodes at once. It sees measurements only, in the user's units."""

    def reset(self, episodes: int) -> None:
        """Forget the past, and expect this many rows from now on."""

    def step(
        self, outputs: Floats, reference: Floats | None = None, loads: Floats | None = None, /
    ) -> tuple[Ints, Floats]:
        """The schedules (episodes, M) and the controls (episodes, m), or plans of them.

        A reference (episodes, t) is given only if the plant has tracked outputs, and loads only if
        some are measured. A schedule names nodes, so it may poll sensors. A wireless one's outputs
        are NaN unless a poll got through.
        """


@dataclass(frozen=True)
class Outcome:
    """What one step did, with one row for each episode."""

    delivered: Bools  # (M,) the ACKs
    reached: Bools  # (N,) δ: whether any packet reached each actuator
    applied: Floats  # (m,) the actuators' inputs, in the user's units
    cost: Floats  # x'Wx + u'Ru
    regret: Floats  # its long-run mean is the cost over the perfect network's, minus 1


class Simulator:
    """A scenario's plant, actuators and channels. Equal seeds give equal draws."""

    def __init__(
        self,
        scenario: Scenario,
        episodes: int = 1,
        seed: Seed = 0,
        *,
        dynamics: Dynamics | None = None,
        batch: Batch = PLAIN,
    ) -> None:
        """`dynamics`, for as many episodes, takes the place of the plant's linear model."""
        plant, self._batch = scenario.plant, batch
        dynamics = dynamics or LinearDynamics(plant, episodes, seed, batch)
        self.actuated = ActuatedPlant(plant, dynamics, seed, batch)
        self._plant, self._reach = (
            plant,
            node_reach(scenario.channels, plant.actuators, plant.nodes),
        )
        self._wired = ~np.isin(plant.sensor_of, plant.wireless)
        # (episodes, p) which outputs this step has a reading of. None if all sensors are wired.
        self.came: Bools | None = None
        if plant.wireless:
            self.came = np.tile(self._wired, (episodes * batch.copies, 1))
        self._fading, self._begun = Fading(scenario.channels, episodes, seed), False

    @property
    def state(self) -> Floats:
        """(episodes, n) in the user's units."""
        return self.actuated.state

    @property
    def outputs(self) -> Array:
        """(episodes, p) what the sensors read in this step: without `C`, the state."""
        return self.actuated.outputs

    @property
    def measured_loads(self) -> Floats:
        """Their readings. The first are of the loads under which the plant has come to rest."""
        read = self.actuated.measured_loads
        if self._begun:
            return read
        return np.zeros_like(read) + self._plant.load_units[0, list(self._plant.measured_loads)]

    def disturb(self, loads: ArrayLike | None = None, reference: ArrayLike | None = None) -> None:
        """From now on, use these loads (episodes, d) or this reference (episodes, t)."""
        self.actuated.disturb(loads, reference)

    def consult(self, policy: Policy) -> tuple[Ints, Floats]:
        """What a policy decides in this step."""
        reference = self.actuated.reference
        read = self.outputs if self.came is None else np.where(self.came, self.outputs, np.nan)
        if self._plant.measured_loads:
            return policy.step(read, reference if reference.size else None, self.measured_loads)
        return policy.step(read, reference) if reference.size else policy.step(read)

    def step(self, schedule: Ints, control: Floats) -> Outcome:
        """Send `control` by `schedule` (episodes, M), and advance the plant.

        It is (episodes, m), or a plan (episodes, plan_steps, m).
        """
        delivered, reached = self._send(schedule)
        cost, regret = self.actuated.step(control, reached)
        return Outcome(delivered, reached, self.actuated.applied, cost, regret)

    def advance(self, schedule: Ints, control: Array) -> Bools:
        """The same step, without the work of pricing it. Returns which actuators were reached."""
        reached = self._send(schedule)[1]
        self.actuated.advance(control, reached)
        return reached

    def _send(self, schedule: Ints) -> tuple[Bools, Bools]:
        self._begun = True
        delivered = deliveries(self._batch.copied(self._fading.draw()), self._reach, schedule)
        plant, reached = self._plant, reached_actuators(schedule, delivered, self._plant.nodes)
        if plant.wireless:
            self.came = self._wired | reached[:, plant.actuators + plant.sensor_of]
        return delivered, reached[:, : plant.actuators]

    def restart(self, state: Floats, episodes: Bools | None = None) -> None:
        """Put the chosen episodes (by default all) at `state`. The channels fade on."""
        chosen = np.ones(len(self.state), dtype=bool) if episodes is None else episodes
        self.actuated.restart(state, chosen)
