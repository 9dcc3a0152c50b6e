"""Plants with noisy outputs, loads and references: the filter, the target, and the whole loop."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import brief
from dira_emulator import Simulator, make_scenario, paper_family
from dira_protocol import RunError
from dira_runtime import Controller, timing
from dira_trainer import train
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.estimate.interface import Measurement
from dira_trainer.step.estimate.outputs.kalman import Action, KalmanFilter
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.estimate.probe import Probe
from structured_policies import file_of, untrained, untrained_model

# Two tanks in a row and one beside them, with the first and the last level measured.
TANKS = {
    "A": [[0.95, 0.04, 0], [0, 0.9, 0], [0, 0.02, 0.93]],
    "B": [[0.1, 0], [0, 0.08], [0.02, 0.1]],
    "C": [[1, 0, 0], [0, 0, 1]],
    "noise": 1e-4,
    "measurement_noise": 1e-4,
    "W": [1, 0, 1],
    "R": 0.1,
    "operating_point": [10, 4, 8],
    "trim": [3, 3],
    "track": [0, 1],
    "loads": [[0.02, 0], [0, 0], [0, 0.02]],
    "on_loss": "hold",
    "channels": [{"loss": 0.1, "burst": 2}],
}
POINT = np.array([10.0, 8.0])
LIMITS = {"input_min": 0, "input_max": 6}
FEATURES = {
    "hold": {},
    "trim on loss": {"on_loss": "zero"},
    "delay and limits": {"delay": 2, **LIMITS},
    "one packet": {"inputs_per_actuator": 2, "measurement_noise": [[1e-4, 5e-5], [5e-5, 1e-4]]},
    "no loads given": {"loads": None, "C": np.eye(3)[[0, 2, 1]]},
    "plans": {"on_loss": "plan", "delay": 1, "inputs_per_actuator": 2, **LIMITS},
}


@cache
def tanks(feature):
    """The scenario, the untrained policy, and its file."""
    scenario = make_scenario(**TANKS | FEATURES[feature])
    policy = untrained(scenario)
    return scenario, policy, file_of(policy, scenario)


def run(controller, simulator, steps, reference=POINT, dead=False, **keywords):
    """The tracked outputs less the reference, and the first channel's quality."""
    errors, quality = [], []
    for _ in range(steps):
        decision = controller.step(simulator.outputs[0], reference=reference, **keywords)
        simulator.step(np.where(dead, -1, decision.schedule)[None], decision.plan[None])
        errors.append(simulator.actuated.exact_outputs[0, :2] - reference)
        quality.append(controller.quality[0])
    return np.array(errors), np.array(quality)


def test_the_filter_is_the_textbooks_with_missing_readings():
    plant = make_scenario(
        **TANKS | FEATURES["one packet"] | {"on_loss": "zero", "A": np.full((3, 3), 0.3)}
    ).plant
    model, rng = ObserverModel(plant), np.random.default_rng(0)
    ours = KalmanFilter(plant, model)
    memory, mean, P = ours.blank_memory(1), np.zeros(len(model.A)), model.settled
    for k in range(30):
        u, read = rng.normal(size=2) / 10 * (k > 0), rng.random(2) < (0.7 if k else 1)
        mean, P = model.A @ mean + model.B @ u, model.A @ P @ model.A.T + model.noise
        P += 0.25 * model.B @ model.B.T  # of a change of 1 that arrives every other time
        y = model.C @ mean + rng.normal(size=2) / 10  # too small to pass for a jump
        C = model.C[read]
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + model.V[np.ix_(read, read)])
        mean, P = mean + gain @ (y[read] - C @ mean), P - gain @ C @ P
        values, u = tensor([POINT + y * model.scaled.output_unit]), tensor([u])
        measured = Measurement(values, torch.tensor(read)[None])
        memory, _ = ours.step(memory, measured, tensor([POINT]), Action(u, u**0, u**0 / 2, 0 * u))
        np.testing.assert_allclose(memory.mean[0], mean, atol=1e-9)


def test_a_weakly_coupled_plant_is_filtered_in_small_blocks():
    plant = replace(
        paper_family(12, 6).plant, C=np.eye(24)[::2], measurement_noise=0.01 * np.eye(12)
    )
    assert ObserverModel(plant).blocks >= 6
    assert ObserverModel(make_scenario(**TANKS | {"A": np.full((3, 3), 0.33)}).plant).blocks == 1


@pytest.mark.parametrize("feature", FEATURES)
def test_no_steady_error_under_loads_and_a_wrong_model(feature):
    scenario, _, model = tanks(feature)
    plant, controller = scenario.plant, Controller(model)
    wrong = replace(plant, A=plant.A * 0.99, B=plant.B * [0.8, 1.2], loads=np.array(TANKS["loads"]))
    simulator = Simulator(replace(scenario, plant=wrong))
    simulator.disturb(loads=[1, -1])
    errors, quality = run(controller, simulator, 2000, POINT + np.array([0.5, 0.2]))
    assert np.abs(errors[700:].mean(axis=0)).max() < 0.01  # the sensors' noise
    assert quality[200:].mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_file_decides_as_the_trainer_does_under_every_keyword(feature):
    scenario, policy, model = tanks(feature)
    controller, simulator, memory = Controller(model), Simulator(scenario), policy.blank_memory(1)
    rng = np.random.default_rng(0)
    for k in range(40):
        y, reference = simulator.outputs, POINT + k // 10 * np.array([3.0, -1.0])
        read, up = rng.random(y.shape[1]) < 0.8, rng.random(1) < 0.8
        decision = controller.step(
            np.where(read, y[0], np.nan), reference=reference, sensors=read, channels=up
        )
        request = Request(
            tensor(y),
            override=torch.tensor(np.where(up, -2, -1))[None],
            observed=tensor([[k > 0]]),
            sensors=torch.tensor(read)[None],
            reference=tensor([reference]),
        )
        memory = (response := policy(request, memory)).memory
        assert decision.schedule.tolist() == response.schedule[0].tolist()
        assert decision.plan.ravel() == pytest.approx(response.packet.numpy().ravel(), abs=1e-6)
        assert not controller.innovation[~read].any()
        simulator.step(decision.schedule[None], decision.plan[None])


def test_a_reference_out_of_reach_is_approached_as_nearly_as_the_limits_allow():
    scenario, _, model = tanks("delay and limits")
    plant, controller, simulator = scenario.plant, Controller(model), Simulator(scenario)
    move = np.array([2.0, 9.0])
    errors, _ = run(controller, simulator, 600, POINT + move)
    gain = plant.C @ np.linalg.solve(np.eye(3) - plant.A, plant.B)
    spread = np.sqrt(np.diag(plant.C @ plant.perfect_network.covariance @ plant.C.T))
    nearest = gain @ scipy.optimize.lsq_linear(gain / spread[:, None], move / spread, (-3, 3)).x
    assert np.abs(nearest - move).max() > 1
    assert controller.target == pytest.approx(POINT + nearest, abs=0.05)
    assert errors[400:].mean(axis=0) == pytest.approx(nearest - move, abs=0.1)
    # Nothing has wound up: the way back is as from a start at that state.
    fresh = Simulator(scenario)
    fresh.restart(simulator.state[0])
    back, direct = run(controller, simulator, 100)[0], run(Controller(model), fresh, 100)[0]
    assert np.abs(back).sum() < 1.2 * np.abs(direct).sum()


@pytest.mark.parametrize("feature", ["hold", "delay and limits", "plans"])
def test_an_outage_is_found_and_winds_nothing_up(feature):
    scenario, _, model = tanks(feature)
    controller, simulator = Controller(model), Simulator(scenario)
    simulator.disturb(loads=[-1, -1])
    run(controller, simulator, 300)
    # So long that a slow creep of the command would double the overshoot.
    sunk, quality = run(controller, simulator, 4000, dead=True)
    back, recovered = run(controller, simulator, 300)
    assert quality[50:].mean() < 0.1 < 0.8 < recovered[50:].mean()
    assert back.max() < 0.7 * -sunk.min()
    assert np.abs(back[200:].mean(axis=0)).max() < 0.02


def test_a_sensor_may_be_out_of_service_and_steps_may_be_skipped():
    scenario, _, model = tanks("no loads given")
    controller, simulator = Controller(model), Simulator(scenario)
    run(controller, simulator, 100)
    errors, _ = run(controller, simulator, 500, sensors=[True, True, False])
    assert errors.std(axis=0).max() < 0.03
    for skipped in (5, 5000):
        simulator.restart(simulator.state[0] + (skipped > 100))
        controller.step(simulator.outputs[0], skipped=skipped)
        assert controller.estimate == pytest.approx(simulator.state[0], abs=0.05)


def test_a_new_model_takes_over_the_estimate_of_the_loads():
    scenario, _, model = tanks("hold")
    old, simulator = Controller(model), Simulator(scenario)
    simulator.disturb(loads=[3, -3])
    run(old, simulator, 300)
    new = Controller(model)
    assert new.take_over(old)
    assert new.step(simulator.outputs[0]).control == pytest.approx(
        old.step(simulator.outputs[0]).control, abs=0.02
    )
    assert not Controller(tanks("trim on loss")[2]).take_over(old)


def test_a_model_with_another_estimator_takes_over_the_inputs_in_force():
    scenario, _, model = tanks("hold")
    old, simulator = Controller(model), Simulator(scenario)
    simulator.disturb(loads=[3, -3])
    run(old, simulator, 300)
    held = simulator.actuated.applied[0] - scenario.plant.trim
    retuned = replace(scenario, plant=replace(scenario.plant, R=2 * scenario.plant.R))
    new = Controller(file_of(untrained(retuned), retuned))
    assert not new.take_over(old)
    moved = new.step(simulator.outputs[0]).control - simulator.actuated.applied[0]
    assert abs(moved).max() < 0.3 * abs(held).min()


def test_a_slow_plant_does_not_blame_its_channels_after_a_large_load():
    heat = [[-0.034, 0.013, 0], [0.01, -0.04, 0.01], [0, 0.016, -0.064]]
    A = np.block([[np.eye(3) + heat, 0.015 * np.eye(3)], [np.zeros((3, 3)), 0.78 * np.eye(3)]])
    scenario = make_scenario(
        *(A, 0.22 * np.eye(6, 3, -3)),
        **{"C": np.eye(3, 6), "outputs": 1, "R": 0.01, "track": [0, 1, 2], "delay": 3},
        **{"noise": 1e-5, "measurement_noise": 0.05**2, "on_loss": "hold"},
        loads=[[0.04], [0.04], [0.09], [0], [0], [0]],
        channels=[{"loss": 0.1, "burst": 2}] * 2,
    )
    assert Probe.of(scenario.plant).half_period > 20
    model, least = file_of(untrained(scenario), scenario), []
    for seed in range(8):
        controller, simulator = Controller(model), Simulator(scenario, seed=seed)
        simulator.disturb(loads=[1])
        for _ in range(200):
            decision = controller.step(simulator.outputs[0])
            simulator.step(decision.schedule[None], decision.plan[None])
            least.append(controller.quality.min())
    assert np.mean(np.less(least, 0.01)) < 0.01


def test_a_change_of_units_changes_nothing():
    T, S, Y = np.array([1e3, 1e-2, 1.0]), np.array([1e-3, 50.0]), np.array([7e2, 1e-3])
    scenario, _, model = tanks("delay and limits")
    plant = scenario.plant
    other = replace(
        plant,
        **{
            "A": T[:, None] * plant.A / T,
            "B": T[:, None] * plant.B / S,
            "C": Y[:, None] * plant.C / T,
        },
        **{
            "noise": plant.noise * np.outer(T, T),
            "measurement_noise": plant.measurement_noise * np.outer(Y, Y),
        },
        **{
            "W": plant.W / np.outer(T, T),
            "R": plant.R / np.outer(S, S),
            "loads": T[:, None] * plant.loads,
        },
        **{key: S * getattr(plant, key) for key in ("trim", "input_min", "input_max")},
        **{"operating_point": T * plant.operating_point, "output_point": Y * POINT},
    )
    scaled = replace(scenario, plant=other)
    first, second = Controller(model), Controller(untrained_model(scaled))
    for y in np.random.default_rng(0).normal(POINT, 0.02, (30, 2)):
        a, b = first.step(y, reference=POINT + 5), second.step(Y * y, reference=Y * (POINT + 5))
        assert S * a.control == pytest.approx(b.control, rel=1e-4, abs=1e-9)


def test_training_picks_a_design_that_holds_a_variant():
    keys = {"A": 1.3 * np.eye(2), "B": np.eye(2), "noise": 1, "W": 1, "R": 100, "channels": [0.05]}
    weak, settings = {"name": "weak", "B": 0.62 * np.eye(2)}, {"steps": 0, "packets": 4000}
    with brief.training():  # its rates are found before anything is scored
        careless = train(make_scenario(**keys), settings=settings).info.training
    careful = train(make_scenario(**keys, variants=[weak]), settings=settings).info.training
    assert max(careful["rates"]) < min(careless["rates"])
    assert careful["variants"]["weak"] < 10
    with brief.training(), pytest.raises(RunError, match="on the variant 'reversed'"):
        train(
            make_scenario(**keys, variants=[{"name": "reversed", "B": -np.eye(2)}]),
            settings=settings,
        )


def test_the_papers_method_refuses_outputs_by_name():
    with pytest.raises(ValueError, match="no design for outputs"):
        train(make_scenario(**TANKS | {"on_loss": "zero"}), "paper")


def test_a_load_that_the_outputs_barely_show_does_not_carry_the_estimate_off():
    # From the input to the output there is a zero at almost 1. The push is no error of the input.
    scenario = make_scenario(
        [[0.74, 0.13], [0.13, 1.17]],
        [[0.73], [0.94]],
        C=[[1, 0]],
        **{"noise": 0.1, "measurement_noise": 0.01, "W": 1, "R": 0.1, "channels": [0.02]},
    )
    pushed = replace(scenario, plant=replace(scenario.plant, loads=np.array([[0.03], [0]])))
    controller = Controller(untrained_model(scenario))
    simulator, errors = Simulator(pushed), []
    simulator.disturb(loads=[1])
    for _ in range(2000):
        decision = controller.step(simulator.outputs[0])
        errors.append(controller.estimate - simulator.state[0])
        simulator.step(decision.schedule[None], decision.plan[None])
    assert np.abs(np.mean(errors[1000:], axis=0)).max() < 1


def test_a_controller_that_is_unstable_without_its_plant_can_be_timed(monkeypatch):
    # A zero at 1.2 below a pole at 1.5 leaves no stable controller.
    keys = {"noise": 0.1, "measurement_noise": 0.01, "W": 1, "R": 0.1, "channels": [0]}
    scenario = make_scenario(np.diag([1.5, 0.5]), [[1], [1]], C=[[0.3, 0.7]], **keys)
    controller = Controller(untrained_model(scenario))
    monkeypatch.setattr(timing, "_MOST_STEPS", 3000)
    assert timing.time_steps(controller, 60, paced=False).steps == 3000


@pytest.mark.parametrize(("steps", "most"), [(1, 0.3), (6, np.inf)])
def test_wild_readings_leave_nothing_behind(steps, most):
    scenario, _, model = tanks("delay and limits")
    controller, simulator = Controller(model), Simulator(scenario)
    run(controller, simulator, 100)
    for _ in range(steps):
        decision = controller.step([65535, simulator.outputs[0, 1]])
        simulator.step(decision.schedule[None], decision.plan[None])
    errors, _ = run(controller, simulator, 500)
    assert np.abs(errors).max() < most
    assert np.abs(errors[400:].mean(axis=0)).max() < 0.02
