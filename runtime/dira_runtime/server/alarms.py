"""The kinds of alarm, and those that stand."""

from collections.abc import Mapping
from dataclasses import dataclass

# The gravest first.
ALARMS = ("non_finite", "runaway", "frozen", "limit", "stuck", "off_target", "misfit")
NON_FINITE, RUNAWAY, FROZEN, LIMIT, STUCK, OFF_TARGET, MISFIT = ALARMS

# What a check finds: the index of each signal at fault, or None for all, and what is wrong with it.
Findings = Mapping[int | None, str]


@dataclass(frozen=True)
class Alarm:
    kind: str
    signal: str | None  # None if it is about all of them
    text: str  # the fault in words, as it was when the alarm was raised


class Alarms:
    def __init__(self, signals: tuple[str, ...]) -> None:
        self.counts = dict.fromkeys(ALARMS, 0)
        self.raised: list[Alarm] = []  # for the caller to take
        self.by_kind: dict[str, dict[int | None, Alarm]] = {}  # only the kinds that stand
        self._signals = signals

    @property
    def standing(self) -> list[Alarm]:
        return [alarm for kind in ALARMS for alarm in self.by_kind.get(kind, {}).values()]

    @property
    def gravest(self) -> str | None:
        return next((kind for kind in ALARMS if kind in self.by_kind), None)

    def update(self, kind: str, findings: Findings) -> None:
        """Raise those that are new, and clear the others of this kind."""
        before = self.by_kind.pop(kind, {})
        for index, fault in findings.items():
            if not (alarm := before.get(index)):
                signal = None if index is None else self._signals[index]
                alarm = Alarm(kind, signal, fault if signal is None else f"{signal!r} {fault}")
                self.raised.append(alarm)
                self.counts[kind] += 1
            self.by_kind.setdefault(kind, {})[index] = alarm
