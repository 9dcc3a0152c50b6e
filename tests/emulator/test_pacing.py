"""The emulated plant's real time, on a clock that only the test moves."""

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
        def advance(self, control, reached):
            clock.now += 0.6 * period
            return super().advance(control, reached)

    def collect(seconds=0.0):
        clock.now += min(seconds, 0.01 * period) + 1e-12

    plant = SlowPlant(scenario.plant, 0, 100)
    client = Mock(run=1, absent=(), setpoint=plant.state, reference=plant.state[:0])
    client.send = lambda *_: setattr(clock, "answered", clock.now + answer * period)
    client.schedule = lambda: (0,) if clock.now >= clock.answered else None
    link = Mock(collect=collect, owed=lambda _: set(), delivered=0, peer_table=Mock(owners=[1]))
    link.control, link.reached = plant.state[None], plant.state[None] != 0
    process = plant_process.PlantProcess(scenario, plant, 0, client, link, 1.0, lambda: False)
    report = process.run(100, period, keep_traces=False)
    assert report.missed == missed
    assert report.slipped == pytest.approx(100 * (min(answer, 1) + 0.6 - 1), abs=3)
