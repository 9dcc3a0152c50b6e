"""Wireless sensors from their keys: which outputs each has, and which stay on a wire."""

from dataclasses import replace
from typing import Any

import numpy as np

from dira_plant.plant import Plant
from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.matrices import Matrices
from dira_plant.reading.outputs import picked
from dira_protocol import InputError
from dira_protocol.layout import COMMANDS, READINGS

SENSOR_KEYS = ("outputs_per_sensor", "sensor_names", "wired_sensors")


def with_sensors(plant: Plant, keys: dict[str, Any], carried: set[str], read: Matrices) -> Plant:
    """If a channel carries readings, the plant has wireless sensors, and so needs an estimator."""
    outputs = plant.sensors
    if carried == {READINGS}:
        raise InputError('channel.carries: no channel carries commands; make one "both"')
    if carried == {COMMANDS} and not keys.keys() & SENSOR_KEYS:
        return plant
    with at("plant.outputs_per_sensor"):
        sizes = _sizes(read.array(keys.get("outputs_per_sensor", 1)), len(outputs.C))
    with at("plant.sensor_names"):
        own = (
            outputs.names if len(sizes) == len(outputs.C) else [f"s{k}" for k in range(len(sizes))]
        )
        names = fields.names(keys.get("sensor_names", own), len(sizes), "sensors")
    with at("plant.wired_sensors"):
        wired = picked(keys.get("wired_sensors", []), names, "sensor")
        if carried == {COMMANDS}:
            if 0 < len(wired) < len(sizes):
                raise InputError(
                    "leaves some sensors wireless, but no channel carries readings; "
                    'give one carries = "both"'
                )
            return plant
        if len(wired) == len(sizes):
            raise InputError(
                "names every sensor, so no channel has a reading to carry; "
                'leave out the wireless ones, or let each channel carry "commands"'
            )
    for shared in sorted(set(names) & set(plant.actuator_names)):
        raise InputError(f"plant.sensor_names: {shared!r} is an actuator's name too; rename one")
    return replace(
        plant,
        C=outputs.C,
        measurement_noise=outputs.noise,
        output_names=outputs.names,
        output_point=outputs.point,
        outputs_per_sensor=sizes,
        sensor_names=names,
        wireless=tuple(s for s in range(len(sizes)) if s not in wired),
    )


def _sizes(given: Any, outputs: int) -> tuple[int, ...]:
    """One number stands for every sensor."""
    sizes = tuple(fields.whole(size, 1, fields.MAX_SIDE) for size in np.ravel(given).tolist())
    if not np.ndim(given) and outputs % sizes[0] == 0:
        sizes *= outputs // sizes[0]
    if sum(sizes) != outputs:
        raise InputError(
            f"adds up to {sum(sizes)}, but there are {outputs} outputs; share them out"
        )
    return sizes
