"""Live learning: the timeline, ACKs that the state contradicts, and a swap on real processes."""

import json
import re
import subprocess
import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import brief
import rigs
from dira_emulator import Simulator, load_scenario
from dira_emulator.subprocesses import ProcessGroup
from dira_protocol import Experience, OperatorClient, RunError
from dira_runtime import Controller
from dira_trainer import Model, train
from dira_trainer.live import loop as live_loop
from dira_trainer.live.acks import arrivals, unheard
from dira_trainer.live.cost import measured_ratio
from dira_trainer.live.history import History
from dira_trainer.live.loop import improve
from dira_trainer.structured import StructuredSettings
from dira_trainer.structured.candidates import assess
from structured_policies import untrained, untrained_model

UNTRAINED = {"steps": 0, "packets": 4000}


def experience(scenario, model, steps=3000):
    simulator, controller, rows = Simulator(scenario), Controller(model.data), []
    for _ in range(steps):
        came = None if simulator.came is None else simulator.came[0]
        x = simulator.outputs[0] if came is None else np.where(came, simulator.outputs[0], np.nan)
        decision = controller.step(x, sensors=came)
        nodes = decision.nodes(scenario.plant.actuators)
        outcome = simulator.step(nodes[None], decision.plan[None])
        rows.append((x, nodes, decision.plan, outcome.delivered[0]))
    state, schedule, plan, delivered = map(np.array, zip(*rows, strict=True))
    step, never = np.arange(steps), np.zeros(steps, dtype=bool)
    return Experience(
        0 * step,
        step,
        step > 0,
        state,
        np.tile(scenario.plant.operating_point, (steps, 1)),
        schedule,
        plan[:, 0],
        never,
        delivered,
        schedule >= 0,
        np.tile(scenario.layout.reference_point, (steps, 1)),
        plan[:, 1:],
    )


def loop(**changes):
    plant = rigs.plant(np.diag([1.1, 1.05, 0.9]), np.eye(3), **changes)
    return rigs.scenario(plant, rigs.channel(0.1), rigs.channel(0.3))


@pytest.fixture(
    scope="module",
    params=[{}, {"hold_steps": 2, "delay": 1, "trim": [1.0, 2, 3]}, {"plan_steps": 3}],
)
def recorded(request):
    scenario = loop(**request.param)
    model = Model(untrained_model(scenario))
    return scenario.plant, model, experience(scenario, model)


def rates(batch, plant):
    folded = History.of(batch).folded()
    return arrivals(folded, plant, np.random.default_rng(0)).sum(axis=(0, 1)) / len(batch)


def test_honest_acks_are_left_alone(recorded):
    plant, _, batch = recorded
    assert rates(batch, plant).tolist() == batch.delivered.mean(axis=0).tolist()


@pytest.mark.parametrize("mute", ["channel", "actuator"])
def test_missing_acks_that_the_state_contradicts_are_not_losses(recorded, mute):
    plant, _, batch = recorded
    muted = np.arange(2) == 0 if mute == "channel" else batch.schedule == 0
    heard = replace(batch, delivered=batch.delivered & ~muted)
    assert heard.delivered[:, 0].mean() < 0.65
    assert rates(heard, plant) == pytest.approx([0.9, 0.7], abs=0.06)


def test_a_channel_that_is_really_dead_stays_dead(recorded):
    plant, model, _ = recorded
    dead = rigs.scenario(plant, rigs.channel(1.0), rigs.channel(0.1))
    assert rates(experience(dead, model), plant)[0] == 0


@brief.training()
def test_a_model_that_fits_already_is_kept_and_so_is_an_unseen_channel():
    scenario = loop()
    model = train(scenario, settings=UNTRAINED)
    batch = experience(scenario, model)
    batch = replace(batch, known=batch.known & [True, False])
    result = improve(History.of(batch), scenario.plant, model, 0, StructuredSettings(steps=0))
    assert (result.outcome, result.model) == ("kept", None)
    assert result.delivery["c1"] == pytest.approx(0.7, abs=0.03)


def test_gaps_become_idle_steps():
    step, run = np.array([0, 1, 4, 0, 1]), np.array([1, 1, 1, 2, 2])
    follows, ones = np.array([True, True, False, False, True]), np.ones((5, 1))
    flags = ones > 0
    batch = Experience(run, step, follows, ones, ones, 0 * flags, ones, follows, flags, flags)
    history = History.of(batch)
    assert np.flatnonzero(history.present).tolist() == [0, 1, 4, 68, 69]
    assert ((history.schedule[:, 0] == -1) == ~history.present).all()
    assert np.flatnonzero(history.then(history).last(3).present).tolist() == [0, 64, 65]


@brief.training()
@brief.training()
def test_a_learner_process_swaps_in_a_model_for_the_real_network(tmp_path):
    plant = '[plant]\nA = "[1.2 0 0; 0 1.1 0; 0 0 1]"\nB = "[1 0 0; 0 1 0; 0 0 1]"\nnoise = 0.1\n'
    plant += "[cost]\nW = 1\nR = 0.1\n"
    networks = {
        "lab": "[[channel]]\nloss = 0.01\n[[channel]]\nloss = 0.3\n",
        "field": "[[channel]]\nloss = 0.1\nreach = [0.3, 1, 1]\n[[channel]]\nloss = 0.02\n",
        "blind": "",
    }
    for name, tables in networks.items():
        (tmp_path / f"{name}.toml").write_text(plant + tables)
    field, path, anywhere = tmp_path / "field.toml", tmp_path / "model.onnx", "tcp://127.0.0.1:*"
    train(load_scenario(tmp_path / "lab.toml"), settings=UNTRAINED).save(path)
    with ProcessGroup() as children:
        patient = ("--bind", anywhere, "--peer-timeout", 60)
        address = children.address_of(
            children.start("runtime", "serve", path, "--learning", *patient), 60
        )
        emulator = children.start(
            "plant",
            "plant",
            field,
            "--connect",
            address,
            *patient,
            "--steps",
            3000,
            "--timeout",
            120,
        )
        while not (found := re.search(r"actuators on (\S+)\n", emulator.said())):
            children.check()
            time.sleep(0.05)
        joining = ("--connect", address, "--plant", found[1], "--index", 0, 1, 2)
        words = ["learn", tmp_path / "blind.toml", path, "--connect", address, "--rounds", "1"]
        words += ["--every", "2000", "--set", "steps=128", "-o", tmp_path / "copy.onnx", "--json"]
        command = [*brief.COMMAND, *words]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as learner:
            try:
                assert learner.stderr.readline().startswith(b"learning from")
                children.start("actuators", "actuator", field, *joining)  # now the plant can begin
                report = json.loads(learner.communicate()[0])
            finally:
                learner.kill()
        status = OperatorClient(address, timeout=60).status()
    (result,) = report["rounds"]
    assert (result["outcome"], status["model"]["swaps"]) == ("swapped", 1)
    assert result["candidate"] < result["incumbent"]
    saved = (tmp_path / "model.live.onnx").read_bytes()
    assert saved == (tmp_path / "copy.onnx").read_bytes()
    assert Model(saved).info.training["channels"][0]["reach"][0] < 0.5


@pytest.fixture(scope="module")
def estimated():
    scenario = loop(C=np.eye(3)[:2], measurement_noise=0.05 * np.eye(2), hold_steps=3, track=(0,))
    model = Model(untrained_model(scenario))
    return scenario, model, experience(scenario, model)


def true_ratio(scenario, batch):
    simulator = Simulator(scenario)
    plans = np.concatenate([batch.control[:, None], batch.later], 1)
    steps = zip(batch.schedule[:, None], plans[:, None], strict=True)
    return (
        np.mean([simulator.step(*step).cost for step in steps])
        / scenario.plant.perfect_network.cost
    )


def test_the_measured_cost_is_the_plants_own(recorded, estimated):
    plant, _, batch = recorded
    for scenario, steps in ((replace(loop(), plant=plant), batch), estimated[::2]):
        folded = History.of(steps).folded()
        measured = measured_ratio(folded, folded.delivered, scenario.plant)
        assert measured == pytest.approx(true_ratio(scenario, steps), rel=0.06)


def unjudged_round(batch, scenario, model):
    """Both files are scored briefly, as the one policy in torch: no verdict is tested."""

    def score(name, _, fitted, episodes, seed):
        return assess(name, untrained(scenario), fitted, episodes, seed, (20, 150))

    with brief.training(), mock.patch.multiple(live_loop, assess=score, _STEPS=0):
        return improve(History.of(batch), scenario.plant, model, 0, StructuredSettings(steps=0))


def test_a_round_with_outputs_passes_over_a_channel_that_only_lacks_acks(estimated):
    scenario, model, batch = estimated
    history = History.of(replace(batch, delivered=batch.delivered & [False, True]))
    assert unheard(history, model.data)[history.present].mean(axis=0).tolist() == [1, 0]
    assert not unheard(History.of(batch), model.data).any()
    result = unjudged_round(batch, scenario, model)
    assert list(result.delivery.values()) == pytest.approx([0.9, 0.7], abs=0.03)
    assert result.measured == pytest.approx(result.incumbent, rel=0.1)


def test_a_round_with_wireless_sensors_takes_readings_for_acks():
    plant = rigs.plant(
        np.diag([1.02, 0.9]),
        np.eye(2),
        C=np.eye(2),
        measurement_noise=0.05 * np.eye(2),
        outputs_per_sensor=(1, 1),
        sensor_names=("a", "b"),
        wireless=(0, 1),
        packet_cost=0.02,
    )
    kinds = {0.1: "both", 0.3: "readings"}
    scenario = rigs.scenario(
        plant, *(replace(rigs.channel(k), carries=v) for k, v in kinds.items())
    )
    model = Model(untrained_model(scenario))
    batch = experience(scenario, model)
    dead = replace(batch, delivered=batch.delivered & (batch.schedule != 3))
    assert not unheard(History.of(dead), model.data).any()
    with mock.patch.object(live_loop, "Run", side_effect=RunError("untrained")) as run:
        result = unjudged_round(batch, scenario, model)
    assert run.call_args.args[0].layout == scenario.layout
    assert list(result.delivery.values()) == pytest.approx([0.9, 0.7], abs=0.04)
    price = 0.02 * (batch.schedule >= 0).sum(1).mean() / plant.perfect_network.cost
    assert result.measured == pytest.approx(true_ratio(scenario, batch) + price, rel=0.06)
