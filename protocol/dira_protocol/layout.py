"""What a model and a rig must agree on before they may run together."""

import math
from dataclasses import dataclass
from itertools import accumulate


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

    def inputs_of(self, actuator: int) -> slice:
        """The entries of a control vector that belong to one actuator."""
        edges = (0, *accumulate(self.inputs_per_actuator))
        return slice(edges[actuator], edges[actuator + 1])

    def mismatch(self, other: "Layout") -> str | None:
        """The first difference that keeps two layouts out of one loop, as "ours against theirs".

        Period, hold and delay may differ: a model can be tried on a plant that it was not made for.
        """
        for kind in ("states", "actuators", "channels"):
            ours, theirs = getattr(self, kind), getattr(other, kind)
            if len(ours) != len(theirs):
                return f"{len(ours)} {kind} against {len(theirs)}"
        if self.inputs_per_actuator != other.inputs_per_actuator:
            ours, theirs = list(self.inputs_per_actuator), list(other.inputs_per_actuator)
            return f"inputs_per_actuator {ours} against {theirs}"
        for kind in ("states", "actuators", "channels"):
            for k, (a, b) in enumerate(zip(getattr(self, kind), getattr(other, kind), strict=True)):
                if a != b:
                    return f"{kind}[{k}] is named {a!r} against {b!r}"
        for kind in ("trim", "operating_point"):
            for k, (a, b) in enumerate(zip(getattr(self, kind), getattr(other, kind), strict=True)):
                if not math.isclose(a, b, rel_tol=1e-9):
                    return f"{kind}[{k}] is {a!r} against {b!r}"
        return None
