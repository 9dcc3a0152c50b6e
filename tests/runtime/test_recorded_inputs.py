"""A recording as a run: the inputs that it gives, against actuators that lose packets at random."""

import numpy as np
import pytest

import toy_model
from dira_emulator import make_scenario
from dira_plant.actuators import Actuators
from dira_plant.reading.runs.samples import Choice
from dira_protocol import InputError
from dira_runtime import Controller
from dira_runtime.controller import Decision
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from dira_trainer import identify
from dira_trainer.identification.from_log import read_run
from server_bench import ClosedLoop

CHANCE = 0.9  # of a model that has measured no channel
A, B, TRIM = np.diag([0.9, 0.8]), np.array([[0.1, 0.0], [0.05, 0.2]]), np.array([1.0, 2.0])


def scenario(**keys):
    keys |= {"trim": TRIM, "dt": 0.5, "actuator_names": ["pump", "fan"], "channels": [0.1]}
    return make_scenario(A, B, noise=1e-5, W=1, R=1, **keys)


def record(folder, case, steps):
    """Random plans, as if by hand. Returns each step's actuator and plan."""
    rng, model = np.random.default_rng(0), toy_model.build(case)
    recorder, controller, sent = Recorder(folder, 2**22), Controller(model), []
    recorder.start(controller, model)
    for run, k in steps:
        x, plan = rng.normal(size=2), rng.normal(size=(case.plant.plan_steps, 2))
        decision = controller.step(x)
        recorder.write(run, k, x, decision, Decision.from_plan(decision.schedule, TRIM + plan))
        sent.append((decision.schedule[0], plan))
    recorder.close()
    return sent


@pytest.mark.parametrize("keys", [{}, {"on_loss": "hold", "hold_steps": 3}])
def test_the_inputs_are_the_mean_of_what_actuators_would_apply(tmp_path, keys):
    case, rng, applied = scenario(**keys), np.random.default_rng(1), []
    actuators = Actuators.at_rest(case.plant, 4000)
    for served, plan in record(tmp_path / "log", case, [(1, k) for k in range(60)]):
        arrived = (np.arange(2) == served) * (rng.random((4000, 1)) < CHANCE)
        actuators = actuators.step(plan[None], arrived)
        applied.append(TRIM + actuators.applied.mean(axis=0))
    run = read_run(tmp_path / "log", Choice())[0]
    assert (run.dt, run.starts, run.input_names) == (0.5, (0,), ("pump", "fan"))
    np.testing.assert_allclose(run.inputs, applied[-len(run.inputs) :], atol=0.05)
    assert len(run.inputs) >= 57


def test_the_csv_reads_as_the_folder_does_and_no_input_lasts_through_a_gap(tmp_path):
    steps = [(1, k) for k in range(61) if k != 30] + [(2, k) for k in range(30)]
    record(tmp_path / "log", scenario(), steps)
    replay(tmp_path / "log", export=tmp_path / "log.csv")
    named = Choice(["time"], ["control:pump", "fan"], ["4", "x1"])
    folder = read_run(tmp_path / "log", Choice())[0]
    assert folder.starts == (0, 30, 60)
    for choice in (Choice(), named):
        np.testing.assert_equal(vars(read_run(tmp_path / "log.csv", choice)[0]), vars(folder))
    (tmp_path / "old.csv").write_text((tmp_path / "log.csv").read_text().replace("seconds", "x"))
    with pytest.raises(InputError, match="export it again"):
        read_run(tmp_path / "old.csv", named)


@pytest.mark.parametrize("moved", [["pump", "fan"], ["pump"]])
def test_steps_in_manual_mode_give_the_plant_whatever_is_lost(tmp_path, moved):
    case, rng = scenario(on_loss="hold", input_min=0, input_max=4), np.random.default_rng(0)
    recorder = Recorder(tmp_path / "log", 2**22)
    loop = ClosedLoop(case, toy_model.build(case), recorder=recorder)
    loop.loss[:] = 0.25  # far more than the model takes them for
    for _ in range(12):
        inputs = {"fan": 3.0} | {name: rng.uniform(0, 4) for name in moved}
        assert "error" not in loop.request("manual", inputs=inputs)
        loop.go(40)
    recorder.close()
    if "fan" not in moved:
        with pytest.raises(InputError, match="'fan' never moved"):
            identify(tmp_path / "log")
        return
    plant = identify(tmp_path / "log").plant
    gains = plant.C @ np.linalg.solve(np.eye(len(plant.A)) - plant.A, plant.B)
    np.testing.assert_allclose(gains, np.linalg.solve(np.eye(2) - A, B), atol=0.06)
    np.testing.assert_equal([plant.trim, plant.input_max], [TRIM, [4, 4]])
    np.testing.assert_allclose(plant.output_point, 0, atol=0.1)
