"""The user's simulator as the true plant, where only its inputs and outputs are the scenario's."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dira_plant.dynamics import BlackBox
from dira_plant.nonlinear.equations import Equations
from dira_plant.nonlinear.matching import Causes, Outputs, listed
from dira_plant.plant import Plant
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats

_AT_REST = 1e-3  # what is left of the model's slowest mode
_MOST_STEPS_TO_REST = 2000  # about as long as a scored episode: a slower plant is not waited for


@dataclass
class _Episode:
    equations: Equations
    x: Floats  # the simulator's own
    step: int = 0


class BlackBoxDynamics:
    """It stands for all between the actuators and the sensors, with its own delay and noise.

    `x` is the scenario's state that explains it: the model's Kalman filter, on the true inputs,
    loads and outputs, moved the least that makes `C x = y`. So a cost on outputs is the true one.
    """

    def __init__(
        self, episodes: Sequence[Equations], make: Callable[[], Equations], plant: Plant
    ) -> None:
        """`make` gives another instance, for an episode that starts again."""
        self._make, self._plant, first, rows = make, plant, episodes[0], len(episodes)
        self._causes, start = Causes(first, plant), _start(first)
        states = first.names("state") or _unnamed_states(first, plant, len(start))
        self._outputs, self._by_inputs = Outputs(first, plant, states), _loads_as_inputs(plant)
        self._rest = np.zeros((rows, len(plant.trim))), np.zeros((rows, plant.E.shape[1]))
        self._scale = float(np.abs(start[start != 0]).min(initial=1.0))
        best, C = plant.perfect_network, plant.sensors.C
        size = np.linalg.norm(C * best.state_scale, axis=1)
        inverse = np.linalg.pinv(C * best.state_scale / size[:, None])
        self._nearest = best.state_scale[:, None] * inverse / size  # C times this is the identity
        seen = float(np.vdot(self._nearest.T @ plant.W @ self._nearest, plant.sensors.noise))
        self.black_box = BlackBox(first.label, first.noisy, best.cost + first.noisy * seen)
        self._estimate = np.zeros((rows, len(plant.A)))  # before this step's outputs
        self._applied: deque[Floats] = deque([self._rest[0]] * plant.delay, maxlen=plant.delay + 1)
        self._episodes = [_Episode(equations, start) for equations in episodes]
        self.y: Floats = np.array([self._first_outputs(each) for each in self._episodes])

    @property
    def x(self) -> Floats:
        filtered = self._filtered
        unexplained = self.y - filtered @ self._plant.sensors.C.T
        return np.asarray(filtered + unexplained @ self._nearest.T)

    def advance(self, u: Floats, loads: Floats) -> None:
        plant, left_out = self._plant, loads * self._causes.left_out
        if (lacking := left_out.any(axis=0) & ~self._by_inputs.any(axis=0)).any():
            names = [plant.named_loads[j] for j in np.flatnonzero(lacking)]
            raise InputError(
                f"{self.black_box.name}: has no place for the scenario's load {listed(names)}; "
                "give it an input of that name, or let it take loads"
            )
        self._applied.append(u)
        moved = self._filtered @ plant.A.T + self._applied[0] @ plant.B.T
        self._estimate = moved + loads @ plant.E.T
        causes = self._causes(u + left_out @ self._by_inputs.T, loads)
        self.y = np.array([self._step(*each) for each in zip(self._episodes, *causes, strict=True)])

    def place(self, episodes: Bools, x: Floats) -> None:
        """It has no such state, so those episodes begin again, from the simulator's own start."""
        self.y = self.y.copy()
        for k in np.flatnonzero(episodes):
            self._episodes[k] = _Episode(equations := self._make(), _start(equations))
            self.y[k], self._estimate[k] = self._first_outputs(self._episodes[k]), 0.0

    def come_to_rest(self) -> None:
        """Hold the trim until it rests, if the model says that it soon will."""
        slowest = float(np.abs(np.linalg.eigvals(self._plant.A)).max())
        if slowest < _AT_REST ** (1 / _MOST_STEPS_TO_REST):
            steps = math.log(_AT_REST) / math.log(max(slowest, _AT_REST))
            for _ in range(math.ceil(steps) + self._plant.delay):
                self.advance(*self._rest)

    @property
    def _filtered(self) -> Floats:
        innovation = self.y - self._estimate @ self._plant.sensors.C.T
        return np.asarray(self._estimate + innovation @ self._plant.perfect_network.kalman_gain.T)

    def _first_outputs(self, episode: _Episode) -> Floats:
        """One that gives its outputs only from `step` first spends a period under the trim."""
        inputs, loads = (rows[0] for rows in self._causes(*self._rest))
        if episode.equations.outputs_by_step:
            return self._step(episode, inputs, loads)
        return self._outputs(episode.equations, episode.x, loads, 0.0)

    def _step(self, episode: _Episode, inputs: Floats, loads: Floats) -> Floats:
        equations, dt = episode.equations, self._plant.dt
        episode.x = equations.advance(episode.x, inputs, loads, episode.step * dt, dt, self._scale)
        episode.step += 1
        return self._outputs(equations, episode.x, loads, episode.step * dt)


def _start(equations: Equations) -> Floats:
    if equations.keeps_state:
        return np.zeros(0)
    names = equations.names("state")
    if (start := equations.default("initial_state", len(names) if names else None)) is None:
        raise InputError(
            f"{equations.label}: its states are not the scenario's, so give it an initial_state; "
            "or if they are, give both the same state_names"
        )
    return start


def _unnamed_states(equations: Equations, plant: Plant, count: int) -> Sequence[str]:
    """With no other outputs, they must be the scenario's outputs."""
    if equations.has_outputs:
        return ()
    if count != len(wanted := plant.sensors.names):
        raise InputError(
            f"{equations.label}: its {count} states are not the scenario's, "
            f"so give it a method outputs(x), for {listed(wanted)}"
        )
    return wanted


def _loads_as_inputs(plant: Plant) -> Floats:
    """(m, d) for each load the inputs that act as it does, or zeros if there are none."""
    scale = plant.perfect_network.state_scale[:, None]
    inputs = np.linalg.lstsq(plant.B / scale, plant.E / scale, rcond=None)[0]
    missed, whole = (np.abs(M / scale).max(axis=0) for M in (plant.B @ inputs - plant.E, plant.E))
    return np.asarray(inputs * (missed <= 1e-4 * whole))  # as near as a scenario's digits come
