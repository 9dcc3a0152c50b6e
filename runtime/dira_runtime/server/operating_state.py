"""What operators have set on a running loop: the part of it that a restart must not forget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import Limits
from dira_protocol.wire.messages import Malformed, typed, typed_limits, typed_list


class Swap(NamedTuple):
    """Which models are in service, by their checksums."""

    named: str  # the file on the command line, as it was at the swap
    current: str
    previous: str | None
    trial: tuple[float, int] | None  # its allowance and resources, while it lasts

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        previous, trial = fields["previous"], fields["trial"]
        if trial is not None:
            if len(typed(trial, list)) != 2:
                raise Malformed
            trial = typed(trial[0], float), typed(trial[1], int)
        named, current = (typed(fields[key], str) for key in ("named", "current"))
        return cls(named, current, None if previous is None else typed(previous, str), trial)


@dataclass(frozen=True, eq=False)
class OperatingState:
    """Its methods take names and JSON values, and raise `InputError` or `Malformed`."""

    layout: Layout
    setpoint: Floats
    reference: Floats
    channels: Bools  # which are in service
    sensors: Bools  # and which outputs
    stopped: str | None = None  # why the actuators are at their trim
    manual: Floats | None = None  # the inputs, in manual mode
    # These two take the place of the command line's and the model's.
    limits: Mapping[str, Limits] = field(default_factory=dict)
    stop_on_alarm: bool | None = None
    swap: Swap | None = None

    @classmethod
    def initial(cls, layout: Layout) -> Self:
        points = np.array(layout.operating_point), np.array(layout.reference_point)
        flags = np.ones(len(layout.channels), bool), np.ones(len(layout.measured), bool)
        return cls(layout, *points, *flags)

    def first_target(self) -> Floats:
        """For each measured signal, before any decision. It is NaN where only a model could say."""
        layout = self.layout
        at_rest = np.array_equal(self.setpoint, layout.operating_point)
        at_rest &= np.array_equal(self.reference, layout.reference_point)
        target = np.where(at_rest, layout.measured_point, np.nan)
        target[[layout.outputs.index(name) for name in layout.tracked]] = self.reference
        return target

    def with_stop(self, cause: str) -> Self:
        return replace(self, stopped=cause, manual=None)

    def with_manual(self, held: Floats, moves: Mapping[str, Any]) -> Self:
        """An input that is left out is at its value in `held`."""
        names, limits = self.layout.input_names, self.layout.input_limits
        inputs = _assign(held.copy(), names, "input", moves)
        for k in map(names.index, moves):
            check_within(names[k], inputs[k], limits[k], "input limit")
        return replace(self, stopped=None, manual=inputs)

    def with_setpoint(self, values: Mapping[str, Any]) -> Self:
        """A state that is left out is at its operating point."""
        point = np.array(self.layout.operating_point)
        return replace(self, setpoint=_assign(point, self.layout.states, "state", values))

    def with_reference(self, values: Mapping[str, Any]) -> Self:
        """An output that is left out keeps its reference."""
        if values and not self.layout.tracked:
            raise InputError("this model tracks no output; move its set-point instead")
        moved = _assign(self.reference.copy(), self.layout.tracked, "tracked output", values)
        return replace(self, reference=moved)

    def with_channel(self, name: str, in_service: bool) -> Self:
        channels = self.channels.copy()
        channels[index_of(name, self.layout.channels, "channel")] = in_service
        return replace(self, channels=channels)

    def with_sensor(self, name: str, in_service: bool) -> Self:
        if not self.layout.outputs:
            raise InputError("this model has no estimator, so it needs every sensor")
        sensors = self.sensors.copy()
        sensors[outputs_named(self.layout, name)] = in_service
        return replace(self, sensors=sensors)

    def with_limits(self, given: Mapping[str, Any]) -> Self:
        """Each is `[low, high]`, or null to go back to the default."""
        limits = dict(self.limits)
        for name, pair in given.items():
            index_of(name, self.layout.measured, "measured signal")
            if pair is None:
                limits.pop(name, None)
            elif len(sides := typed_limits(pair)) == 2:
                limits[name] = ordered(name, *sides)
            else:
                raise Malformed
        return replace(self, limits=limits)

    def to_fields(self) -> dict[str, Any]:
        """By name, and only what has been moved, so that it reads well and outlasts a retrim."""
        layout = self.layout
        return {
            "stopped": self.stopped,
            "manual": None
            if self.manual is None
            else dict(zip(layout.input_names, self.manual.tolist(), strict=True)),
            "setpoint": _moved(layout.states, self.setpoint, layout.operating_point),
            "reference": _moved(layout.tracked, self.reference, layout.reference_point),
            "channels_out": [layout.channels[j] for j in np.flatnonzero(~self.channels)],
            "sensors_out": [layout.measured[k] for k in np.flatnonzero(~self.sensors)],
            "limits": dict(self.limits),
            "stop_on_alarm": self.stop_on_alarm,
            "swap": self.swap and self.swap._asdict(),
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any], layout: Layout) -> Self:
        state = cls.initial(layout).with_setpoint(typed(fields["setpoint"], dict))
        state = state.with_reference(typed(fields["reference"], dict))
        for name in typed_list(fields["channels_out"], str):
            state = state.with_channel(name, False)
        for name in typed_list(fields["sensors_out"], str):
            state = state.with_sensor(name, False)
        if (manual := fields.get("manual")) is not None:  # format 1 has none
            state = state.with_manual(np.array(layout.trim), typed(manual, dict))
        stopped, stop_on_alarm = fields["stopped"], fields["stop_on_alarm"]
        swap = fields.get("swap")
        if stopped is not None and not typed(stopped, str).isidentifier():
            raise Malformed
        return replace(
            state.with_limits(typed(fields["limits"], dict)),
            stopped=stopped,
            manual=None if stopped else state.manual,
            stop_on_alarm=None if stop_on_alarm is None else typed(stop_on_alarm, bool),
            swap=None if swap is None else Swap.from_fields(typed(swap, dict)),
        )


def outputs_named(layout: Layout, name: str) -> slice:
    """One output, or all those of a sensor."""
    if name in layout.sensors and name not in layout.outputs:
        return layout.outputs_of(layout.sensors.index(name))
    k = index_of(name, layout.outputs, "output or sensor" if layout.sensors else "output")
    return slice(k, k + 1)


def check_within(name: str, value: float, limits: Limits, kind: str, advice: str = "") -> None:
    low, high = limits
    if low is not None and value < low:
        raise InputError(f"{name!r} at {value:.12g} is below its {kind} of {low:.12g}{advice}")
    if high is not None and value > high:
        raise InputError(f"{name!r} at {value:.12g} is above its {kind} of {high:.12g}{advice}")


def index_of(name: str, names: Sequence[str], kind: str) -> int:
    if name not in names:
        known = ", ".join(map(repr, names[:16]))
        raise InputError(f"no {kind} is named {name[:80]!r} (the names begin {known})")
    return names.index(name)


def ordered(name: str, low: float | None, high: float | None) -> Limits:
    if low is not None and high is not None and low >= high:
        raise InputError(
            f"the low limit of {name!r}, {low:g}, must be below the high one, {high:g}"
        )
    return low, high


def _assign(array: Floats, names: Sequence[str], kind: str, values: Mapping[str, Any]) -> Floats:
    for name, value in values.items():
        array[index_of(name, names, kind)] = typed(value, float)
    return array


def _moved(names: Sequence[str], values: Floats, point: Sequence[float]) -> dict[str, float]:
    return {k: v for k, v, rest in zip(names, values.tolist(), point, strict=True) if v != rest}
