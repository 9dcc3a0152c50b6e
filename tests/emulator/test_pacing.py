"""The emulated plant's real time, on a clock that only the test moves."""

import os
import resource
from collections import deque
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import rigs
from dira_emulator import plant_process
from dira_emulator.true_plant import TruePlant


@pytest.mark.parametrize(("answer", "missed"), [(0.8, 0), (1.2, 100)])
def test_a_slow_plant_slips_and_does_not_shorten_the_time_for_commands(answer, missed, monkeypatch):
    scenario, period = rigs.scenario(rigs.plant(0.5, 1.0), rigs.channel(0.1)), 1e-3
    clock = SimpleNamespace(now=0.0, answered=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(plant_process, "time", clock)

    class SlowPlant(TruePlant):
        def advance(self, control, reached, late):
            clock.now += 0.6 * period
            return super().advance(control, reached)

    def collect(seconds=0.0):
        clock.now += min(seconds, 0.01 * period) + 1e-12

    plant = SlowPlant(scenario.plant, 0, 100)
    client = Mock(run=1, absent=(), setpoint=plant.state, reference=plant.state[:0])
    client.send = lambda *_: setattr(clock, "answered", clock.now + answer * period)
    client.schedule = lambda: (0,) if clock.now >= clock.answered else None
    link = Mock(collect=collect, owed=lambda _: set(), delivered=0, peer_table=Mock(absent=list))
    link.control, link.reached = plant.state[None], plant.state[None] != 0
    process = plant_process.PlantProcess(scenario, plant, 0, client, link, 1.0, lambda: False)
    report = process.run(100, period, keep_traces=False)
    assert report.missed == missed
    assert report.slipped == pytest.approx(100 * (min(answer, 1) + 0.6 - 1), abs=3)


class FifoCore:
    """Threads of one real-time priority, which run in the order in which they woke.

    Each entry of the queue is a step, and how many threads it has yet to pass through.
    """

    HOPS = 8

    def __init__(self, work, pause_at):
        self.now, self.queue, self.answered = 0.0, deque(), -1
        self.ru_nivcsw = 0  # how often the plant gave way
        self._hop, self._pause_at = work / self.HOPS, pause_at

    def monotonic(self):
        return self.now

    def take_turns(self):
        """Those that are waiting now run before the plant does."""
        self.ru_nivcsw += bool(self.queue)
        for _ in range(len(self.queue)):
            step, hops = self.queue.popleft()
            self.now += self._hop + 0.05 * ((step, hops) == (self._pause_at, 4))
            if hops > 1:
                self.queue.append((step, hops - 1))
            else:
                self.answered = step

    def sleep(self, seconds=0.0):
        """Until the time is up, or an answer has come."""
        until, before = self.now + seconds, self.answered
        while self.queue and self.now < until and self.answered == before:
            self.take_turns()
        if self.answered == before:
            self.now = max(self.now, until) + 1e-12


@pytest.mark.parametrize(
    ("work", "pause_at", "slipped"),
    [(0.9, None, 0), (0.9, 20, 50), (1.2, None, 20)],
    ids=["it fits", "the kernel throttles it", "it does not fit"],
)
def test_on_a_full_core_at_a_real_time_priority_periods_slip_and_no_step_is_missed(
    work, pause_at, slipped, monkeypatch
):
    scenario, period = rigs.scenario(rigs.plant(0.5, 1.0), rigs.channel(0.1)), 1e-3
    core = FifoCore(work * period, pause_at)
    monkeypatch.setattr(plant_process, "time", core)
    monkeypatch.setattr(resource, "getrusage", lambda _: core)
    monkeypatch.setattr(os, "sched_getparam", lambda _: os.sched_param(1))
    monkeypatch.setattr(os, "sched_yield", core.take_turns)
    plant = TruePlant(scenario.plant, 0, 100)
    client = Mock(run=1, absent=(), setpoint=plant.state, reference=plant.state[:0])
    client.send = lambda *_: core.queue.append((client.step, core.HOPS))
    client.schedule = lambda: (0,) if core.answered == client.step else None
    link = Mock(collect=core.sleep, owed=lambda _: set(), delivered=0, peer_table=Mock(absent=list))
    link.control, link.reached, link.late = plant.state[None], plant.state[None] != 0, None
    process = plant_process.PlantProcess(scenario, plant, 0, client, link, 1.0, lambda: False)
    report = process.run(100, period, keep_traces=False)
    assert (report.missed, report.slipped) == (0, pytest.approx(slipped, abs=2))
