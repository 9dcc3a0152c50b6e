"""The user's equations as the true plant of a simulation, where they have the scenario's states."""

from collections.abc import Sequence

import numpy as np

from dira_plant.draws import Noise, Seed, Stream
from dira_plant.nonlinear.equations import Equations
from dira_plant.nonlinear.matching import Causes, Outputs, match_states
from dira_plant.plant import Plant
from dira_protocol.arrays import Bools, Floats


class NonlinearDynamics:
    """`x' = f(x, u, d) + w` and `y = h(x)`, with the draws of w that `LinearDynamics` makes.

    They may have states and inputs that the scenario leaves out. For loads that they do not take,
    `E d` is added.
    """

    def __init__(self, episodes: Sequence[Equations], plant: Plant, seed: Seed) -> None:
        self._episodes, self._plant, first, rows = episodes, plant, episodes[0], len(episodes)
        self._noise = Noise(plant.noise_root, rows, Stream.NOISE.generator(seed))
        self._states, self._rest = match_states(first, plant)
        self._causes, self._outputs = Causes(first, plant), None
        if plant.C is not None and first.has_outputs:
            self._outputs = Outputs(first, plant, first.names("state") or plant.state_names)
        self._scale = float(plant.perfect_network.state_scale.min())
        self._x, self._step = np.tile(self._rest, (rows, 1)), 0
        self._loads = self._causes(*(np.zeros((rows, M.shape[1])) for M in (plant.B, plant.E)))[1]

    @property
    def x(self) -> Floats:
        return np.asarray(self._x[:, self._states] - self._plant.operating_point)

    @property
    def y(self) -> Floats:
        if self._outputs is None:
            return self.x @ self._plant.sensors.C.T
        each = zip(self._episodes, self._x, self._loads, strict=True)
        return np.array([self._outputs(*own, self._step * self._plant.dt) for own in each])

    def advance(self, u: Floats, loads: Floats) -> None:
        plant, t = self._plant, self._step * self._plant.dt
        inputs, self._loads = self._causes(u, loads)
        for k, equations in enumerate(self._episodes):
            self._x[k] = equations.advance(
                self._x[k], inputs[k], self._loads[k], t, plant.dt, self._scale
            )
        self._x[:, self._states] += self._noise.draw() + loads * self._causes.left_out @ plant.E.T
        self._step += 1

    def place(self, episodes: Bools, x: Floats) -> None:
        placed = np.tile(self._rest, (len(episodes), 1))
        placed[:, self._states] += x
        self._x[episodes] = placed[episodes]
