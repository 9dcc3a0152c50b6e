"""The server with valves that take long over a move, and with bounds that it keeps."""

from functools import cache

import numpy as np
import pytest
from prometheus_client import generate_latest

from dira_cli import summaries
from dira_runtime.server.metrics import StatusCollector
from dira_runtime.server.monitoring import monitor
from server_bench import Bench, ClosedLoop
from structured_policies import untrained_model
from wire_rig import raised, tanks

SLEW = 0.01  # in a step
KEYS = {"input_rate": SLEW / 0.02, "input_min": -2, "input_max": 2}
KEPT = {"keep_max": (12.0, 14.0)}
HOLD = {"on_loss": "hold", "hold_steps": 20}


@cache
def model(**keys):
    return untrained_model(tanks(**KEYS | HOLD | keys))


def loaded(**options):
    """At rest, with both inputs near -0.5, which is 50 steps from the trim."""
    loop = ClosedLoop(tanks(**KEYS, **HOLD), model(), **options)
    loop.load[:] = 1
    loop.go(150)
    assert loop.y == pytest.approx([10, 12], abs=0.1)
    return loop


def forecasts(loop, steps):
    """In each step, the inputs in force must be those that the plant applied."""
    for _ in range(steps):
        loop.go(1)
        loop.now -= 0.01  # the middle of the step
        status = loop.status()
        loop.now += 0.01
        assert list(status["inputs"].values()) == pytest.approx(loop.applied[-1], abs=1e-9)
    return status


def test_a_stop_and_a_manual_move_are_forecast_as_ramps_and_raise_no_alarm():
    loop = loaded()
    loop.request("stop")
    forecasts(loop, 20)
    halfway = loop.applied[-1]
    assert np.all(halfway < -0.2)
    held = loop.request("manual", inputs={"valve": -1.5})["manual"]
    assert held["pump"] == pytest.approx(halfway[0], abs=SLEW)
    status = forecasts(loop, 60)
    assert status["estimate"]["right"] == pytest.approx(loop.y[1], abs=0.05)
    loop.request("resume")
    loop.go(20)
    assert loop.applied[-1][1] > loop.applied[-20][1]  # back, and not on towards -1.5
    assert raised(loop.go(150)) == {} and loop.y == pytest.approx([10, 12], abs=0.1)


@pytest.mark.parametrize("on_loss", [HOLD, {"on_loss": "zero", "hold_steps": None}])
def test_valves_that_cannot_follow_an_operators_moves_are_not_taken_for_dead(on_loss):
    loop = ClosedLoop(tanks(**KEYS, **on_loss), model(**on_loss))
    for k in range(25):
        loop.request("manual", inputs=dict.fromkeys(("pump", "valve"), (-1) ** k))
        status = loop.go(7)
    assert raised(status) == {}


@pytest.mark.parametrize("change", ["restart", "swap"])
def test_a_restart_or_a_swap_in_the_middle_of_a_move_lets_it_go_on(change, tmp_path):
    loop = loaded(state=tmp_path / "state")
    loop.request("reference", outputs={"left": 8.5})
    loop.go(30)
    if change == "restart":
        loop.restart(away=3)
    else:
        assert loop.swap(model(noise=2e-4))["model"]["swaps"] == 1
    start, levels = len(loop.applied), []
    for _ in range(150):
        status = loop.go(1)
        levels.append(loop.y)
    pump = np.array(loop.applied)[start : start + 25, 0]
    assert np.diff(pump).max() < 1e-9  # it never turns back
    assert np.min(levels, axis=0)[0] > 8.3 and np.abs(np.array(levels)[:, 1] - 12).max() < 0.15
    assert raised(status) == {} and loop.y == pytest.approx([8.5, 12], abs=0.1)


def test_a_ramp_goes_on_through_a_restart_and_then_falls_to_the_trim(tmp_path):
    loop = ClosedLoop(tanks(**KEYS, **HOLD), model(), state=tmp_path / "state")
    loop.request("manual", inputs={"pump": 1})
    loop.go(40)
    loop.restart(away=30)
    assert 0.4 < loop.applied[-1][0] < 0.59  # up for its hold, and then down
    assert loop.go(1)["inputs"]["pump"] == pytest.approx(loop.applied[-1][0], abs=3 * SLEW)


@pytest.mark.parametrize("allowed", [True, False])
def test_a_very_slow_valve_has_its_travel_time_to_meet_a_load(allowed, monkeypatch):
    if not allowed:
        monkeypatch.setattr(monitor, "travel_steps", lambda layout: np.zeros(2))
    loop = ClosedLoop(tanks(**KEYS | HOLD | {"input_rate": 0.05}), model(input_rate=0.05))
    loop.go(10)
    loop.load[:] = 1.5
    assert ("off_target" in raised(loop.go(275))) != allowed


def test_the_status_names_the_bound_that_gives_way():
    bench = Bench(model(**KEPT)).join_all()
    bench.ask([10, 15])
    status = bench.status()
    assert status["giving_way"] == {"right": "keep_max"} and status["outputs"][1]["excess"] > 0.5
    assert "'right' cannot be kept within its keep_max of 14" in summaries.headline(status)
    metrics = generate_latest(StatusCollector(bench.status)).decode()
    assert 'dira_bound_giving_way{output="right",side="keep_max"} 1.0' in metrics
    assert 'dira_bound_giving_way{output="left",side="keep_max"} 0.0' in metrics
    bench.request("manual")
    bench.ask([10, 15])
    assert bench.status()["giving_way"] == {}  # the model's plan is not the one in force


def test_a_reference_past_a_kept_bound_is_refused_or_if_the_plant_sends_it_unreachable():
    bench = Bench(model(**KEPT)).join_all()
    refusal = bench.request("reference", outputs={"left": 12.5})["error"]
    assert "'left' at 12.5 is above its kept bound of 12" in refusal
    bench.ask([10, 12], reference=[12.5, 12])
    status = bench.status()
    assert status["unreachable"] == ["left"] and status["outputs"][0]["target"] <= 12
