"""What a gateway and one node share: a secret key, and the terms that no datagram repeats."""

import json
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar

from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.layout import Layout, contrast
from dira_protocol.timing.clocks import microseconds
from dira_protocol.toml_files import only_keys, read_toml
from dira_protocol.wire.messages import Malformed, typed, typed_list

FORMAT = 1
KEY_BYTES = 32
MAX_VALUES = 8000  # in one packet, so that it fits a UDP datagram


class NodePairing:
    """Of an actuator or of a sensor."""

    KIND: ClassVar[str]
    TERMS: ClassVar[dict[str, type]]  # with their types in the file
    _SIZES: ClassVar[tuple[str, ...]]  # what must fit even a loop with another timing
    name: str
    index: int  # among the loop's actuators, or its sensors
    period: float  # seconds
    key: bytes

    def __post_init__(self) -> None:
        self._require(len(self.key) == KEY_BYTES, f"the key must have {KEY_BYTES} bytes")
        self._require(0 <= self.index < 2**15, "the index must be from 0 to 32767")
        self._require(1e-5 <= self.period <= 1000, "the period must be from 10 µs to 1000 s")
        cause = f"a packet must carry from 1 to {MAX_VALUES} numbers"
        self._require(0 < self.values <= MAX_VALUES, cause)

    @property
    def values(self) -> int:
        """The numbers in one packet."""
        raise NotImplementedError

    @property
    def period_us(self) -> int:
        return microseconds(self.period)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a `NAME.pairing`, as `dira pair` wrote it."""
        table = read_toml(path, "pairing", FORMAT)
        kind: Any = SensorPairing if "outputs" in table else Pairing
        only_keys(table, ("format", "name", "key", *kind.TERMS), str(path))
        try:
            terms = {
                key: typed_list(table[key], float) if of is tuple else typed(table[key], of)
                for key, of in kind.TERMS.items()
            }
            key = bytes.fromhex(typed(table["key"], str))
            pairing = kind(name=typed(table["name"], str), key=key, **terms)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except KeyError as error:
            raise InputError(f"{path}: has no {error}; give a file made by dira pair") from None
        except (ValueError, Malformed):
            raise InputError(f"{path}: holds no pairing; give a file made by dira pair") from None
        if not isinstance(pairing, cls):
            raise InputError(
                f"{path}: is for the {kind.KIND} {pairing.name!r}; give the {cls.KIND}'s pairing"
            )
        return pairing

    def to_toml(self) -> str:
        terms = "".join(f"{key} = {json.dumps(getattr(self, key))}\n" for key in self.TERMS)
        return f'format = {FORMAT}\nname = {quoted(self.name)}\n{terms}key = "{self.key.hex()}"\n'

    def check(self, layout: Layout, timing: bool = True) -> None:
        """Raise `InputError` unless it was made for such a loop, or one with another `timing`."""
        nodes = {layout.nodes[node]: node for node in layout.wireless_nodes}
        wanted = new_pairing(layout, nodes[self.name]) if self.name in nodes else None
        if not isinstance(wanted, type(self)):
            raise InputError(f"the loop has no {self.KIND} named {self.name!r}, as a pairing has")
        for key in self.TERMS if timing else self._SIZES:
            if (ours := getattr(self, key)) != (theirs := getattr(wanted, key)):
                sides = (f"the pairing of {self.name!r}", "the loop")
                difference = contrast(f"{key} is {ours}", theirs, sides)
                raise InputError(f"{difference}; run dira pair on the model in service")

    def _require(self, holds: bool, cause: str) -> None:
        if not holds:
            raise InputError(f"the pairing of {self.name!r}: {cause}")


@dataclass(frozen=True)
class Pairing(NodePairing):
    """An actuator's."""

    KIND = "actuator"
    TERMS: ClassVar[dict[str, type]] = {
        "index": int,
        "period": float,
        "plan_steps": int,
        "hold_steps": int,
        "trim": tuple,
    }
    _SIZES = ("index", "plan_steps", "inputs")

    name: str
    index: int
    period: float
    plan_steps: int
    hold_steps: int
    trim: tuple[float, ...]
    key: bytes = field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0 <= self.hold_steps < 2**32, "hold_steps must be from 0 to 2**32 - 1")
        self._require(self.plan_steps == 1 or not self.hold_steps, "a plan cannot also be held")

    @property
    def inputs(self) -> int:
        return len(self.trim)

    @property
    def values(self) -> int:
        return self.inputs * self.plan_steps

    @property
    def packet_life(self) -> int:
        """The steps that one packet covers."""
        return self.plan_steps + self.hold_steps

    @classmethod
    def new(cls, layout: Layout, index: int) -> Self:
        terms = layout.period, layout.plan_steps, layout.hold_steps
        trim, key = layout.trim[layout.inputs_of(index)], secrets.token_bytes(KEY_BYTES)
        return cls(layout.actuators[index], index, *terms, trim, key)


@dataclass(frozen=True)
class SensorPairing(NodePairing):
    KIND = "wireless sensor"
    TERMS: ClassVar[dict[str, type]] = {"index": int, "period": float, "outputs": int}
    _SIZES = ("index", "outputs")

    name: str
    index: int
    period: float
    outputs: int
    key: bytes = field(repr=False)

    @property
    def values(self) -> int:
        return self.outputs


def new_pairing(layout: Layout, node: int) -> NodePairing:
    if (s := node - len(layout.actuators)) < 0:
        return Pairing.new(layout, node)
    outputs, key = layout.outputs_per_sensor[s], secrets.token_bytes(KEY_BYTES)
    return SensorPairing(layout.sensors[s], s, layout.period, outputs, key)


P = TypeVar("P", bound=NodePairing)


def load_pairings(paths: Sequence[StrPath], kind: type[P]) -> tuple[P, ...]:
    """Of different nodes."""
    pairings: dict[str, P] = {}
    for path in paths:
        pairing = kind.load(path)
        if pairings.setdefault(pairing.name, pairing) is not pairing:
            raise InputError(f"{path}: is a second pairing of {pairing.name!r}; give one for each")
    return tuple(pairings.values())


def quoted(text: str) -> str:
    """As a TOML string."""
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda c: f"\\u{ord(c[0]):04x}", text) + '"'
