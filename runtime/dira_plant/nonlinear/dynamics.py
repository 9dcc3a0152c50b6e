"""The user's equations as the true plant of a simulation."""

from collections.abc import Callable, Sequence

import numpy as np

from dira_plant.draws import Noise, Seed, Stream
from dira_plant.nonlinear.equations import Equations
from dira_plant.plant import Plant
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import input_names


class NonlinearDynamics:
    """`x' = f(x, u, d) + w` and `y = h(x)`, with the draws of w that `LinearDynamics` makes.

    Signals are matched by name if the equations have names, and else by position. They may have
    states and inputs that the scenario leaves out. If they take no loads, `E d` is added.
    """

    def __init__(self, make: Callable[[], Equations], plant: Plant, episodes: int, seed: Seed):
        self._plant = plant
        self._noise = Noise(plant.noise_root, episodes, Stream.NOISE.generator(seed))
        self._episodes = [make() for _ in range(episodes)]
        first = self._episodes[0]
        inputs = input_names(plant.actuator_names, plant.inputs_per_actuator)
        self._states, self._rest = _match(first, "state", plant.state_names, "initial_state")
        self._inputs, self._trim = _match(first, "input", inputs, "trim")
        self._rest[self._states], self._trim[self._inputs] = plant.operating_point, plant.trim
        self._outputs, self._output_count = _match_outputs(first, plant)
        _check_loads(first, plant)
        self._scale = float(plant.perfect_network.state_scale.min())
        self._x, self._step = np.tile(self._rest, (episodes, 1)), 0
        self._loads: Floats = np.zeros((episodes, plant.E.shape[1]))

    @property
    def x(self) -> Floats:
        return np.asarray(self._x[:, self._states] - self._plant.operating_point)

    @property
    def y(self) -> Floats:
        plant = self._plant
        if self._outputs is None:
            return self.x @ plant.sensors.C.T
        outputs = [
            equations.outputs(x, self._output_count, loads, self._step * plant.dt, plant.dt)
            for equations, x, loads in zip(self._episodes, self._x, self._loads, strict=True)
        ]
        return np.asarray(np.hstack([outputs, self._x])[:, self._outputs] - plant.sensors.point)

    def advance(self, u: Floats, loads: Floats) -> None:
        plant, inputs = self._plant, np.tile(self._trim, (len(u), 1))
        inputs[:, self._inputs] += u
        t, self._loads = self._step * plant.dt, loads
        for k, equations in enumerate(self._episodes):
            self._x[k] = equations.advance(
                self._x[k], inputs[k], loads[k], t, plant.dt, self._scale
            )
        w = self._noise.draw()
        self._x[:, self._states] += w if self._episodes[0].takes_loads else w + loads @ plant.E.T
        self._step += 1

    def place(self, episodes: Bools, x: Floats) -> None:
        placed = np.tile(self._rest, (len(episodes), 1))
        placed[:, self._states] += x
        self._x[episodes] = placed[episodes]


def _match(
    equations: Equations, kind: str, wanted: Sequence[str], default: str
) -> tuple[list[int], Floats]:
    """Where the scenario's signals are among the equations', and a value for each of the latter."""
    if (names := equations.names(kind)) is None:
        return list(range(len(wanted))), np.zeros(len(wanted))
    places, values = _find(equations, kind, wanted, names), equations.default(default, len(names))
    if values is None and (extra := [name for name in names if name not in wanted]):
        raise InputError(
            f"{equations.label}: the scenario has no {kind} {_listed(extra)}; "
            f"add that, or give the class a value for each {kind} in {default}"
        )
    return places, np.zeros(len(names)) if values is None else values


def _match_outputs(equations: Equations, plant: Plant) -> tuple[list[int] | None, int]:
    """Where each is among the equations' outputs followed by their states, or None for `C x`."""
    wanted = plant.sensors.names
    if plant.C is None or not equations.has_outputs:
        return None, 0
    if (names := equations.names("output")) is None:
        return list(range(len(wanted))), len(wanted)
    readable = (*names, *(equations.names("state") or plant.state_names))
    return _find(equations, "output", wanted, readable), len(names)


def _check_loads(equations: Equations, plant: Plant) -> None:
    names, count = equations.names("load"), plant.E.shape[1]
    if equations.takes_loads and names is not None and len(names) != count:
        raise InputError(
            f"{equations.label}: takes {len(names)} loads, but the scenario has {count}; "
            "give plant.loads a column for each"
        )


def _find(
    equations: Equations, kind: str, wanted: Sequence[str], names: Sequence[str]
) -> list[int]:
    if missing := [name for name in wanted if name not in names]:
        raise InputError(
            f"{equations.label}: lacks the scenario's {kind} {_listed(missing)}; "
            f"it has {_listed(list(dict.fromkeys(names))) or 'none'}"
        )
    return [names.index(name) for name in wanted]


def _listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)
