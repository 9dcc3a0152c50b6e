"""Kept bounds and input rates: the QP against scipy, and the loop on plants off their model."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

import compiled
from dira_compiler import compile_model
from dira_emulator import Simulator, make_scenario
from dira_runtime import Controller
from dira_trainer.export.step import StepPolicy, tensor
from structured_policies import untrained, untrained_model

A, B = np.array([[1, 0.1], [0, 0.95]]), np.array([[0.005], [0.1]])
TOP_SPEED = 0.5


def cart(**keys):
    """Sent 2 m, the linear law drives it at four times its top speed."""
    given = {"noise": 1e-6, "measurement_noise": 1e-6, "track": [0], "dt": 0.1, "on_loss": "plan"}
    given |= {"keep_min": [-np.inf, -TOP_SPEED], "keep_max": [2.1, TOP_SPEED]}
    given |= {"input_min": -2, "input_max": 2, "input_rate": 3.0}
    given |= {
        "channels": [{"loss": 0.1, "burst": 2}],
        "variants": [{"name": "light", "B": 1.2 * B}],
    }
    return make_scenario(A, B, W=[10, 0], R=0.1, **given | keys)


def drive(scenario, controller, steps, reference=2.0, gain=1.0, start=(0, 0), hears=lambda k: True):
    """The states, the applied inputs, the plans and the forecast excess in each step."""
    plant = replace(scenario.plant, B=gain * scenario.plant.B)
    simulator, rows = Simulator(replace(scenario, plant=plant), seed=1), []
    simulator.restart(np.array(start, float))
    controller.reset()
    goal = {"reference": [reference]} if plant.track else {"setpoint": [reference, 0]}
    for k in range(steps):
        decision = controller.step(simulator.outputs[0], **goal)
        sent = np.where(hears(k), decision.schedule, -1)
        applied = simulator.step(sent[None], decision.plan[None]).applied[0]
        rows.append((simulator.state[0], applied, decision.plan, controller.excess))
    return map(np.array, zip(*rows, strict=True))


@pytest.fixture(scope="module")
def planned():
    (path := compiled.scratch() / "bounded.onnx").write_bytes(untrained_model(scenario := cart()))
    return scenario, path


@pytest.fixture(scope="module", params=[False, pytest.param(True, marks=compiled.needs_compiler)])
def controller(planned, request):
    path = planned[1]
    if request.param:
        with compiled.brief_check(optimised=False):
            compile_model(path, path.with_suffix(""), "bounded", "single", library=True)
    return Controller.load(path, path.with_suffix("") / "libbounded.so" if request.param else None)


def test_admm_finds_the_optimum_of_the_simulated_problem():
    plant, mpc = (scenario := cart()).plant, untrained(scenario).mpc
    rows, best, error = mpc.rows, plant.perfect_network, np.array([-2.0, 0.1])

    def simulate(values):
        x, last, signals, cost = error, 0.0, [], 0.0
        for c in np.interp(np.arange(rows.knots[-1] + 1), rows.knots, values):
            u = c - best.gain[0] @ x
            cost, x = cost + x @ plant.W @ x + 0.1 * u * u, A @ x + B[:, 0] * u
            signals, last = [*signals, [*x, u, u - last]], u
        signals = np.array(signals)
        rates = np.diff(signals[rows.knots, 2], prepend=0) / np.diff(rows.knots, prepend=-1)
        return (cost + x @ best.P @ x) / best.cost, np.append(signals[rows.knots, :3].T, rates)

    cost, free = simulate(np.zeros(len(rows.knots)))
    changes = np.array([simulate(one)[1] - free for one in np.eye(len(rows.knots))]).T
    low, high = rows.limits - free
    soft, hard = slice(rows.soft), slice(rows.soft, None)

    def total(values):
        moved = changes[soft] @ values
        slack = moved - moved.clip(low[soft], high[soft])
        return (simulate(values)[0] + slack @ (slack / mpc.softness[soft])) / cost

    within = scipy.optimize.LinearConstraint(changes[hard], low[hard], high[hard])
    theirs = scipy.optimize.minimize(total, 0 * rows.knots, constraints=within, tol=1e-11)
    bounds = [tensor(side / mpc.unit)[None] for side in (low, high)]
    start = mpc.solver.start(0 * bounds[0].nan_to_num())
    ours = mpc.solver.run(start, [*bounds, bounds[0].abs() + np.inf], 1000)
    values = -mpc.forecast.corrections[:, 0] @ (ours.acting[0].numpy() / mpc.unit)
    assert theirs.success and theirs.fun > 1.5
    np.testing.assert_allclose(changes @ values, changes @ theirs.x, atol=2e-3)


def test_bounds_that_are_far_off_change_nothing():
    far = {"keep_min": -50, "keep_max": 50, "input_rate": 1e3, "input_min": -99, "input_max": 99}
    keys = far, dict.fromkeys(far)
    bounded, plain = (StepPolicy(untrained(cart(**each))) for each in keys)
    for outputs in 1e-3 * np.random.default_rng(0).normal(size=(10, 1, 2)):
        np.testing.assert_allclose(bounded.step(outputs)[1], plain.step(outputs)[1], atol=1e-9)
    assert not untrained(cart(**keys[1])).mpc


@pytest.mark.parametrize("gain", [0.9, 1.2])
def test_a_large_move_rides_its_bounds(planned, controller, gain):
    x, _, plans, excess = drive(planned[0], controller, 80, gain=gain)
    assert np.median(x[5:35, 1]) > 0.95 * TOP_SPEED
    assert x[:, 1].max() < 1.12 * TOP_SPEED and x[10:, 1].max() < 1.01 * TOP_SPEED
    assert x[:, 0].max() < 2.1 and x[-1, 0] == pytest.approx(2, abs=0.02)
    assert np.abs(np.diff(plans, axis=1)).max() == pytest.approx(0.3, rel=1e-5)
    assert np.abs(excess[10:]).max() < 0.01 * TOP_SPEED


@pytest.mark.parametrize("last_heard", [0, 2, 38])
def test_an_actuator_that_goes_on_with_an_old_plan_keeps_the_bounds(
    planned, controller, last_heard
):
    perfect = cart(channels=[0.0])
    x, u, *_ = drive(perfect, controller, last_heard + 10, hears=lambda k: k <= last_heard)
    assert np.ptp(u[last_heard:]) > 0.3
    assert x[last_heard:, 1].max() < 1.01 * TOP_SPEED and x[:, 0].max() < 2.1


def test_from_outside_it_names_the_bound_that_gives_way_and_returns(planned, controller):
    x, _, plans, excess = drive(planned[0], controller, 100, reference=0, start=(0, -2))
    assert (excess[2:5, 1] < -0.2).all() and not excess[:, 0].any() and not excess[-50:].any()
    assert np.abs(plans).max() <= 2 and np.abs(x[-1]).max() < 0.02


def test_a_reference_beyond_a_bound_is_followed_to_just_inside_it(planned, controller):
    x, *_ = drive(planned[0], controller, 100, reference=5)
    assert 2.05 < x[-1, 0] <= x[:, 0].max() < 2.1
    assert controller.target[0] == pytest.approx(x[-1, 0], abs=0.02)


def test_a_restart_in_mid_ramp_goes_on_from_the_inputs_in_force(controller):
    controller.reset(inputs=[1.5])
    assert controller.step([0, 0], reference=[-1]).control[0] == pytest.approx(1.2, abs=0.05)


def test_a_fall_to_the_trim_is_forecast_as_a_ramp(planned, controller):
    simulator = Simulator(cart(channels=[0.0]))
    controller.reset()
    for k in range(24):  # it is driven by hand, and then hears no more
        decided = controller.step(simulator.outputs[0], schedule=[0 if k < 8 else -1])
        sent = replace(decided, control=np.array([2.0]), later=np.full((9, 1), 2.0))
        controller.amend(decided, sent)
        applied = simulator.step(sent.schedule[None], sent.plan[None]).applied
        assert np.abs(controller.innovation).max() < 6
    assert applied[0, 0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"on_loss": "hold", "delay": 2},
        {"on_loss": "zero", "input_rate": None, "track": None, "measurement_noise": None},
    ],
)
def test_holds_delays_and_the_whole_state_are_bounded_too(keys):
    scenario = cart(**keys)
    x, *_ = drive(scenario, Controller(untrained_model(scenario)), 90)
    assert 0.7 * TOP_SPEED < x[:, 1].max() < 1.05 * TOP_SPEED and x[:, 0].max() < 2.1
    assert x[-1, 0] == pytest.approx(2, abs=0.03)


def test_the_margin_follows_the_noise_the_losses_and_the_variants():
    def top_speed(**keys):
        """On the same calm plant and perfect link, whatever the model was made for."""
        calm = {"variants": None, "channels": [0.0], "on_loss": "hold"}
        simulator, policy = Simulator(cart(**calm)), StepPolicy(untrained(cart(**calm | keys)))
        simulator.disturb(reference=2.0)
        return max(
            simulator.advance(*simulator.consult(policy)) * simulator.state[0, 1] for _ in range(12)
        )

    assert (calm := top_speed()) == pytest.approx(TOP_SPEED, rel=0.05)
    for keys in ({"noise": 2e-4}, {"channels": [0.6]}, {"variants": [{"name": "a", "B": 1.4 * B}]}):
        assert top_speed(**keys) < calm - 0.005


def test_a_valve_that_takes_long_to_get_there_does_not_stall_on_the_way():
    keys = {"C": 1, "loads": 0.1, "track": [0], "input_rate": 0.01, "keep_max": 0.5, "dt": 1}
    scenario = make_scenario(
        0.9, 0.2, noise=1e-6, W=1, R=0.1, channels=[0.0], on_loss="hold", **keys
    )
    simulator, controller = Simulator(scenario), Controller(untrained_model(scenario))
    simulator.disturb(loads=1.0)
    for _ in range(60):
        decision = controller.step(simulator.outputs[0])
        applied = simulator.step(decision.schedule[None], decision.control[None]).applied
    assert applied[0, 0] < -0.49


def test_a_bound_on_what_no_input_moves_costs_no_effort():
    keys = {"noise": 1e-4, "W": 1, "R": 0.1, "channels": [0.0], "keep_max": [np.inf, 0.1]}
    policy = StepPolicy(untrained(make_scenario(np.diag([0.9, 0.9]), [[1], [1e-7]], **keys)))
    assert abs(policy.step(np.array([[0.0, 1.0]]))[1][0, 0]) < 0.01


def test_rates_by_name_are_told_to_be_a_list():
    with pytest.raises(ValueError, match="input_rate: is a table; give one number, or a list"):
        cart(input_rate={"a0": 1})


def test_too_many_bounds_are_refused():
    keys = {"noise": 1, "W": 1, "R": 1, "channels": [0.1], "keep_max": 9, "input_max": 9}
    scenario = make_scenario(0.5 * np.eye(86), np.eye(86), input_rate=1, **keys)
    with pytest.raises(
        ValueError, match="258 outputs, inputs and rates are bounded, over the limit"
    ):
        untrained(scenario)


@pytest.mark.parametrize("start", [(0, 0), (40, 15)])
def test_a_long_climb_brakes_in_time_and_one_that_cannot_comes_back(start):
    """The linear law asks for 50 times the thrust that there is."""
    keys = {"time": "continuous", "dt": 0.1, "noise": [1e-7, 1e-5], "measurement_noise": 4e-4}
    keys |= {"input_min": -4, "input_max": 4, "input_rate": 3, "keep_max": [52, np.inf]}
    keys |= {"track": [0], "on_loss": "plan", "W": [10, 1], "R": 0.75, "channels": [0.0]}
    scenario = make_scenario([[0, 1], [0, -0.05]], [[0], [1]], **keys)
    x, *_ = drive(scenario, Controller(untrained_model(scenario)), 250, 50, start=start)
    assert x[:, 0].max() < (100 if start[1] else 52) and x[-1, 0] == pytest.approx(50, abs=0.2)
