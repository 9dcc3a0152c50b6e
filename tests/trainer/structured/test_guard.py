"""A guarded model: what it changes, what it leaves alone, and what `check` says of its file."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rigs
from compiled import brief_check, carts, needs_compiler
from dira_compiler import compile_model
from dira_emulator import Simulator
from dira_protocol import RunError
from dira_runtime import Controller
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.stabilisability import check_model
from dira_trainer.stabilisability.guard import Guard
from guarded import guarded_file, pendulums, starving
from server_bench import ClosedLoop
from structured_policies import file_of, untrained

CASES = {
    "plans": pendulums,
    "holds": lambda: pendulums(
        on_loss="hold", plan_steps=None, hold_steps=3, delay=1, trim=[2, -1]
    ),
    "polls": lambda: pendulums(channels=2, carries="both"),
    "whole state": lambda: rigs.scenario(rigs.plant(1.2 * np.eye(2), np.eye(2)), rigs.channel(0.1)),
    "limits": lambda: carts(input_rate=20),
    "tight": lambda: pendulums(input_min=-1, input_max=1, on_loss="zero", plan_steps=None),
}


@cache
def case(kind):
    scenario = CASES[kind]()
    return scenario, untrained(scenario), Guard.design(scenario, 0)


@cache
def file(kind, guarded=True, starved=False):
    scenario, policy, guard = case(kind)
    policy = starving(policy) if starved else policy
    return guarded_file(policy, scenario, guard) if guarded else file_of(policy, scenario)


def loop(
    scenario, controller, steps, read=lambda k, y: y, start=0.0, keywords=lambda k: {}, push=0.0
):
    """The true outputs, the applied inputs and the guard's flags, until the plant runs away."""
    simulator, rows = Simulator(scenario, seed=1), []
    simulator.restart(scenario.plant.operating_point + start)
    for k in range(steps):
        came = None if simulator.came is None else simulator.came[0]
        decision = controller.step(read(k, simulator.outputs[0]), sensors=came, **keywords(k))
        if np.any(push) and k > 50:
            simulator.restart(simulator.state[0] + push)
        outcome = simulator.step(
            decision.nodes(scenario.plant.actuators)[None], decision.plan[None]
        )
        y = simulator.actuated.exact_outputs[0]
        rows.append((y, outcome.applied[0], bool(controller.fallback)))
        if abs(y).max() > 1e6:
            break
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("kind", ["plans", "holds", "polls", "whole state", "tight"])
def test_a_starved_actuator_loses_the_plant_unless_there_is_a_guard(kind):
    scenario, _, guard = case(kind)
    assert abs(loop(scenario, Controller(file(kind, False, True)), 600)[0]).max() > 1e6
    for plant in scenario.plant.with_variants.values():
        y, _, fallback = loop(
            replace(scenario, plant=plant), Controller(file(kind, True, True)), 600
        )
        assert (abs(y) < 20 * guard.outputs).all()
        assert (np.diff(fallback.astype(int)) < 0).any()  # and it hands back
    assert check_model(scenario, file(kind, True, True)).verdict == "certified"
    assert check_model(scenario, file(kind, False, True)).verdict == "unknown"


@pytest.mark.parametrize(
    ("kind", "event"),
    [
        ("plans", {"read": lambda k, y: y + 1e4 * (k % 50 in (20, 21, 22))}),
        ("plans", {"start": np.array([3, 0, -2, 0])}),
        ("limits", {"keywords": lambda k: {"reference": [2 + 40 * (20 < k < 150), -3]}}),
        ("limits", {"keywords": lambda k: {"reference": [2 + 0.2 * k, -3]}}),
        ("tight", {"read": lambda k, y: y + np.array([10, 0]) * (50 < k < 61)}),
        ("tight", {"push": np.array([0, 0.05, 0, 0])}),
    ],
    ids=["glitches", "a far start", "a move called off", "a ramp", "a wild sensor", "a load"],
)
def test_the_guard_leaves_a_sound_policy_alone(kind, event):
    plain, guarded = (
        loop(case(kind)[0], Controller(file(kind, g)), 300, **event) for g in (False, True)
    )
    assert not guarded[2].any()
    assert guarded[1] == pytest.approx(plain[1], abs=1e-7)


def test_wild_readings_are_passed_over_only_so_often():
    scenario, _, guard = case("plans")
    every_other = loop(
        scenario, Controller(file("plans")), 60, lambda k, y: y + 5.0 * (k > 20) * (k % 2)
    )
    assert every_other[2].argmax() == 21 + 2 * guard.patience


def test_it_stands_aside_for_the_caller_and_resumes_from_where_the_plant_is():
    def held_off(k):
        return {"schedule": [-1]} if 20 < k < 90 else {}

    y, _, fallback = loop(case("plans")[0], Controller(file("plans")), 300, keywords=held_off)
    assert abs(y).max() > 3 * case("plans")[2].outputs.max() and abs(y[-1]).max() < 0.05
    assert not fallback.any()


def test_skipped_steps_do_not_switch_it_off():
    scenario, _, guard = case("plans")
    policy, simulator = Controller(file("plans", True, True)), Simulator(scenario)
    for k in range(600):
        if k % 10 < 9:
            decision = policy.step(simulator.outputs[0], skipped=int(k % 10 == 0))
        simulator.step(
            decision.schedule[None] if k % 10 < 9 else np.array([[-1]]), decision.plan[None]
        )
        assert (abs(simulator.outputs) < 20 * guard.outputs).all()


def test_the_fallbacks_polls_always_go_out_and_are_never_repeated():
    scenario, _, guard = case("polls")
    policy, simulator = ModelPolicy(file("polls")), Simulator(scenario)
    policy.reset(1)
    for due in np.resize(guard.fallback.schedule, (100, 2)):
        schedule, plan = simulator.consult(policy)
        simulator.step(schedule, plan)
        for poll in due[due >= 2]:
            assert np.array_equal(schedule[0] == poll, due == poll)


def test_a_stable_plant_needs_only_its_inputs_bounded():
    scenario = rigs.scenario(rigs.plant(0.9, 1), rigs.channel(0.1))
    controller = Controller(data := guarded_file(untrained(scenario), scenario))
    assert check_model(scenario, data).verdict == "certified"
    backwards = replace(scenario, plant=rigs.plant(0.9, -1))
    y, u, acted = loop(backwards, controller, 300)
    assert len(y) == 300 and acted[-1] and not acted[0]
    assert abs(u).max() < 3 * Guard.design(scenario, 0).inputs[0]
    unstable = replace(scenario, plant=rigs.plant(1.01, 1))
    assert check_model(unstable, data).verdict == "unknown"


def test_a_file_is_certified_only_for_the_plants_and_channels_that_its_fallback_holds():
    scenario, data = case("plans")[0], file("plans")
    certified = check_model(scenario, data)
    assert certified.verdict == "certified" and "no limits" in certified.assumptions[0]
    assert "limits and rates" in check_model(case("limits")[0], file("limits")).assumptions[0]
    worse = replace(scenario, channels=(rigs.channel(0.85, name=scenario.channels[0].name),))
    assert "on the plant over these channels" in check_model(worse, data).reason
    weak = pendulums(variants=[{"name": "weak", "B": np.kron(np.eye(2), [[0], [1]])}])
    assert "the variant 'weak'" in check_model(weak, data).reason
    assert "another delay" in check_model(pendulums(delay=1), data).reason
    free = pendulums(on_loss="zero", plan_steps=None)
    assert "other input limits" in check_model(free, file("tight")).reason
    with pytest.raises(ValueError, match="does not fit the scenario"):
        check_model(case("whole state")[0], data)


def test_a_graph_that_is_not_the_guard_that_its_file_states_is_not_certified():
    scenario, policy, guard = case("whole state")
    fallback = guard.fallback
    for built in (
        replace(guard, fallback=replace(fallback, K=1.001 * fallback.K)),
        replace(guard, fallback=replace(fallback, L=0.999 * fallback.L)),
        replace(guard, fallback=replace(fallback, schedule=1 - fallback.schedule)),
        replace(guard, patience=guard.patience + 1),
    ):
        result = check_model(scenario, guarded_file(policy, scenario, built, stated=guard))
        assert (result.verdict, result.certificate) == ("unknown", None)
        assert result.reason.startswith("The guard in this file does not")


def test_no_guard_is_built_where_nothing_can_be_certified(monkeypatch):
    monkeypatch.setattr("dira_trainer.stabilisability.guard.BUDGET", 1e9)
    with pytest.raises(RunError, match="no guard can be built"):
        Guard.design(rigs.scenario(rigs.plant(2, 1, delay=1), rigs.channel(0.2)), 0)


@needs_compiler
def test_the_guard_holds_the_plant_in_single_precision_c(tmp_path):
    scenario, _, guard = case("plans")
    (path := tmp_path / "model.onnx").write_bytes(file("plans", True, True))
    with brief_check(optimised=False):
        compile_model(path, tmp_path, library=True)
    controller = Controller.load(path, library=tmp_path / "libctl.so")
    y, _, fallback = loop(replace(scenario, plant=scenario.plant.varied["long"]), controller, 1000)
    assert (abs(y) < 20 * guard.outputs).all() and 0.3 < fallback.mean() < 1


def test_the_status_shows_the_fallback_through_a_restart(tmp_path, caplog):
    scenario, _, guard = case("plans")
    assert ClosedLoop(scenario, file("plans", False)).go(5)["guard"] is None
    rig = ClosedLoop(scenario, file("plans", True, True), state=tmp_path / "state")
    assert rig.go(10)["guard"] == {"fallback": False, "steps": 0}
    for _ in range(2):
        seen = [rig.go(20)["guard"] for _ in range(12)]
        assert any(each["fallback"] for each in seen) and seen[-1]["steps"] > 20
        assert (abs(rig.y) < 20 * guard.outputs).all()
        rig.restart(away=2)
    rig.swap(file("plans", False))
    assert all(news in caplog.text for news in ("took over", "handed back", "has no guard"))
