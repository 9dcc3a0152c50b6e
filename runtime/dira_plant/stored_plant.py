"""The plant in a model's metadata, with which `dira compile` closes the loop."""

from typing import Any

import numpy as np

from dira_plant.plant import Plant, closed_sided
from dira_protocol import Layout, stored_matrices


def pack(plant: Plant) -> dict[str, str]:
    named = {k: v for k in stored_matrices.NAMES if (v := getattr(plant, k)) is not None}
    if plant.measured_loads:
        values = *plant.load_units, plant.measured_loads
        named |= zip(stored_matrices.OF_LOADS, values, strict=True)
    return stored_matrices.pack(named)


def unpack(model: bytes, layout: Layout, source: str) -> Plant | None:
    """None for a model from before plants were stored."""
    named: dict[str, Any] | None = stored_matrices.unpack(model, layout, source)
    if named is None:
        return None
    if measured := tuple(map(int, named.pop("measured_loads", ()))):
        names = dict(zip(measured, layout.loads, strict=False))
        named["load_names"] = tuple(names.get(k, f"d{k}") for k in range(len(named["load_size"])))
    return Plant(
        measured_loads=measured,
        dt=layout.period,
        inputs_per_actuator=layout.inputs_per_actuator,
        operating_point=np.array(layout.operating_point),
        trim=np.array(layout.trim),
        input_min=closed_sided(layout.input_min, -np.inf),
        input_max=closed_sided(layout.input_max, np.inf),
        hold_steps=layout.hold_steps,
        plan_steps=layout.plan_steps,
        delay=layout.delay,
        input_rate=closed_sided(layout.input_rate, np.inf) if layout.input_rate else None,
        outputs_per_sensor=layout.outputs_per_sensor,
        sensor_names=layout.sensors,
        wireless=layout.wireless,
        state_names=layout.states,
        actuator_names=layout.actuators,
        output_names=layout.outputs,
        output_point=np.array(layout.output_point) if layout.outputs else None,
        track=tuple(map(layout.outputs.index, layout.tracked)),
        **named,
    )
