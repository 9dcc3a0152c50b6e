"""What happens to an emulated plant at given steps: loads, references and faults of sensors."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from dira_plant import Plant
from dira_plant.reading.fields import at, choose
from dira_protocol import InputError
from dira_protocol.errors import check_whole

SENSOR_STATES = ("missing", "stuck", "ok")
MISSING, STUCK, OK = SENSOR_STATES


@dataclass(frozen=True)
class Event:
    """A change that holds from `step` on. Steps count from 0."""

    step: int
    loads: Sequence[float] | None = None  # one for each of the scenario's, in its units
    reference: Mapping[str, float] = field(default_factory=dict)  # for tracked outputs, by name
    # "missing", "stuck" or "ok", by the name of an output, a measured load, or a whole sensor.
    sensors: Mapping[str, str] = field(default_factory=dict)


def by_step(events: Iterable[Event], plant: Plant, steps: int | None) -> dict[int, list[Event]]:
    """The events of each step in their order, checked, with the plant's own names and units."""
    script = defaultdict(list)
    for event in events:
        if not isinstance(event, Event):
            raise InputError(f"events: {event!r:.60} is not an Event")
        with at(f"the event at step {event.step}"):
            check_whole(step=(event.step, 0))
            if steps is not None and event.step >= steps:
                raise InputError(f"would never happen in a run of {steps} steps")
            script[event.step].append(_checked(event, plant))
    return dict(script)


def read_names(plant: Plant) -> list[str]:
    """All that a plant has readings of: its outputs, and then its measured loads."""
    return [*plant.sensors.names, *(plant.named_loads[k] for k in plant.measured_loads)]


def _checked(event: Event, plant: Plant) -> Event:
    outputs, count = plant.sensors.names, plant.E.shape[1]
    point, size = plant.load_units
    if event.loads is not None:
        if not count:
            raise InputError("the scenario has no loads; give it plant.loads")
        if not hasattr(event.loads, "__len__") or len(event.loads) != count:
            raise InputError(f"give one value for each of the scenario's {count} loads")
        _check_finite(event.loads)
    if event.reference and not plant.track:
        raise InputError("the scenario tracks no output; give it plant.track")
    _check_finite(event.reference.values())
    tracked = [outputs[k] for k in plant.track]
    named = {name: [name] for name in read_names(plant)}
    for s, name in enumerate(plant.sensor_names):
        named.setdefault(name, [outputs[k] for k in np.flatnonzero(plant.sensor_of == s)])
    return replace(
        event,
        loads=None if event.loads is None else ((event.loads - point) / size).tolist(),
        reference={choose(k, tracked, "tracked output"): v for k, v in event.reference.items()},
        sensors={
            output: choose(state, SENSOR_STATES, "state of a sensor")
            for name, state in event.sensors.items()
            for output in named[choose(name, named, "output")]
        },
    )


def _check_finite(values: Iterable[object]) -> None:
    for value in values:
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{value!r} is not a finite number")
