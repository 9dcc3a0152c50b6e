"""The plant in a model's metadata, with which `dira compile` closes the loop.

The graph does not need it. The model's layout already has all but the matrices.
"""

import base64
import zipfile
import zlib
from io import BytesIO
from typing import Any

import numpy as np

from dira_plant.plant import Plant, closed_sided
from dira_protocol import InputError, Layout
from dira_protocol.model_file import read_metadata

KEY = "dira.plant.1"
_MATRICES = ("A", "B", "noise", "W", "R", "C", "measurement_noise", "loads")


def pack(plant: Plant) -> dict[str, str]:
    """Its matrices in discrete time: an .npz file, in base64."""
    named: dict[str, Any] = {k: v for k in _MATRICES if (v := getattr(plant, k)) is not None}
    np.savez_compressed(file := BytesIO(), **named)
    return {KEY: base64.b64encode(file.getvalue()).decode()}


def unpack(model: bytes, layout: Layout, source: str) -> Plant | None:
    """None for a model from before plants were stored."""
    if (text := read_metadata(model, source).get(KEY)) is None:
        return None
    try:
        with np.load(BytesIO(base64.b64decode(text)), allow_pickle=False) as file:
            named: dict[str, Any] = {key: file[key] for key in _MATRICES if key in file}
        return Plant(
            dt=layout.period,
            inputs_per_actuator=layout.inputs_per_actuator,
            operating_point=np.array(layout.operating_point),
            trim=np.array(layout.trim),
            input_min=closed_sided(layout.input_min, -np.inf),
            input_max=closed_sided(layout.input_max, np.inf),
            hold_steps=layout.hold_steps,
            plan_steps=layout.plan_steps,
            delay=layout.delay,
            state_names=layout.states,
            actuator_names=layout.actuators,
            output_names=layout.outputs,
            output_point=np.array(layout.output_point) if layout.outputs else None,
            track=tuple(map(layout.outputs.index, layout.tracked)),
            **named,
        )
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{source}: its plant is malformed ({error!r:.200})") from None
