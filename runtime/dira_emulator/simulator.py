"""A whole loop in one process, for many episodes at once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dira_emulator.ideal import ideal
from dira_emulator.physics import Actuators, Air, Dynamics, Seed, deliveries
from dira_emulator.scenario import Scenario, reach_matrix
from dira_protocol.arrays import Bools, Floats, Ints


class Policy(Protocol):
    """A controller for many episodes at once. It sees states only, in the user's units."""

    def reset(self, episodes: int) -> None:
        """Forget the past, and expect this many rows from now on."""

    def step(self, states: Floats) -> tuple[Ints, Floats]:
        """The schedules (episodes, M) and the controls (episodes, m)."""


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

    def __init__(self, scenario: Scenario, episodes: int = 1, seed: Seed = 0) -> None:
        self._plant, self._ideal = scenario.plant, ideal(scenario.plant)
        self._reach = reach_matrix(scenario.channels, scenario.plant.actuators)
        self._air = Air(scenario.channels, episodes, seed)
        self._actuators = Actuators(scenario.plant, episodes)
        self._dynamics = Dynamics(scenario.plant, episodes, seed)

    @property
    def state(self) -> Floats:
        """(episodes, n) in the user's units."""
        return self._dynamics.state

    def step(self, schedule: Ints, control: Floats) -> Outcome:
        """Send `control` (episodes, m) by `schedule` (episodes, M), and advance the plant."""
        delivered = deliveries(self._air.draw(), self._reach, schedule)
        reached = np.zeros((len(delivered), self._plant.actuators), dtype=bool)
        reached[delivered.nonzero()[0], schedule[delivered]] = True
        applied = self._actuators.apply(control, reached)
        regret = self._ideal.regret(self._dynamics.forecast(), applied - self._plant.trim)
        return Outcome(delivered, reached, applied, self._dynamics.advance(applied), regret)

    def restart(self, state: Floats, episodes: Bools | None = None) -> None:
        """Put the chosen episodes (by default all) at `state`. The channels fade on."""
        chosen = np.ones(len(self.state), dtype=bool) if episodes is None else episodes
        self._dynamics.place(chosen, state)
        self._actuators.clear(chosen)
