"""The kinds of alarm, and those that stand."""

from collections.abc import Mapping
from dataclasses import dataclass

from dira_protocol import Layout

# The gravest first.
ALARMS = (
    NON_FINITE := "non_finite",
    RUNAWAY := "runaway",
    OUTAGE := "outage",
    SLOW := "slow",
    FROZEN := "frozen",
    LIMIT := "limit",
    ACTUATOR := "actuator",
    SENSOR := "sensor",
    STUCK := "stuck",
    OFF_TARGET := "off_target",
    MISFIT := "misfit",
)

# What a check finds: each signal or node at fault, or None for all, and what is wrong with it.
Findings = Mapping[int | None, str]


@dataclass(frozen=True)
class Alarm:
    kind: str
    signal: str | None  # the output or the node; None if it is about all of them
    text: str  # the fault in words, with the latest values


class Alarms:
    def __init__(self, layout: Layout) -> None:
        self.counts = dict.fromkeys(ALARMS, 0)
        self.raised: list[Alarm] = []  # for the caller to take
        self.by_kind: dict[str, dict[int | None, Alarm]] = {}  # only the kinds that stand
        self._layout = layout

    @property
    def standing(self) -> list[Alarm]:
        return [alarm for kind in ALARMS for alarm in self.by_kind.get(kind, {}).values()]

    @property
    def gravest(self) -> str | None:
        return next((kind for kind in ALARMS if kind in self.by_kind), None)

    def update(self, kind: str, findings: Findings) -> None:
        """Raise those that are new, reword those that stand, and clear the others of this kind."""
        layout = self._layout
        names = {ACTUATOR: layout.actuators, SENSOR: layout.sensors}.get(kind, layout.measured)
        before = self.by_kind.pop(kind, {})
        for index, fault in findings.items():
            signal = None if index is None else names[index]
            alarm = Alarm(kind, signal, fault if signal is None else f"{signal!r} {fault}")
            if index not in before:
                self.raised.append(alarm)
                self.counts[kind] += 1
            self.by_kind.setdefault(kind, {})[index] = alarm
