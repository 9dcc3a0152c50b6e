"""What a peer claims when it joins, how that is checked, and what it is told in return."""

import struct
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

from dira_protocol.layout import Layout, contrast
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed, Packet, typed, typed_limits, typed_list

ROLES = ("plant", "actuator", "sensor", "learner", "operator")
PLANT, ACTUATOR, SENSOR, LEARNER, OPERATOR = ROLES
NODE_ROLES = (ACTUATOR, SENSOR)  # a peer that stands for both kinds of node joins as an actuator
BEAT_SECONDS = 0.2  # how often a peer shows that it is alive, or repeats its hello
PEER_TIMEOUT = 1.0  # the default for how long a silent peer counts as alive

SIDES = ("the loop", "the peer")

_WELCOME = struct.Struct("<ddII")  # time-out, period, hold steps, bytes of trims
_RETRY = struct.Struct("<d")
_LONGEST_REASON = 1000
_SWITCHES = ("experience", "plans", "timed", "gateway", "polls")


@dataclass(frozen=True)
class Claim:
    """One actuator that a peer drives. Without a trim, it takes the one that it is told."""

    name: str
    inputs: int
    trim: tuple[float, ...] | None = None


@dataclass(frozen=True)
class SensorClaim:
    """One wireless sensor that a peer reads."""

    name: str
    outputs: int


@dataclass(frozen=True)
class Hello:
    role: str
    states: tuple[str, ...] = ()  # the names of what a plant measures
    actuators: tuple[Claim, ...] = ()  # an actuator's
    layout: Layout | None = None  # from any peer that knows all of it
    experience: bool = False  # whether a learner wants the stream on this connection
    plans: bool = False  # whether an actuator can follow a plan
    timed: bool = False  # whether a plant says when it measured, or a node wants to know
    gateway: bool = False  # whether an actuator wants the layout too
    sensors: tuple[SensorClaim, ...] = ()  # a sensor's, or an actuator's that has both
    polls: bool = False  # whether a plant wants sensors named too, in schedules and beats

    def encode(self) -> bytes:
        fields = asdict(self, dict_factory=lambda items: {k: v for k, v in items if v is not None})
        fields = {key: value for key, value in fields.items() if value}
        return messages.encode(messages.HELLO, messages.pack_json(fields))

    @classmethod
    def decode(cls, body: bytes) -> Self:
        fields = messages.unpack_json(body)
        claims = tuple(
            Claim(
                typed(claim.get("name"), str),
                typed(claim.get("inputs"), int),
                None if claim.get("trim") is None else typed_list(claim["trim"], float),
            )
            for claim in typed_list(fields.get("actuators", []), dict)
        )
        sensors = tuple(
            SensorClaim(typed(claim.get("name"), str), typed(claim.get("outputs"), int))
            for claim in typed_list(fields.get("sensors", []), dict)
        )
        return cls(
            typed(fields.get("role"), str),
            typed_list(fields.get("states", []), str),
            claims,
            None if fields.get("layout") is None else decode_layout(fields["layout"]),
            sensors=sensors,
            **{key: typed(fields.get(key, False), bool) for key in _SWITCHES},
        )

    def nodes(self, layout: Layout) -> list[int]:
        """Those that it stands for, in a loop that it fits."""
        N = len(layout.actuators)
        return [layout.actuators.index(claim.name) for claim in self.actuators] + [
            N + layout.sensors.index(claim.name) for claim in self.sensors
        ]

    def mismatch(self, layout: Layout) -> str | None:
        """Why this peer does not fit a loop."""
        if self.actuators and layout.plan_steps > 1 and not self.plans:
            return (
                f"actuator {self.actuators[0].name[:80]!r} cannot take plans, and the loop sends "
                f'plans of {layout.plan_steps} steps; upgrade it, or train with on_loss = "hold"'
            )
        if self.layout:
            ours = layout
            if not self.layout.outputs and self.role != LEARNER:
                # Such a peer may be older than outputs. What a plant sends is checked below.
                ours = replace(layout, outputs=(), output_point=(), tracked=())
            if not (self.layout.wireless or self.polls or self.sensors or self.role == LEARNER):
                # Or older than wireless sensors, which it has nothing to do with.
                ours = replace(ours, sensors=(), outputs_per_sensor=(), wireless=(), carries=())
            if difference := ours.mismatch(self.layout, SIDES):
                return difference
        if self.role == PLANT and layout.outputs:
            return layout.mismatch(replace(layout, outputs=self.states), SIDES)
        if self.role == PLANT:
            return layout.mismatch(replace(layout, states=self.states), SIDES)
        if (self.sensors or self.role == SENSOR) and (difference := self._sensor_mismatch(layout)):
            return difference
        if self.role != ACTUATOR:
            return None
        if not 0 < len({claim.name for claim in self.actuators}) == len(self.actuators):
            return "an actuator must name one actuator or more, each once"
        trim, index = list(layout.trim), {name: i for i, name in enumerate(layout.actuators)}
        starts = [0, *accumulate(layout.inputs_per_actuator)]
        for claim in self.actuators:
            if (i := index.get(claim.name)) is None:
                known = ", ".join(map(repr, layout.actuators[:8]))
                return f"no actuator is named {claim.name[:80]!r} (the names begin {known})"
            size = layout.inputs_per_actuator[i]
            for given in (claim.inputs, size if claim.trim is None else len(claim.trim)):
                if given != size:
                    return contrast(f"{claim.name!r} has {size} inputs", given, SIDES)
            if claim.trim is not None:
                trim[starts[i] : starts[i + 1]] = claim.trim
        return layout.mismatch(replace(layout, trim=tuple(trim)), SIDES)

    def _sensor_mismatch(self, layout: Layout) -> str | None:
        if not 0 < len({claim.name for claim in self.sensors}) == len(self.sensors):
            return "a sensor must name one sensor or more, each once"
        sizes = {layout.sensors[s]: layout.outputs_per_sensor[s] for s in layout.wireless}
        for claim in self.sensors:
            if (size := sizes.get(claim.name)) is None:
                known = ", ".join(map(repr, list(sizes)[:8]))
                hint = f"the names begin {known}" if sizes else "the loop has none"
                return f"no wireless sensor is named {claim.name[:80]!r} ({hint})"
            if claim.outputs != size:
                return contrast(f"{claim.name!r} has {size} outputs", claim.outputs, SIDES)
        return None


@dataclass(frozen=True)
class Welcome:
    run: int  # for a plant, the run that its states must carry
    timeout: float  # seconds of silence after which each side takes the other for gone
    period: float
    hold_steps: int
    trims: tuple[Packet, ...] = ()  # for an actuator: its indices and trims, in the hello's order
    layout: Layout | None = None  # for every peer but a plain actuator
    plan_steps: int = 1
    timed: bool = False  # the hello asked for times, and the other end knows of them

    @cached_property
    def sizes(self) -> dict[int, int]:
        """The number of values in a packet, for each of the peer's actuators."""
        return {packet.actuator: self.plan_steps * len(packet.inputs) for packet in self.trims}

    def encode(self) -> bytes:
        trims = messages.pack_packets(self.trims)
        body = _WELCOME.pack(self.timeout, self.period, self.hold_steps, len(trims)) + trims
        if self.layout:
            body += messages.pack_json(asdict(self.layout))
        flags = messages.TIMED * self.timed
        return messages.encode(messages.WELCOME, body, self.run, self.plan_steps - 1, flags)

    @classmethod
    def decode(cls, run: int, body: bytes, step: int = 0, flags: int = 0) -> Self:
        if len(body) < _WELCOME.size:
            raise Malformed("truncated")
        timeout, period, hold_steps, size = _WELCOME.unpack_from(body)
        end = _WELCOME.size + size
        if not (timeout > 0 and 0 < period < 1e300 and end <= len(body)):
            raise Malformed
        trims = tuple(messages.unpack_packets(body[_WELCOME.size : end]))
        layout = decode_layout(messages.unpack_json(body[end:])) if body[end:] else None
        timed = bool(flags & messages.TIMED)
        return cls(run, timeout, period, hold_steps, trims, layout, step + 1, timed)


@dataclass(frozen=True)
class Refusal:
    reason: str
    retry: float = 0.0  # seconds for which it is worth asking again: the holder may be dead

    def encode(self) -> bytes:
        text = self.reason[:_LONGEST_REASON].encode(errors="replace")
        return messages.encode(messages.REFUSE, _RETRY.pack(self.retry) + text)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        if len(body) < _RETRY.size:
            raise Malformed("truncated")
        text = body[_RETRY.size :].decode(errors="replace")
        return cls("".join(c if c.isprintable() else "?" for c in text), *_RETRY.unpack_from(body))


def decode_layout(fields: Any) -> Layout:
    """From JSON. The keys after `delay` came later, and so may be missing."""
    get = typed(fields, dict).get
    layout = Layout(
        states=typed_list(get("states"), str),
        actuators=typed_list(get("actuators"), str),
        channels=typed_list(get("channels"), str),
        inputs_per_actuator=typed_list(get("inputs_per_actuator"), int),
        period=typed(get("period"), float),
        operating_point=typed_list(get("operating_point"), float),
        trim=typed_list(get("trim"), float),
        hold_steps=typed(get("hold_steps"), int),
        delay=typed(get("delay"), int),
        input_min=typed_limits(get("input_min", [])),
        input_max=typed_limits(get("input_max", [])),
        outputs=typed_list(get("outputs", []), str),
        output_point=typed_list(get("output_point", []), float),
        tracked=typed_list(get("tracked", []), str),
        plan_steps=typed(get("plan_steps", 1), int),
        input_rate=typed_limits(get("input_rate", [])),
        sensors=typed_list(get("sensors", []), str),
        outputs_per_sensor=typed_list(get("outputs_per_sensor", []), int),
        wireless=typed_list(get("wireless", []), int),
        carries=typed_list(get("carries", []), str),
        loads=typed_list(get("loads", []), str),
        load_point=typed_list(get("load_point", []), float),
    )
    if not layout.consistent:
        raise Malformed
    return layout
