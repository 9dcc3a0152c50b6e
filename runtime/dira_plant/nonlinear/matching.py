"""Which of a simulator's signals are the scenario's: by name if both have names, else in order."""

from collections.abc import Sequence

import numpy as np

from dira_plant.nonlinear.equations import Equations
from dira_plant.plant import Plant
from dira_protocol import InputError
from dira_protocol.arrays import Floats


def shares_states(equations: Equations, plant: Plant) -> bool:
    """Whether the scenario's states are among the simulator's.

    States that a scenario neither names nor weighs, such as identified ones, are nobody else's.
    """
    wanted = plant.state_names
    if equations.keeps_state or (_numbered(wanted, "x") and not plant.weighs_states):
        return False
    if (names := equations.names("state")) is not None:
        return not set(names).isdisjoint(wanted)
    start = equations.default("initial_state", None)
    return start is None or len(start) == len(wanted)


def match_states(equations: Equations, plant: Plant) -> tuple[list[int], Floats]:
    """Where the scenario's states are among the simulator's, and all of those at rest."""
    names = equations.names("state") or plant.state_names
    places = _find(equations, "state", plant.state_names, names)
    rest = _defaults(equations, "state", "initial_state", names, places)
    rest[places] = plant.operating_point
    return places, rest


class Causes:
    """A simulator's inputs and loads, in the user's units, from the scenario's.

    A load goes to the input of its name, as an FMU needs, or else to the simulator's own `loads`.
    """

    def __init__(self, equations: Equations, plant: Plant) -> None:
        self._plant, loads = plant, plant.named_loads
        names = equations.names("input")
        if names is None:
            names, self._inputs = plant.input_names, list(range(len(plant.trim)))
        else:
            numbered = _numbered(plant.actuator_names, "a")
            driven = [name for name in names if name not in loads]
            places = _find(equations, "input", plant.input_names, driven, numbered)
            self._inputs = [names.index(driven[k]) for k in places]
        self._to_inputs = {j: names.index(name) for j, name in enumerate(loads) if name in names}
        given = [*self._inputs, *self._to_inputs.values()]
        self._trim = _defaults(equations, "input", "trim", names, given)
        self._trim[self._inputs] = plant.trim
        self._to_loads, self._load_count = _match_loads(equations, plant, set(self._to_inputs))
        felt = [*self._to_inputs, *(self._to_loads if equations.takes_loads else ())]
        self.left_out = ~np.isin(np.arange(len(loads)), felt)  # (d,) loads that do not move it

    def __call__(self, u: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """Each has a row for each episode."""
        inputs, values = np.tile(self._trim, (len(u), 1)), self._plant.loads_in_units(loads)
        own = np.zeros((len(u), self._load_count))
        inputs[:, self._inputs] += u
        inputs[:, list(self._to_inputs.values())] = values[:, list(self._to_inputs)]
        own[:, list(self._to_loads.values())] = values[:, list(self._to_loads)]
        return inputs, own


def _match_loads(equations: Equations, plant: Plant, taken: set[int]) -> tuple[dict[int, int], int]:
    """The place of each of the scenario's loads among the simulator's, and how many those are."""
    wanted = plant.named_loads
    if not equations.sees_loads:
        return {}, 0
    if (names := equations.names("load")) is None:
        names = wanted
    elif wanted and not taken and set(names).isdisjoint(wanted):
        places = _find(equations, "load", wanted, names, _numbered(wanted, "d"))
        return dict(enumerate(places)), len(names)
    return {j: names.index(name) for j, name in enumerate(wanted) if name in names}, len(names)


class Outputs:
    """The scenario's outputs, less their operating point, from a simulator's outputs or states."""

    def __init__(self, equations: Equations, plant: Plant, states: Sequence[str]) -> None:
        self._plant, wanted = plant, plant.sensors.names
        own = (equations.names("output") or wanted) if equations.has_outputs else ()
        numbered = _numbered(wanted, "y") or _numbered(wanted, "x")
        self._count = len(own)
        self._places = _find(equations, "output", wanted, own or states, numbered, states)

    def __call__(self, equations: Equations, x: Floats, loads: Floats, t: float) -> Floats:
        y = equations.outputs(x, self._count, loads, t, self._plant.dt) if self._count else x[:0]
        return np.asarray(np.concatenate([y, x])[self._places] - self._plant.sensors.point)


def _numbered(names: Sequence[str], letter: str) -> bool:
    """Whether these are only what a scenario calls the signals that it does not name."""
    return all(name == f"{letter}{k}" for k, name in enumerate(names))


def _find(
    equations: Equations,
    kind: str,
    wanted: Sequence[str],
    names: Sequence[str],
    numbered: bool = False,
    others: Sequence[str] = (),
) -> list[int]:
    """The places among `names` and then `others`. Numbered signals may be all the names in turn."""
    known = (*names, *others)
    if not (missing := [name for name in wanted if name not in known]):
        return [known.index(name) for name in wanted]
    if numbered and len(missing) == len(wanted) == len(names):
        return list(range(len(names)))
    raise InputError(
        f"{equations.label}: lacks the scenario's {kind} {listed(missing)}; "
        f"it has {listed(list(dict.fromkeys(known))) or 'none'}. Name them alike in both"
    )


def _defaults(
    equations: Equations, kind: str, attribute: str, names: Sequence[str], given: Sequence[int]
) -> Floats:
    """A value for each of the simulator's signals. Those that are `given` need none."""
    values = equations.default(attribute, len(names))
    if values is None and (extra := [name for k, name in enumerate(names) if k not in given]):
        raise InputError(
            f"{equations.label}: the scenario has no {kind} {listed(extra)}; "
            f"add that, or give the class a value for each {kind} in {attribute}"
        )
    return np.zeros(len(names)) if values is None else values


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(map(repr, names[:most])) + ", ..." * (len(names) > most)
