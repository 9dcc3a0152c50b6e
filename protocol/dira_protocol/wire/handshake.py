"""What a peer claims when it joins, how that is checked, and what it is told in return."""

import struct
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

from dira_protocol.layout import Layout
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Malformed, Packet, typed, typed_list

PLANT, ACTUATOR, LEARNER, OPERATOR = ROLES = ("plant", "actuator", "learner", "operator")
BEAT_SECONDS = 0.2  # how often a peer shows that it is alive, or repeats its hello
PEER_TIMEOUT = 1.0  # the default for how long a silent peer counts as alive

_WELCOME = struct.Struct("<ddII")  # time-out, period, hold steps, bytes of trims
_RETRY = struct.Struct("<d")


@dataclass(frozen=True)
class Claim:
    """One actuator that a peer drives. Without a trim, it takes the one that it is told."""

    name: str
    inputs: int
    trim: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Hello:
    role: str
    states: tuple[str, ...] = ()  # a plant's
    actuators: tuple[Claim, ...] = ()  # an actuator's
    layout: Layout | None = None  # from any peer that knows all of it
    experience: bool = False  # whether a learner wants the stream on this connection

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
        return cls(
            typed(fields.get("role"), str),
            typed_list(fields.get("states", []), str),
            claims,
            _layout(fields.get("layout")),
            typed(fields.get("experience", False), bool),
        )

    def mismatch(self, layout: Layout) -> str | None:
        """Why this peer does not fit a loop, as "the loop's against the peer's"."""
        if self.layout and (difference := layout.mismatch(self.layout)):
            return difference
        if self.role == PLANT:
            return layout.mismatch(replace(layout, states=self.states))
        if self.role != ACTUATOR:
            return None
        if not 0 < len({claim.name for claim in self.actuators}) == len(self.actuators):
            return "an actuator must name one actuator or more, each once"
        for claim in self.actuators:
            if claim.name not in layout.actuators:
                known = ", ".join(map(repr, layout.actuators[:8]))
                return f"no actuator is named {claim.name[:80]!r} (the names begin {known})"
            span = layout.inputs_of(layout.actuators.index(claim.name))
            trim = list(layout.trim)
            size = len(trim[span])
            for given in (claim.inputs, size if claim.trim is None else len(claim.trim)):
                if given != size:
                    return f"{claim.name!r} has {size} inputs against {given}"
            if claim.trim is not None:
                trim[span] = claim.trim
                if difference := layout.mismatch(replace(layout, trim=tuple(trim))):
                    return difference
        return None


@dataclass(frozen=True)
class Welcome:
    run: int  # for a plant, the run that its states must carry
    timeout: float  # seconds of silence after which each side takes the other for gone
    period: float
    hold_steps: int
    trims: tuple[Packet, ...] = ()  # for an actuator: its indices and trims, in the hello's order
    layout: Layout | None = None  # for every other role

    @cached_property
    def sizes(self) -> dict[int, int]:
        """The number of inputs of each of the peer's actuators."""
        return {packet.actuator: len(packet.inputs) for packet in self.trims}

    def encode(self) -> bytes:
        trims = messages.pack_packets(self.trims)
        body = _WELCOME.pack(self.timeout, self.period, self.hold_steps, len(trims)) + trims
        if self.layout:
            body += messages.pack_json(asdict(self.layout))
        return messages.encode(messages.WELCOME, body, self.run)

    @classmethod
    def decode(cls, run: int, body: bytes) -> Self:
        if len(body) < _WELCOME.size:
            raise Malformed("truncated")
        timeout, period, hold_steps, size = _WELCOME.unpack_from(body)
        end = _WELCOME.size + size
        if not (timeout > 0 and period > 0 and end <= len(body)):
            raise Malformed
        trims = tuple(messages.unpack_packets(body[_WELCOME.size : end]))
        layout = _layout(messages.unpack_json(body[end:])) if body[end:] else None
        return cls(run, timeout, period, hold_steps, trims, layout)


@dataclass(frozen=True)
class Refusal:
    reason: str
    retry: float = 0.0  # seconds for which it is worth asking again: the holder may be dead

    def encode(self) -> bytes:
        return messages.encode(messages.REFUSE, _RETRY.pack(self.retry) + self.reason.encode())

    @classmethod
    def decode(cls, body: bytes) -> Self:
        if len(body) < _RETRY.size:
            raise Malformed("truncated")
        text = body[_RETRY.size :].decode(errors="replace")
        return cls("".join(c if c.isprintable() else "?" for c in text), *_RETRY.unpack_from(body))


def _layout(fields: Any) -> Layout | None:
    if fields is None:
        return None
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
    )
    if (len(layout.operating_point), len(layout.inputs_per_actuator), len(layout.trim)) != (
        len(layout.states),
        len(layout.actuators),
        sum(layout.inputs_per_actuator),
    ):
        raise Malformed
    return layout
