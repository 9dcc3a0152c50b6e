"""What an emulated plant went through, and the tally from which that is worked out."""

import math
from collections import deque
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from dira_emulator.true_plant import TruePlant
from dira_plant import Scenario
from dira_plant.channel import deliveries, node_reach
from dira_plant.limit_use import LimitUse
from dira_protocol.arrays import Floats

_BATCH = 32  # steps whose packets are counted at once, which takes little longer than for one
_MAX_TRACE_BYTES = 2**28
_STEADY_SHARE, _MOST_STEADY_STEPS = 0.2, 10_000  # the end of a run, which is taken to be steady


@dataclass(frozen=True)
class PlantReport:
    steps: int
    mean_cost: float  # of `x'Wx + u'Ru`, about the set-point; infinite if it diverged
    perfect_network_cost: float
    ratio: float  # of those two in the long run, estimated from the regret, which is less noisy
    diverged: bool
    missed: int  # steps with a command that did not arrive in time, or with a node absent
    slipped: int  # periods that the plant itself slept through, in real time
    delivered: int  # packets that the channels let through
    seconds: float
    states: Floats  # a row for each step in the user's units, for as many as fit in 256 MiB
    _: KW_ONLY
    outputs: Floats = field(default_factory=lambda: np.empty((0, 0)))  # likewise, as they were read
    steady_steps: int = 0  # the last fifth of the run, up to 10,000 steps
    # Over those steps, each tracked output's true value less its reference: the mean, and the RMS.
    steady_error: dict[str, float] = field(default_factory=dict)
    rms_error: dict[str, float] = field(default_factory=dict)
    delivery: dict[str, float | None] = field(default_factory=dict)  # each channel's true rate
    # With wireless sensors or a price on packets: each node's share of all the channels' slots.
    slots: dict[str, float] = field(default_factory=dict)
    limits: LimitUse | None = None  # with `keep_min`, `keep_max` or `input_rate`
    note: str | None = None  # what the figures mean, if the plant was a black box


class Tally:
    def __init__(self, scenario: Scenario, steps: int | None, keep_traces: bool) -> None:
        self._layout = layout = scenario.layout
        n, p = len(layout.states), len(layout.measured)
        room = _MAX_TRACE_BYTES // (8 * max(n, p)) if keep_traces else 0
        self._states, self._outputs = (np.empty((min(steps or room, room), k)) for k in (n, p))
        self._errors: deque[Floats] = deque(maxlen=_MOST_STEADY_STEPS)
        self._reach = node_reach(scenario.channels, len(layout.actuators), len(layout.nodes))
        self._slots = np.zeros(len(layout.nodes))
        self._sharing = layout.wireless_nodes * bool(layout.wireless or scenario.plant.packet_cost)
        self._sent, self._passed = np.zeros((2, len(layout.channels)))
        self._packets: list[tuple[tuple[int, ...], Floats]] = []  # yet to be counted
        self._cost = self._regret = 0.0
        self.steps = self.missed = self.slipped = self.delivered = 0

    def add_signals(self, state: Floats, readings: Floats) -> None:
        if self.steps < len(self._states):
            self._states[self.steps], self._outputs[self.steps] = state, readings

    def add_error(self, error: Floats) -> None:
        self._errors.append(error)

    def add_packets(self, nodes: tuple[int, ...], fade: Floats) -> None:
        self._packets.append((nodes, fade))
        if len(self._packets) == _BATCH:
            self._count_packets()

    def _count_packets(self) -> None:
        if self._packets:
            served, fades = map(np.array, zip(*self._packets, strict=True))
            passed = deliveries(fades, self._reach, served)
            self._sent += (served >= 0).sum(axis=0)
            self._passed += passed.sum(axis=0)
            self._slots += np.bincount(served[served >= 0], minlength=len(self._slots))
            self.delivered += int(passed[served >= len(self._layout.actuators)].sum())  # the polls
            self._packets.clear()

    def end_step(self, cost: float, regret: float) -> None:
        self._cost += cost
        self._regret += regret
        self.steps += 1

    def report(self, plant: TruePlant, seconds: float) -> PlantReport:
        self._count_packets()
        diverged, box = plant.diverged, plant.black_box
        count = self.steps or np.nan
        steady = min(math.ceil(_STEADY_SHARE * self.steps), _MOST_STEADY_STEPS)
        errors = dict(zip(self._layout.tracked, np.array(self._errors)[-steady:].T, strict=False))
        return PlantReport(
            steps=self.steps,
            mean_cost=np.inf if diverged else self._cost / count,
            perfect_network_cost=box.least_cost if box else plant.model.perfect_network.cost,
            ratio=np.inf if diverged else 1 + self._regret / count,
            diverged=diverged,
            missed=self.missed,
            slipped=self.slipped,
            delivered=self.delivered,
            seconds=seconds,
            states=self._states[: self.steps],
            outputs=self._outputs[: self.steps],
            steady_steps=steady,
            steady_error={name: float(e.mean()) for name, e in errors.items()},
            rms_error={name: math.sqrt(np.mean(e**2)) for name, e in errors.items()},
            delivery={
                name: float(self._passed[j] / self._sent[j]) if self._sent[j] else None
                for j, name in enumerate(self._layout.channels)
            },
            slots={
                self._layout.nodes[i]: float(self._slots[i] / len(self._sent) / max(self.steps, 1))
                for i in self._sharing
            },
            limits=plant.limit_use,
            note=box.note if box else None,
        )
