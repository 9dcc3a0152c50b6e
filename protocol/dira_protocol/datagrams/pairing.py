"""What a gateway and one actuator share: a secret key, and the terms that no datagram repeats."""

import json
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from dira_protocol.errors import InputError
from dira_protocol.files import StrPath
from dira_protocol.layout import Layout, contrast
from dira_protocol.timing.clocks import microseconds
from dira_protocol.toml_files import only_keys, read_toml
from dira_protocol.wire.messages import Malformed, typed, typed_list

FORMAT = 1
KEY_BYTES = 32
MAX_VALUES = 8000  # in one packet, so that it fits a UDP datagram
_TERMS = ("index", "period", "plan_steps", "hold_steps", "trim")


@dataclass(frozen=True)
class Pairing:
    name: str
    index: int  # among the loop's actuators
    period: float  # seconds
    plan_steps: int
    hold_steps: int
    trim: tuple[float, ...]
    key: bytes = field(repr=False)

    def __post_init__(self) -> None:
        values = len(self.trim) * self.plan_steps
        for holds, cause in (
            (len(self.key) == KEY_BYTES, f"the key must have {KEY_BYTES} bytes"),
            (0 <= self.index < 2**15, "the index must be from 0 to 32767"),
            (1e-5 <= self.period <= 1000, "the period must be from 10 µs to 1000 s"),
            (0 < values <= MAX_VALUES, f"a packet must carry from 1 to {MAX_VALUES} numbers"),
            (0 <= self.hold_steps < 2**32, "hold_steps must be from 0 to 2**32 - 1"),
            (self.plan_steps == 1 or not self.hold_steps, "a plan cannot also be held"),
        ):
            if not holds:
                raise InputError(f"the pairing of {self.name!r}: {cause}")

    @property
    def inputs(self) -> int:
        return len(self.trim)

    @property
    def period_us(self) -> int:
        return microseconds(self.period)

    @property
    def packet_life(self) -> int:
        """The steps that one packet covers."""
        return self.plan_steps + self.hold_steps

    @classmethod
    def new(cls, layout: Layout, index: int) -> Self:
        terms = layout.period, layout.plan_steps, layout.hold_steps
        trim, key = layout.trim[layout.inputs_of(index)], secrets.token_bytes(KEY_BYTES)
        return cls(layout.actuators[index], index, *terms, trim, key)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a `NAME.pairing`, as `dira pair` wrote it."""
        table = read_toml(path, "pairing", FORMAT)
        only_keys(table, ("format", "name", "key", *_TERMS), str(path))
        try:
            return cls(
                typed(table["name"], str),
                typed(table["index"], int),
                typed(table["period"], float),
                typed(table["plan_steps"], int),
                typed(table["hold_steps"], int),
                typed_list(table["trim"], float),
                bytes.fromhex(typed(table["key"], str)),
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except KeyError as error:
            raise InputError(f"{path}: has no {error}; give a file made by dira pair") from None
        except (ValueError, Malformed):
            raise InputError(f"{path}: holds no pairing; give a file made by dira pair") from None

    def to_toml(self) -> str:
        terms = "".join(f"{key} = {json.dumps(getattr(self, key))}\n" for key in _TERMS)
        return f'format = {FORMAT}\nname = {quoted(self.name)}\n{terms}key = "{self.key.hex()}"\n'

    def check(self, layout: Layout, timing: bool = True) -> None:
        """Raise `InputError` unless it was made for such a loop, or one with another `timing`."""
        if self.name not in layout.actuators:
            raise InputError(f"the loop has no actuator named {self.name!r}, as a pairing has")
        wanted = self.new(layout, layout.actuators.index(self.name))
        for key in _TERMS if timing else ("index", "plan_steps", "inputs"):
            if (ours := getattr(self, key)) != (theirs := getattr(wanted, key)):
                sides = (f"the pairing of {self.name!r}", "the loop")
                difference = contrast(f"{key} is {ours}", theirs, sides)
                raise InputError(f"{difference}; run dira pair on the model in service")


def load_pairings(paths: Sequence[StrPath]) -> tuple[Pairing, ...]:
    """Of different actuators."""
    pairings: dict[str, Pairing] = {}
    for path in paths:
        pairing = Pairing.load(path)
        if pairings.setdefault(pairing.name, pairing) is not pairing:
            raise InputError(f"{path}: is a second pairing of {pairing.name!r}; give one for each")
    return tuple(pairings.values())


def quoted(text: str) -> str:
    """As a TOML string."""
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda c: f"\\u{ord(c[0]):04x}", text) + '"'
