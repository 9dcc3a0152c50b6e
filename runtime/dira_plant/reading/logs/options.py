"""What a user can say about a packet log, and the refusal that asks for it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from dira_plant.reading.fields import at, choose, shown, whole
from dira_protocol import InputError

KINDS = {
    "flags": "delivered flags",
    "lost": "loss flags (1 is lost)",
    "sequence": "sequence numbers",
    "times": "the times of the packets that arrived",
    "value": "a value for each packet that arrived",
}
MOST_CHOICES = 20  # in a refusal
NONE = "none"  # for `by`, `wrap` and `time`: the log has no such thing
SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "millis": 1e-3}
SECONDS |= {"us": 1e-6, "usec": 1e-6, "µs": 1e-6, "μs": 1e-6, "micros": 1e-6, "ns": 1e-9}

Spelling = Callable[[str, object], str]  # an option and its value, as the caller would type them
Choice = tuple[str, Mapping[str, object]]  # a reading in words, and the options that pick it


class AmbiguousLog(InputError):
    """A log has several readings. Only the caller knows how its options are spelled."""

    def __init__(self, cause: str, choices: list[Choice]) -> None:
        super().__init__(cause)
        self.choices = choices

    def explained(self, spell: Spelling) -> InputError:
        lines = [
            f"  {reading}: {' '.join(spell(*option) for option in options.items())}"
            for reading, options in self.choices[:MOST_CHOICES]
        ]
        return InputError("\n".join([f"{self}. Choose:", *lines]))


@dataclass(frozen=True)
class Deadline:
    amount: float
    unit: str | None

    def in_unit(self, unit: str | None) -> float:
        """In the latency's unit. A bare 5 beside milliseconds may mean either, so it is refused."""
        if self.unit and unit:
            return round(self.amount * SECONDS[self.unit] / SECONDS[unit], 9)
        if self.unit:
            raise InputError(
                "the latency's name gives no unit; add one, as in rtt_ms, "
                "or give the deadline as a bare number in the column's own unit"
            )
        if unit and SECONDS[unit] != 1:
            raise AmbiguousLog(
                f"the latency is in {unit}, and the deadline has no unit",
                [(f"in {u}", {"deadline": f"{self.amount:g}{u}"}) for u in (unit, "s")],
            )
        return self.amount


@dataclass(frozen=True)
class LogOptions:
    """Each is None where the file is left to show it."""

    column: str | None = None  # the one that shows the losses
    kind: str | None = None  # one of KINDS
    delivered: str | None = None  # the status that means delivered
    by: str | None = None  # the columns that tell links apart, with commas between them
    link: str | None = None  # the one link to keep
    wrap: int | None = None  # how many values the counter has; 0 if it never wraps around
    time: str | None = None  # the column of times
    latency: str | None = None  # the column of latencies
    deadline: Deadline | None = None

    @classmethod
    def checked(cls, given: Mapping[str, object]) -> "LogOptions":
        options: dict[str, Any] = {}
        for key in OPTIONS:
            if (value := given.get(key)) is not None:
                with at(key):
                    options[key] = _CHECKS.get(key, str)(value)
        return cls(**options)


OPTIONS = tuple(field.name for field in fields(LogOptions))


def is_none(option: str | None) -> bool:
    return option is not None and option.strip().casefold() == NONE


def _wrap(value: object) -> int:
    if isinstance(value, str) and is_none(value):
        return 0
    digits = isinstance(value, str) and re.fullmatch(r"[0-9]{1,18}", value)
    return whole(int(str(value)) if digits else value, 2, 2**53)


def _deadline(value: object) -> Deadline:
    parts = re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d\d?)?) ?(\w*)", str(value).strip().lower()[:40])
    if not parts or not float(parts[1]) or (parts[2] and parts[2] not in SECONDS):
        raise InputError(f"must be a time above 0, such as 20ms or 0.02s, not {shown(value)}")
    return Deadline(float(parts[1]), parts[2] or None)


_CHECKS: dict[str, Callable[[object], object]] = {
    "kind": lambda value: choose(str(value), KINDS, "kind of log"),
    "wrap": _wrap,
    "deadline": _deadline,
}
