"""The tables of outputs, inputs and step responses, in the user's units."""

import math

import numpy as np

from dira_plant import Plant
from dira_plant.disturbances import alarm_limits
from dira_trainer.evidence.responses import Response
from dira_trainer.simulation.signals import Signals

OUTPUT_HEADER = ("output", "RMS error", "peak error", "steady error", "range", "alarm limits", "")
INPUT_HEADER = ("input", "trim", "RMS about it", "range", "limits", "at a limit")
RESPONSE_HEADER = ("step", "size", "output", "peak error", "settles in", "final error", "")


def output_rows(plant: Plant, signals: Signals) -> list[tuple[str, ...]]:
    y, (low, high), passed = signals.outputs, alarm_limits(plant), passed_limits(plant, signals)
    return [
        (
            name + " (tracked)" * (k in plant.track),
            f"{y.rms[k]:.3g}",
            f"{y.peak[k]:.3g}",
            "-" if k not in plant.track else f"{y.offset[k]:.2g}" if y.offset[k] else "none seen",
            _range(y.lowest[k], y.highest[k]),
            _range(low[k], high[k]),
            "passed" * (name in passed),
        )
        for k, name in enumerate(plant.sensors.names)
    ]


def passed_limits(plant: Plant, signals: Signals) -> list[str]:
    """The outputs that went beyond an alarm limit."""
    low, high = alarm_limits(plant)
    beyond = (signals.outputs.lowest < low) | (signals.outputs.highest > high)
    return [plant.sensors.names[k] for k in np.flatnonzero(beyond)]


def input_rows(plant: Plant, signals: Signals) -> list[tuple[str, ...]]:
    u = signals.inputs
    return [
        (
            name,
            f"{plant.trim[k]:.4g}",
            f"{u.rms[k]:.3g}",
            _range(u.lowest[k], u.highest[k]),
            limits := _range(plant.input_min[k], plant.input_max[k]),
            "-" if limits == "none" else f"{u.saturated[k]:.1%}",
        )
        for k, name in enumerate(plant.input_names)
    ]


def response_rows(plant: Plant, responses: list[Response]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for response in responses:
        steps, figures = response.settled_after, ("diverged", "-", "-")
        if math.isfinite(peak := response.peak):
            figures = (
                f"{peak / abs(response.size):.0%} overshoot"
                if response.load is None
                else f"{peak:.3g}",
                f"over {len(response.error) * plant.dt:.4g} s"
                if steps is None
                else f"{steps * plant.dt:.4g} s",
                f"{response.error[-1]:z.2g}",
            )
        name, output = step_name(plant, response), plant.sensors.names[response.output]
        remark = "an input saturates" * response.saturated
        rows.append((name, f"{response.size:+.3g}", output, *figures, remark))
    return rows


def step_name(plant: Plant, response: Response) -> str:
    if response.load is None:
        return f"reference of {plant.sensors.names[response.output]}"
    return f"load {response.load}"


def _range(low: float, high: float) -> str:
    """With the digits that it takes to tell its ends apart."""
    if math.isinf(low):
        return "none" if math.isinf(high) else f"up to {high:g}"
    if math.isinf(high):
        return f"from {low:g}"
    size = max(abs(low), abs(high)) / (high - low) if high > low else 1.0
    digits = 4 + max(0, math.floor(math.log10(size)))
    return f"{low:z.{digits}g} to {high:z.{digits}g}"
