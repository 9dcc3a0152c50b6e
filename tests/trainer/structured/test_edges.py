"""At a limit, at a start and after a glitch: on ONNX Runtime, and in single-precision C."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import compiled
import random_rigs
from dira_compiler import compile_model
from dira_emulator import Simulator, load_scenario, make_scenario
from dira_plant.disturbances import output_scale
from dira_runtime import Controller
from dira_trainer.export.step import StepPolicy
from dira_trainer.simulation.scoring import score
from structured_policies import untrained, untrained_model

FAULTS = Path(__file__).parents[2] / "faults"
BOTH = pytest.mark.parametrize("in_c", [False, pytest.param(True, marks=compiled.needs_compiler)])


@cache
def files(name, in_c):
    scenario, path = load_scenario(FAULTS / f"{name}.toml"), compiled.scratch() / f"{name}.onnx"
    if not path.exists():
        path.write_bytes(untrained_model(scenario))
    if in_c:
        with compiled.brief_check():
            compile_model(path, path.with_suffix(""), "edge", "single", library=True)
    return scenario, path, path.with_suffix("") / "libedge.so" if in_c else None


class Loop:
    def __init__(self, scenario, controller, seed=0, gain=1.0):
        self.plant, self.controller = replace(scenario.plant, B=gain * scenario.plant.B), controller
        self.simulator = Simulator(replace(scenario, plant=self.plant), seed=seed)
        controller.reset()

    @classmethod
    def of(cls, name, in_c=False, **keywords):
        scenario, path, library = files(name, in_c)
        return cls(scenario, Controller.load(path, library), **keywords)

    def run(self, steps, first=None, cut=False, **keywords):
        """The true outputs and the applied inputs. `first` makes the first sensor's reading."""
        outputs, inputs = [], []
        for _ in range(steps):
            y = self.simulator.outputs[0].copy()
            y[0] = y[0] if first is None else first(y[0])
            decision = self.controller.step(y, sensors=~np.isnan(y), **keywords)
            self.simulator.advance(np.where(cut, -1, decision.schedule)[None], decision.plan[None])
            outputs.append(self.simulator.actuated.exact_outputs[0])
            inputs.append(self.simulator.actuated.applied[0])
        return np.array(outputs), np.array(inputs)

    def peak(self, steps, first=None):
        return np.abs(self.run(steps, first)[0] - self.plant.sensors.point).max()

    def shove(self, state, size):
        self.simulator.restart(self.simulator.state[0] + size * np.eye(len(self.plant.A))[state])


@BOTH
@pytest.mark.parametrize("load", [-1, 1])
def test_under_an_overload_the_reference_is_held_for_as_long_as_it_can_be(load, in_c):
    loop = Loop.of("room", in_c)
    loop.run(20)
    loop.simulator.disturb(loads=load)
    plant, x, least = loop.plant, np.zeros(2), []
    for _ in range(300):  # by a controller that knows the state and the load
        x = plant.A @ x + plant.E[:, 0] * load
        x += plant.B[:, 0] * np.clip(-x[0] / plant.B[0, 0], -0.4, 0.6)
        least.append(abs(x[0]))
    assert np.abs(loop.run(300)[0] - 21).mean() < 1.1 * np.mean(least)


@pytest.mark.parametrize("reference", [22.5, 27])
def test_one_input_takes_over_from_another_that_is_saturated(reference):
    temperature = Loop.of("split-range").run(500, reference=[reference])[0]
    assert temperature[200:].mean() == pytest.approx(reference, abs=0.05)


@BOTH
def test_a_reference_is_approached_only_as_far_as_the_alarm_limit(in_c):
    loop = Loop.of("room", in_c, gain=1.1)
    air = loop.run(400, reference=[30])[0]
    assert loop.controller.target == pytest.approx([23])
    assert air[300:].mean() == pytest.approx(23, abs=0.03)


def test_the_target_keeps_an_output_that_is_not_tracked_within_its_alarm_limit():
    A, B = np.diag([0.9, 0.8]), np.array([[0.1, 0.05], [0.2, -0.1]])
    keys = {"noise": 1e-5, "measurement_noise": 1e-5, "W": 1, "R": 0.1, "track": [0]}
    limits = {"input_min": -1, "input_max": 1, "output_max": [9, 0.2]}
    scenario = make_scenario(A, B, on_loss="hold", channels=[0.05] * 2, **keys, **limits)
    gain = np.linalg.solve(np.eye(2) - A, B)
    clear = 0.2 - 6 * np.hypot(output_scale(scenario.plant)[1], 1e-5**0.5)
    highest = scipy.optimize.linprog(-gain[0], gain[1:], [clear], bounds=(-1, 1)).x
    loop = Loop(scenario, Controller(untrained_model(scenario)))
    for reference, nearest in ((1.15, 1.15), (3, gain[0] @ highest)):
        tracked, other = loop.run(300, reference=[reference])[0][200:].mean(axis=0)
        assert tracked == pytest.approx(nearest, abs=0.02)
        assert other < 0.2


@BOTH
@pytest.mark.parametrize(
    ("name", "reference", "load"),
    [("cart", 0, 0), ("cart", 50, 0), ("room", 21, 0), ("room", 22, -0.2)],
)
def test_a_start_does_not_jolt_a_plant_at_rest(name, reference, load, in_c):
    kicks = []
    for seed in range(3):
        loop = Loop.of(name, in_c, seed=seed)
        plant, loads = loop.plant, np.full((1, loop.plant.E.shape[1]), load)
        x, u = plant.equilibrium.at(loads @ plant.E.T, reference - plant.sensors.point[None])
        loop.simulator.restart(plant.operating_point + x)
        loop.simulator.disturb(loads=loads)
        loop.controller.reset(inputs=plant.trim + u[0] if load else None)
        moves = np.abs(loop.run(250, reference=[reference])[1] - plant.trim - u)
        kicks.append(moves[:100].max() / moves[150:].max())
    assert np.median(kicks) < 2


@pytest.mark.parametrize("load", [0, -15])
def test_a_cold_start_does_not_overshoot_whether_or_not_a_load_keeps_it_cold(load):
    A, B = [[-1 / 20, 0], [1 / 140, -1 / 140]], [0.6 / 20, 0]  # a heater, and a sensor beside it
    keys = {"C": [0, 1], "noise": 1e-4, "measurement_noise": 0.01, "outputs": 0.004, "R": 1e-4}
    keys |= {"trim": 40, "input_min": 0, "input_max": 80, "input_rate": 0.2, "keep_max": 9}
    keys |= {"time": "continuous", "dt": 5, "track": [0], "on_loss": "hold", "channels": [0.05]}
    true = make_scenario(A, B, loads=B, **keys)
    simulator, policy = Simulator(true, 4), StepPolicy(untrained(make_scenario(A, B, **keys)))
    simulator.restart(np.full(2, 0.6 * (load or -40)))
    simulator.disturb(load, reference=8)
    policy.reset(4)
    warmest = -np.inf
    for _ in range(130):
        simulator.advance(*simulator.consult(policy))
        warmest = max(warmest, simulator.state[:, 1].max())
    assert 7.5 < warmest < 9


@compiled.needs_compiler
def test_a_restart_at_a_rest_that_a_limit_has_moved_does_not_jolt():
    loop = Loop.of("oven", in_c=True, gain=np.array([0.8, 1.15]))
    before = loop.run(400, reference=[200])[1]
    cheapest = loop.plant.trim + loop.plant.equilibrium.at(np.zeros((1, 4)), np.array([[20]]))[1]
    assert cheapest[0, 0] == pytest.approx(60)
    loop.controller.reset(inputs=before[-1])
    after = loop.run(100, reference=[200])[1]
    assert np.abs(after - before[-1]).max() < 2 * np.ptp(before[-100:], axis=0).max()


@compiled.needs_compiler
def test_noise_does_not_trip_an_alarm_that_the_target_keeps_within():
    wall = Loop.of("oven", in_c=True).run(600, reference=[210])[0][300:, 1]
    assert 183 < wall.max() < 184.7


@compiled.needs_compiler
def test_a_step_of_load_is_not_taken_for_a_cut_of_all_channels():
    scenario = random_rigs.draw_scenario(np.random.default_rng(10))  # three inputs for one output
    simulator, policy = Simulator(scenario, 32), StepPolicy(untrained(scenario))
    policy.reset(32)
    simulator.disturb(loads=1.0)
    given_up = np.zeros(32, bool)
    for _ in range(60):
        simulator.advance(*simulator.consult(policy))
        given_up |= policy._memory.estimator.belief[:, -1].amin(1).numpy() > 0.7
    assert given_up.sum() <= 2


def test_a_cut_of_channels_that_stand_in_for_each_other_is_found_and_so_is_its_end():
    loop = Loop.of("oven", in_c=True, gain=np.array([0.8, 1.15]))
    loop.simulator.disturb(loads=1.5)
    rest = loop.run(200)[0][-1]
    loop.run(100, cut=True)
    believed = []
    for _ in range(300):
        loop.run(1, cut=True)
        believed.append(loop.controller.quality.max())
    # Over many seeds, noise passes for a return in an eighth of the steps.
    assert believed[0] < 0.1 and np.mean(np.greater(believed, 0.1)) < 0.25
    back = loop.run(300)[0]
    assert (back < rest + 1.5).all()
    assert back[-1] == pytest.approx(rest, abs=1)
    assert loop.controller.quality.min() > 0.5


@BOTH
@pytest.mark.parametrize(("steps", "value"), [(3, 5), (5, 50), (10, -9999), (50, 1e30)])
def test_wrong_readings_barely_move_the_plant(steps, value, in_c):
    loop = Loop.of("glitch", in_c, gain=0.9)
    usual = loop.peak(200)
    assert max(loop.peak(steps, lambda _: value), loop.peak(200)) < 5 * usual


@BOTH
@pytest.mark.parametrize("size", [0.5, 5, 500])
def test_a_true_jump_is_believed_and_taken_back(size, in_c):
    loop = Loop.of("glitch", in_c, gain=1.1)
    usual = loop.peak(200)
    loop.shove(0, size)
    assert loop.peak(400) < 1.5 * size
    assert loop.peak(100) < 2.5 * usual


@BOTH
def test_a_shove_that_would_fell_a_pendulum_is_caught(in_c):
    loop = Loop.of("pendulums", in_c)
    usual = loop.peak(200)
    loop.shove(0, 4 * usual)
    assert loop.peak(200) < 12 * usual
    assert loop.peak(100) < 2 * usual


@compiled.needs_compiler
@pytest.mark.parametrize("name", ["glitch", "cart"])
def test_single_precision_outlasts_a_long_gap_in_the_readings(name):
    loop = Loop.of(name, in_c=True)
    usual = loop.peak(200)
    loop.run(3000, lambda _: np.nan)
    loop.run(300)
    assert loop.peak(100) < 2.5 * usual


@BOTH
def test_an_unstable_plant_that_was_held_through_a_long_gap_is_taken_up_again(in_c):
    loop = Loop.of("pendulums", in_c)
    usual = loop.peak(100)
    for _ in range(400):
        loop.controller.step(np.zeros(3), sensors=[False] * 3, channels=[False])
    loop.simulator.restart(np.zeros(6))
    assert loop.peak(200) < 3 * usual


@BOTH
def test_a_stuck_sensor_is_left_out_until_it_moves(in_c):
    peaks = []
    for reading in (np.nan, 0.02):
        loop = Loop.of("glitch", in_c)
        usual = loop.peak(200)
        peaks.append(loop.peak(200, lambda _, reading=reading: reading))
        loop.run(200)
        assert loop.peak(100) < 2.5 * usual
    assert peaks[1] < 2 * peaks[0]


def test_a_coarse_sensor_that_rests_is_not_taken_for_a_stuck_one():
    step = 12**0.5 * 0.02  # rounding that makes the noise that the scenario states
    scenario, path, _ = files("room", False)
    exact = replace(scenario, plant=replace(scenario.plant, measurement_noise=np.zeros((1, 1))))
    loop = Loop(exact, Controller.load(path))
    loop.simulator.disturb(loads=-0.1)
    air = loop.run(800, lambda y: step * np.round(y / step))[0]
    assert np.abs(air[100:] - 21).max() < 2 * step


@pytest.mark.parametrize("seed", [3, 5])
def test_an_unstable_plant_with_tracking_and_a_hold_does_not_diverge(seed):
    # Each diverges if the filter takes an arrival's variance to be steady.
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    m = int(rng.integers(1, min(n, 3) + 1))
    p, _, _ = int(rng.integers(m, n + 1)), rng.normal(size=(n, n)), rng.random()
    A, B = 0.97 * np.eye(n) + 0.1 * rng.normal(size=(n, n)), rng.normal(size=(n, m))
    keys = {"noise": 1e-3, "measurement_noise": 1e-3, "W": 1, "R": 0.1, "on_loss": "hold"}
    channels = [{"loss": 0.1, "burst": 2}] * max(1, m - 1)
    C = rng.normal(size=(p, n))
    scenario = make_scenario(A, B, C=C, track=list(range(m)), channels=channels, **keys)
    policy = StepPolicy(untrained(scenario))
    assert not score(scenario, policy, episodes=16, steps=200, warm_up=0, settling=100).diverged


# Seeds 7 and 1138 have a wrong rest within their limits, and 1283 a load that barely shows.
@pytest.mark.parametrize("seed", [0, 7, 1138, 1283])
def test_a_random_stable_rig_comes_back_and_bears_an_overload(seed):
    assert random_rigs.failures(seed) == []


def test_under_an_overload_one_input_does_not_keep_the_only_channel():
    # On this rig the others then fell to their trim, and the error rested at five times the least.
    rng = np.random.default_rng(2478)
    scenario = random_rigs.draw_scenario(rng)
    loop = Loop(scenario, Controller(untrained_model(scenario)))
    for load in (-20, 20):
        loop.simulator.disturb(loads=load)
        tracked = loop.run(500)[0][400:, 0].mean()
        assert tracked == pytest.approx(loop.controller.target[0], rel=0.2)
