"""`input_rate`, `keep_min` and `keep_max`: their keys, the ramp, large moves and their tally."""

import numpy as np
import pytest

from dira_emulator import Simulator, load_scenario, make_scenario
from dira_emulator.examples import example_path
from dira_plant import large_moves
from dira_plant.limit_use import LimitTally

INF = np.inf


def tanks(**changes):
    keys = {
        "A": [[0.9, 0.05], [0, 0.8]],
        "B": [[0.1, 0], [0, 0.2]],
        "dt": 0.5,
        "state_names": ["low", "high"],
        "operating_point": [10, 2],
        "trim": [3, 4],
    }
    return make_scenario(noise=1e-4, W=1, R=0.01, channels=[0.3], **keys | changes)


def test_each_way_to_write_the_keys():
    assert tanks(keep_max={"High": 3}).plant.kept.tolist() == [[-INF, -INF], [INF, 3]]
    assert tanks(keep_min=1, keep_max="[12 inf]").plant.kept.tolist() == [[1, 1], [12, INF]]
    assert tanks(input_rate=[2, INF]).plant.slew.tolist() == [1, INF]
    assert tanks(input_rate=2).layout.input_rate == (2, 2)
    unbounded = tanks(input_rate=INF, keep_min=-INF, keep_max={}).plant
    assert unbounded.input_rate is unbounded.keep_min is unbounded.keep_max is None
    assert tanks(input_rate=2).plant.estimated and not tanks(packet=1).plant.estimated


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"keep_min": [9, 3], "keep_max": [11, 1]}, "keep_min: is 3 for 'high'.*keep_max.* 1"),
        ({"keep_min": 1.5, "output_max": [11, 1]}, "keep_min: is 1.5 for 'high'.*output_max"),
        ({"keep_max": 5}, "keep_max: is 5 for 'low', which rests at 10"),
        ({"keep_min": {"high": 2}}, "keep_min: is 2 for 'high', which rests at 2"),
        ({"keep_max": -INF}, "keep_max: is -inf for 'low'"),
        ({"keep_max": {"hihg": 3}}, "keep_max: unknown output 'hihg'; did you mean 'high'"),
        ({"keep_max": {"high": 3, "HIGH": 4}}, "keep_max: names 'high' twice"),
        ({"keep_max": [11, np.nan]}, "keep_max: "),
        ({"keep_max": [11, 3, 4]}, "keep_max: .*one for each output"),
        ({"C": [1, 0], "keep_max": {"high": 3}}, "keep_max: unknown output 'high'"),
        ({"input_rate": [1, 0]}, "input_rate: is 0 for input 1"),
        ({"input_rate": [-1, 1]}, "input_rate: is -1 for input 0"),
        ({"input_rate": np.nan}, "input_rate: "),
        ({"input_rate": [1, 2, 3]}, "input_rate: .*one for each input"),
    ],
)
def test_a_wrong_limit_is_refused_by_name(keys, message):
    with pytest.raises(ValueError, match=f"plant.{message}"):
        tanks(**keys)


@pytest.mark.parametrize(
    "keys", [{}, {"on_loss": "hold", "hold_steps": 2, "delay": 1}, {"on_loss": "plan"}]
)
def test_the_ramp_is_that_of_a_plain_loop(keys):
    case = tanks(input_rate=[0.6, INF], input_min=[2, 0], input_max=5, **keys)
    plant, rng, simulator = case.plant, np.random.default_rng(0), Simulator(case)
    u, queues, felt = plant.trim.copy(), [[], []], [plant.trim] * plant.delay
    for k in range(80):
        if k == 40:
            simulator.restart(plant.operating_point)
            u, queues, felt = plant.trim.copy(), [[], []], [plant.trim] * plant.delay
        plan = rng.uniform(0, 7, (plant.plan_steps, 2))
        outcome = simulator.step(rng.integers(-1, 2, (1, 1)), plan[None])
        for i, step in enumerate([0.3, INF]):
            if outcome.reached[0, i]:
                queues[i] = [*plan[:, i]] * (1 + plant.hold_steps)
            wanted = queues[i].pop(0) if queues[i] else plant.trim[i]
            u[i] += np.clip(np.clip(wanted, plant.input_min[i], 5) - u[i], -step, step)
        felt.append(u.copy())
        assert outcome.applied[0] == pytest.approx(u)
        assert simulator.actuated.actuators.acting[0] + plant.trim == pytest.approx(felt.pop(0))


CRANE = load_scenario(example_path("gantry-crane")).plant
CART = {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "trim": 0, "operating_point": 0}
MOVED = {
    "crane": CRANE,
    "slow pumps": tanks(track=[0, 1], input_rate=0.1, loads=[0.01, 0]).plant,
    "a pump that is off": tanks(track=[0], input_rate=0.1, input_min=[3, 4]).plant,
    "a cart's set-point": tanks(**CART, keep_min={"high": -0.5}, keep_max={"high": 0.5}).plant,
    "no set-point": tanks(input_rate=0.1, keep_max=[11, 3], input_max=9).plant,
}


@pytest.mark.parametrize("name", MOVED)
def test_large_moves_end_within_the_limits_and_take_a_linear_law_past_them(name):
    plant = MOVED[name]
    course, tally = large_moves.draw(plant, 8, np.random.default_rng(0)), LimitTally(plant)
    x, (low, high), point = course.start, plant.kept, plant.sensors.point
    tally.add(point + x @ plant.C.T, np.tile(plant.trim, (8, 1)))
    assert tally.result().crossed == 0
    for leg in course.legs:
        x_rest, u_rest = plant.equilibrium.at(course.loads @ plant.E.T, leg)
        assert ((low < (y := point + x_rest @ plant.C.T)) & (y < high)).all()
        assert (plant.trim + u_rest >= plant.input_min - 1e-6).all()
        for _ in range(100):
            u = u_rest - (x - x_rest) @ plant.perfect_network.gain.T
            tally.add(point + x @ plant.C.T, plant.trim + u)
            x = x @ plant.A.T + u @ plant.B.T + course.loads @ plant.E.T
    use = tally.result()
    assert all(rate.fastest > 4 * rate.limit for rate in use.rates[:1])
    assert name not in ("crane", "a cart's set-point") or use.worst.reach > 1.9


def test_heaters_that_are_off_at_rest_and_warm_each_other_still_make_large_moves():
    A, limits = [[0.9, 0.04], [0.04, 0.9]], {"input_min": 0, "input_max": 9, "keep_max": 30}
    keys = {"noise": 1e-4, "W": 1, "R": 1, "track": [0, 1], "channels": [0]}
    plant = make_scenario(A, 0.5 * np.eye(2), **keys, **limits).plant
    there, across, _ = large_moves.draw(plant, 16, np.random.default_rng(0)).legs
    assert np.maximum(there, across).max(axis=1) == pytest.approx(0.85 * 30, rel=0.15)
    inputs = np.vstack([there, across]) @ (np.eye(2) - A) / 0.5
    assert inputs.min() > -1e-6 and inputs.max() < 9


def test_the_tally_counts_by_hand():
    tally = LimitTally(tanks(keep_min={"low": 8}, keep_max=[11, 3], input_rate=[2, INF]).plant)
    tally.add(np.array([[10, 2], [11.5, 3.2]]), np.array([[3, 4], [3, 4]]))
    tally.add(np.array([[9, 3.1], [10, 2]]), np.array([[4, 0], [2.5, 9]]))
    tally.add(
        np.array([[10, 2], [np.nan, 99]]), np.array([[4, 0], [99, 9]]), np.array([1, 0], bool)
    )
    use = tally.result()
    assert use.crossed == 2 / 5
    assert [tuple(vars(bound).values()) for bound in use.bounds] == [
        ("low", "keep_min", 8, 0, 9, 0.5),
        ("low", "keep_max", 11, 1 / 5, 11.5, 1.5),
        ("high", "keep_max", 3, 2 / 5, 3.2, pytest.approx(1.2)),
    ]
    assert [tuple(vars(rate).values()) for rate in use.rates] == [("a0", 2, 2, 1 / 3)]
