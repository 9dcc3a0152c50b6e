"""What a model and a rig must agree on before they may run together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, count
from typing import Any

MAX_PLAN_STEPS = 32
COMMANDS, READINGS, BOTH = CARRIES = ("commands", "readings", "both")
_NAMES = ("states", "actuators", "channels", "outputs", "tracked", "sensors")
_SINGLE_PRECISION = 1e-6  # a float32, even one that was then printed with seven digits

Limits = tuple[float | None, float | None]  # the lowest and the highest; None is an open side


@dataclass(frozen=True)
class Layout:
    """The names, sizes and operating point of a loop, in the user's own units."""

    states: tuple[str, ...]
    actuators: tuple[str, ...]
    channels: tuple[str, ...]
    inputs_per_actuator: tuple[int, ...]
    period: float  # seconds
    operating_point: tuple[float, ...]  # the state at rest under the trim
    trim: tuple[float, ...]  # the input that an actuator falls back to
    hold_steps: int = 0  # steps without a packet for which an actuator keeps its last input
    delay: int = 0  # steps from an actuator taking an input to the plant feeling it

    # Each input's limits, with None for an open side. Empty where a model or a peer does not say.
    input_min: tuple[float | None, ...] = ()
    input_max: tuple[float | None, ...] = ()
    outputs: tuple[str, ...] = ()  # empty if the whole state is measured, with no estimator
    output_point: tuple[float, ...] = ()  # the outputs at the operating point
    tracked: tuple[str, ...] = ()  # the outputs that follow a reference, in its order
    plan_steps: int = 1  # the steps for which a packet has inputs of their own; above 1, no hold
    input_rate: tuple[float | None, ...] = ()  # the most that each input moves in a second

    # These are empty unless some sensor is wireless.
    sensors: tuple[str, ...] = ()
    outputs_per_sensor: tuple[int, ...] = ()
    wireless: tuple[int, ...] = ()  # the sensors that are read only when polled
    carries: tuple[str, ...] = ()  # one of `CARRIES` for each channel

    # The loads whose values the model takes. A layout that has none matches any.
    loads: tuple[str, ...] = ()
    load_point: tuple[float, ...] = ()  # their values at the operating point

    @property
    def packet_life(self) -> int:
        """The steps for which one packet gives an actuator its input."""
        return self.plan_steps + self.hold_steps

    @property
    def consistent(self) -> bool:
        """Whether its parts fit each other, which one read from a file or a peer may not."""
        m, outputs = len(self.trim), set(self.outputs)
        return (
            all((self.states, self.actuators, self.channels))
            and self.period > 0
            and all(0 <= steps < 2**32 for steps in (self.hold_steps, self.delay))
            and 1 <= self.plan_steps <= (1 if self.hold_steps else MAX_PLAN_STEPS)
            and len(self.operating_point) == len(self.states)
            and len(self.inputs_per_actuator) == len(self.actuators)
            and sum(self.inputs_per_actuator) == m
            and min(self.inputs_per_actuator) > 0
            and {len(self.input_min), len(self.input_max), len(self.input_rate)} <= {0, m}
            and all(rate is None or rate > 0 for rate in self.input_rate)
            and len(self.output_point) == len(self.outputs)
            and len(self.load_point) == len(self.loads)
            and outputs.issuperset(self.tracked)
            and self._sensors_fit
        )

    @property
    def _sensors_fit(self) -> bool:
        if not self.wireless:
            return not (self.sensors or self.outputs_per_sensor or self.carries)
        return (
            len(self.outputs_per_sensor) == len(self.sensors)
            and set(self.wireless) <= set(range(len(self.sensors)))
            and sum(self.outputs_per_sensor) == len(self.outputs)
            and min(self.outputs_per_sensor) > 0
            and len(self.carries) == len(self.channels)
            and set(self.carries) <= set(CARRIES)
        )

    @property
    def measured(self) -> tuple[str, ...]:
        """The names of what the plant sends in each step."""
        return self.outputs or self.states

    @property
    def measured_point(self) -> tuple[float, ...]:
        return self.output_point or self.operating_point

    @property
    def reference_point(self) -> tuple[float, ...]:
        """The reference until it is moved."""
        return tuple(self.output_point[self.outputs.index(name)] for name in self.tracked)

    @property
    def input_names(self) -> tuple[str, ...]:
        return input_names(self.actuators, self.inputs_per_actuator)

    @property
    def input_limits(self) -> list[Limits]:
        return paired_limits(self.input_min, self.input_max, len(self.trim))

    @property
    def carried(self) -> tuple[str, ...]:
        """What each channel `carries`, even in a loop with no wireless sensor."""
        return self.carries or (COMMANDS,) * len(self.channels)

    @property
    def nodes(self) -> tuple[str, ...]:
        """Of N actuators, actuator i is node i, and sensor s is node N + s."""
        return self.actuators + self.sensors

    @property
    def wireless_nodes(self) -> tuple[int, ...]:
        """All that a channel can be given to: the actuators, and the sensors that are not wired."""
        N = len(self.actuators)
        return (*range(N), *(N + s for s in self.wireless))

    def name_nodes(self, nodes: Sequence[int]) -> str:
        """Some nodes as a message names them."""
        N, parts = len(self.actuators), []
        for kind, some in (
            ("actuator", [i for i in nodes if i < N]),
            ("sensor", [i for i in nodes if i >= N]),
        ):
            if some:
                names = ", ".join(repr(self.nodes[i]) for i in some[:8])
                more = f" and {len(some) - 8} more" if len(some) > 8 else ""
                parts.append(f"{kind}{'s' * (len(some) > 1)} {names}{more}")
        return " and ".join(parts)

    def inputs_of(self, actuator: int) -> slice:
        """The entries of a control vector that belong to one actuator."""
        edges = (0, *accumulate(self.inputs_per_actuator))
        return slice(edges[actuator], edges[actuator + 1])

    def outputs_of(self, sensor: int) -> slice:
        """The entries of a measurement that belong to one sensor."""
        edges = (0, *accumulate(self.outputs_per_sensor))
        return slice(edges[sensor], edges[sensor + 1])

    def mismatch(
        self, other: "Layout", sides: tuple[str, str] = ("one", "the other"), strict: bool = False
    ) -> str | None:
        """The first difference that keeps two layouts out of one loop. `sides` names the two.

        Unless `strict`, `departures` pass: a model can be tried on a plant that it was not made
        for. So does a number that has been through single precision.
        """
        found = self._differences(other, 1e-9 if strict else _SINGLE_PRECISION)
        for ours, theirs in chain(found, self._departures(other) if strict else ()):
            return contrast(ours, theirs, sides)
        return None

    def departures(self, other: "Layout", sides: tuple[str, str]) -> list[str]:
        """How the period, hold, delay and input limits differ, in layouts that otherwise match."""
        return [contrast(ours, theirs, sides) for ours, theirs in self._departures(other)]

    def _differences(self, other: "Layout", tolerance: float) -> Iterator[tuple[str, str]]:
        for kind in _NAMES:
            ours, theirs = getattr(self, kind), getattr(other, kind)
            if len(ours) != len(theirs):
                yield f"{len(ours)} {kind}" + " outputs" * (kind == "tracked"), f"{len(theirs)}"
        if self.loads and other.loads and self.loads != other.loads:
            yield f"measured_loads is {list(self.loads)}", f"{list(other.loads)}"
        for kind in ("inputs_per_actuator", "outputs_per_sensor", "wireless", "carries"):
            if (ours := list(getattr(self, kind))) != (theirs := list(getattr(other, kind))):
                yield f"{kind} {ours}", f"{theirs}"
        if self.plan_steps != other.plan_steps:
            mine, yours = (
                f"{k}" if k > 1 else '1 (on_loss is not "plan")'
                for k in (self.plan_steps, other.plan_steps)
            )
            yield f"plan_steps is {mine}", yours
        for kind in _NAMES:
            for k, a, b in self._pairs(other, kind):
                if a != b:
                    yield f"{kind}[{k}] is named {a!r}", f"{b!r}"
        for kind in ("trim", "operating_point", "output_point"):
            for k, a, b in self._pairs(other, kind):
                if not math.isclose(a, b, rel_tol=tolerance):
                    yield f"{kind}[{k}] is {a!r}", f"{b!r}"

    def _departures(self, other: "Layout") -> Iterator[tuple[str, str]]:
        for key in ("period", "hold_steps", "delay"):
            if getattr(self, key) != getattr(other, key):
                yield f"{key} is {getattr(self, key)}", f"{getattr(other, key)}"
        for kind in ("input_min", "input_max", "input_rate"):
            for k, a, b in self._pairs(other, kind):
                if a != b and (
                    None in (a, b) or not math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
                ):
                    a, b = ("unset" if limit is None else f"{limit:.12g}" for limit in (a, b))
                    yield f"{kind}[{k}] is {a}", b
                    break

    def _pairs(self, other: "Layout", kind: str) -> Iterator[tuple[int, Any, Any]]:
        """There are none where one side does not say. One with no `input_rate` has no limit."""
        unset = (None,) * len(self.trim) * (kind == "input_rate")
        return zip(count(), *(getattr(side, kind) or unset for side in (self, other)))


def on_loss_in_words(hold_steps: int, plan_steps: int) -> str:
    """What an actuator does while no packet reaches it."""
    if plan_steps > 1:
        return f"follow its last plan of {plan_steps} steps, then the trim"
    return f"hold for {hold_steps} steps, then the trim" if hold_steps else "the trim"


def contrast(ours: object, theirs: object, sides: tuple[str, str]) -> str:
    """A difference as every message words it."""
    return f"{ours} in {sides[0]}, but {theirs} in {sides[1]}"


def paired_limits(
    low: Sequence[float | None], high: Sequence[float | None], signals: int
) -> list[Limits]:
    """A side that is empty is open for every signal."""
    unset = (None,) * signals
    return list(zip(low or unset, high or unset, strict=True))


def input_names(actuators: Sequence[str], sizes: Sequence[int]) -> tuple[str, ...]:
    """Each input by its actuator, with an index if that has several."""
    return tuple(
        name if size == 1 else f"{name}[{k}]"
        for name, size in zip(actuators, sizes, strict=True)
        for k in range(size)
    )
