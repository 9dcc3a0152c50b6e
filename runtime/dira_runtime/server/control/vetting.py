"""Whether this plant and model can take an operator's change. Each raises `InputError` if not."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dira_protocol import InputError
from dira_protocol.layout import READINGS, Limits
from dira_runtime.server.control.fixed_inputs import differing_actuators
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.operating_state import OperatingState, check_within, outputs_named


def check_reference(
    state: OperatingState, moved: Iterable[str], limits: Sequence[Limits], model: LoadedModel
) -> None:
    """`limits` are the alarm limits in force, for each measured signal."""
    layout = state.layout
    for name in moved:
        value = state.reference[layout.tracked.index(name)]
        check_within(name, value, limits[layout.measured.index(name)], "alarm limit")
        trained = "; the model steers no further, so train one with wider limits"
        check_within(name, value, model.target_limits[name], "scenario's limit", trained)
        check_within(name, value, model.kept[layout.measured.index(name)], "kept bound", trained)


def check_setpoint(state: OperatingState, limits: Sequence[Limits], model: LoadedModel) -> None:
    """A signal that stays at its operating point passes, so there is always a way back."""
    layout = state.layout
    model.controller.check_setpoint(state.setpoint)
    values: Mapping[str, float] = dict(zip(layout.states, state.setpoint, strict=True))
    if layout.outputs and model.plant:
        values = dict(zip(layout.outputs, model.plant.outputs_at(state.setpoint), strict=True))
    for k, (name, rest) in enumerate(zip(layout.measured, layout.measured_point, strict=True)):
        if values.get(name, rest) != rest:
            check_within(name, values[name], limits[k], "alarm limit")
            check_within(name, values[name], model.kept[k], "kept bound")


def check_sensor_out(state: OperatingState, name: str, model: LoadedModel) -> None:
    outputs = outputs_named(state.layout, name)
    if model.plant and (lost := model.plant.lost_without(outputs, state.sensors)):
        raise InputError(
            f"{name!r} must stay in service, since no other sensor shows {lost}; "
            "to work on it, use manual or stop"
        )


def check_manual(state: OperatingState) -> None:
    layout, inputs = state.layout, state.manual
    assert inputs is not None
    wanted = np.count_nonzero(differing_actuators(layout, inputs, np.array(layout.trim)))
    most = (len(layout.channels) - layout.carries.count(READINGS)) * layout.packet_life
    if layout.wireless and READINGS not in layout.carries:
        most -= 1  # for the polls
    if wanted > most:
        raise InputError(
            f"{wanted} actuators would be off their trim, but the channels can keep only {most} "
            'so; put some at the trim, or train with on_loss = "hold" and more hold_steps'
        )
