"""A fresh estimator is run through the last steps, so that it need not take the plant for still."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest

from dira_emulator import load_scenario
from dira_emulator.examples import example_path
from dira_runtime import Controller
from dira_runtime.server.in_force import Moment
from dira_runtime.server.recent_steps import RecentSteps
from server_bench import ClosedLoop
from structured_policies import untrained_model
from wire_rig import wireless_tanks

CRANE = load_scenario(example_path("gantry-crane"))
TANKS = wireless_tanks(on_loss="plan", plan_steps=4, delay=1, loss=0.1)


@cache
def crane_model(noise=1):
    plant = replace(CRANE.plant, noise=noise * CRANE.plant.noise)
    return untrained_model(replace(CRANE, plant=plant))


@cache
def tanks_model():
    return untrained_model(TANKS)


@pytest.mark.parametrize("event", ["swap", "restart", "restart with a torn file"])
def test_a_crane_in_mid_move_keeps_its_swing_within_bounds(event, tmp_path):
    loop = ClosedLoop(CRANE, crane_model(), state=tmp_path / "state")
    loop.go(10)
    loop.request("reference", outputs={"x": 2.5, "y": -1.2})
    loop.go(30)
    if event == "swap":
        assert loop.swap(crane_model(1.2))["model"]["swaps"] == 1
    else:
        loop.state_file.close()
        if "torn" in event:
            (path := tmp_path / "state.inputs").write_bytes(path.read_bytes()[:-1])
        loop.restart(away=3)
    swings = []
    status = loop.go(50, read=lambda y: swings.append(loop.y[1::2]) or y)
    loop.state_file.close()
    assert status["steps"] >= 50
    assert (np.abs(swings).max() < 0.05) == ("torn" not in event)  # that one begins as if at rest


def followed(steps):
    """A controller that reads whom it has polled, and its recent steps."""
    controller, recent = Controller(tanks_model()), RecentSteps(TANKS.layout)
    rng, came, last = np.random.default_rng(0), np.zeros(2, bool), steps[0] - 1
    for step in steps:
        y = np.where(came, rng.normal([10, 12], 0.02), np.nan)
        keywords = {"sensors": came, "skipped": step - last - 1}
        idle = {} if step > steps[0] else {"channels": [False, False]}
        decided = controller.step(y, **keywords, **idle)
        sent = replace(decided, control=decided.control * (step > steps[0]))
        controller.amend(decided, sent)
        recent.add(step, y, sent)
        came, last = np.isin([0, 1], sent.polls), step
    return controller, recent


def test_a_run_that_is_remembered_whole_gives_its_own_estimate_again():
    steps = [*range(5, 25), *range(28, 45)]
    controller, recent = followed(steps)
    assert recent.replay(fresh := Controller(tanks_model()), {}, lambda: 0.0) == steps
    assert fresh.estimate == pytest.approx(controller.estimate, abs=1e-9)


def test_a_slow_device_replays_only_what_half_of_a_plan_leaves_time_for():
    controller, recent = followed(range(20))
    assert recent.replay(controller, {}, count(0, 0.009).__next__) == [15, 16, 17, 18, 19]


@pytest.mark.parametrize(
    ("step", "periods", "own_clock", "kept"),
    [
        (6, 4, False, [0, 1, 2]),
        (0, 4, True, [-6, -5, -4]),
        (0, 4, False, []),  # another plant
        (40, 38, False, []),
        (3, 38, False, []),
        (0, np.inf, True, []),
    ],
)
def test_only_a_run_that_goes_on_soon_keeps_them(step, periods, own_clock, kept):
    controller, recent = followed(range(3))
    recent.begin_run(Moment(0.02 * periods, step, False), Moment(0, 2, False), own_clock)
    assert recent.replay(controller, {}, lambda: 0.0) == kept
