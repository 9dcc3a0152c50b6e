"""Training as a whole: it learns, reproduces, resumes, and is blind to units."""

import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest

import brief
import rigs
from dira_cli.main import main
from dira_emulator import load_scenario, make_scenario
from dira_emulator.examples import example_path
from dira_protocol import InputError, RunError
from dira_runtime import Controller
from dira_trainer import train
from dira_trainer.channels.probing import probe
from dira_trainer.structured import stored

QUICK = {"steps": 128, "packets": 4000}


def small():
    plant = rigs.plant([[1.1, 0.2], [0.0, 0.95]], [[1.0, 0.3], [0.2, 1.0]])
    return rigs.scenario(plant, rigs.channel([0.02, 0.7], [[0.95, 0.05], [0.2, 0.8]]))


@pytest.fixture(scope="module")
@brief.training()
def model():
    return train(small(), settings=QUICK)


@brief.curve()
def test_the_tuned_gain_cuts_the_excess_on_the_quadrotor():
    model = train(load_scenario(example_path("crazyflie")), settings={"steps": 1200})
    training = model.info.training
    untrained = training["candidates"][0]
    assert untrained["name"] == "untrained look-ahead"
    assert training["ratio"] - 1 < 0.95 * (untrained["ratio"] - 1)
    assert stored.unpack(model.data)["gain_pull"].shape == (4, 12)


@brief.curve()
def test_the_q_network_cuts_the_excess_where_the_gain_does_not():
    scenario = load_scenario(Path(__file__).parents[3] / "benchmarks/scenarios/paper-16x12.toml")
    training = train(scenario, settings={"steps": 1200, "packets": 10_000}).info.training
    _, gain, both = (candidate["ratio"] - 1 for candidate in training["candidates"])
    assert training["chosen"] == "learned gain and Q-network"
    assert both < 0.92 * gain


@brief.training()
def test_learning_that_goes_wrong_is_not_exported(monkeypatch):
    monkeypatch.setattr("dira_trainer.structured.learning._RATES", {"gain": 1.0, "q": 1.0})
    assert train(small(), settings=QUICK).info.training["chosen"] == "untrained look-ahead"


def test_the_file_stands_alone_at_opset_17(model):
    proto = onnx.load_from_string(model.data)
    assert (proto.ir_version, [(o.domain, o.version) for o in proto.opset_import]) == (
        8,
        [("", 17)],
    )
    assert not any(tensor.external_data for tensor in proto.graph.initializer)
    assert b".py" not in model.data


@brief.training()
def test_another_seed_gives_another_file(model):
    assert train(small(), seed=1, settings=QUICK).data != model.data


@brief.training()
def test_equal_seeds_and_acks_give_equal_files_whatever_the_channels_are(model, monkeypatch):
    acks = probe(small(), (0, 1), QUICK["packets"])
    monkeypatch.setattr("dira_trainer.channels.probing.probe", lambda *_: acks)
    other = rigs.scenario(small().plant, rigs.channel(0.9))
    assert train(other, settings=QUICK).data == model.data


@brief.training()
def test_a_change_of_units_changes_nothing(model):
    scenario, T, S = small(), np.array([1e3, 1e-2]), np.array([1e-3, 50.0])
    plant = scenario.plant
    scaled = replace(
        plant,
        A=T[:, None] * plant.A / T,
        B=T[:, None] * plant.B / S,
        noise=plant.noise * np.outer(T, T),
        W=7 * plant.W / np.outer(T, T),
        R=7 * plant.R / np.outer(S, S),
    )
    other = train(replace(scenario, plant=scaled), settings=QUICK)
    for ours, theirs in zip(*(m.info.training["candidates"] for m in (model, other)), strict=True):
        assert ours["ratio"] == pytest.approx(theirs["ratio"], rel=1e-6)
    first, second = Controller(model.data), Controller(other.data)
    for x in np.random.default_rng(0).normal(size=(50, 2)):
        a, b = first.step(x), second.step(T * x)
        assert a.schedule.tolist() == b.schedule.tolist()
        assert S * a.control == pytest.approx(b.control, rel=1e-5)


@pytest.mark.parametrize(("method", "settings"), [("structured", {}), ("paper", {"epochs": 1})])
def test_a_plant_that_is_only_just_hopeless_gives_no_model(method, settings):
    with pytest.raises(RunError, match="no stabilising policy exists"):
        train(rigs.scenario(rigs.plant(2.0, 1.0), rigs.channel(0.27)), method, settings=settings)


@brief.curve()
def test_a_loop_that_diverges_without_a_proof_gives_no_model():
    crowded = rigs.scenario(rigs.plant(3 * np.eye(4), np.eye(4)), rigs.channel(0.09))
    with pytest.raises(RunError, match="the best candidate diverged"):
        train(crowded, settings=QUICK)


def test_equal_actuators_near_the_critical_rate_are_served_alike():
    plant = rigs.plant(1.9 * np.eye(3), np.eye(3), noise=np.eye(3), R=np.eye(3))
    model = train(rigs.scenario(plant, rigs.channel(0.1)), settings={"steps": 0})
    assert model.info.training["ratio"] < 13  # deadbeat on the largest state scores about 11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": {"traking": False}}, "did you mean tracking"),
        ({"settings": {"tracking": "no"}}, "true or false"),
        ({"settings": {"saving": "fast"}}, "auto or exact or own"),
        ({"settings": {"packets": 1}}, "from 100"),
        ({"method": "best"}, "structured or paper"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        train(small(), **arguments)


@brief.training()
def test_a_broken_run_resumes_to_the_same_file(tmp_path, caplog):
    path, output = example_path("batch-reactor"), tmp_path / "model.onnx"
    words = ["train", str(path), "-o", str(output), *(f"--set={k}={v}" for k, v in QUICK.items())]
    checkpoint = tmp_path / "model.onnx.checkpoint"

    def saved():
        return checkpoint.exists() and checkpoint.stat().st_mtime_ns

    for how, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        before = saved()
        with subprocess.Popen([*brief.COMMAND, *words], stderr=subprocess.PIPE) as process:
            while saved() == before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(how)
            assert (b"resuming" in process.stderr.read()) == bool(before)
        assert (process.returncode, output.exists()) == (status, False)
    assert main(words) == 0
    assert "resuming" in caplog.text
    assert not checkpoint.exists()
    assert output.read_bytes() == train(load_scenario(path), settings=QUICK).data


@brief.curve()
def test_a_lossless_channel_for_each_actuator_costs_nothing():
    A = [[0.99, 0.02, 0], [0, 0.98, 0.01], [0, 0, 0.97]]
    B = [[1, 1, 0.9], [0.02, 0.06, 0], [0, 0.01, 0.05]]  # they nearly stand in for each other
    scenario = make_scenario(A, B, noise=1, W=[100, 1, 1], R=0.01, channels=[0, 0, 0])
    assert train(scenario, settings=QUICK).info.training["ratio"] == pytest.approx(1, abs=5e-5)


def test_a_channel_that_never_delivers_gives_no_model():
    scenario = rigs.scenario(rigs.plant(np.eye(2), np.eye(2)), rigs.channel(1.0))
    with pytest.raises(RunError, match="No packet ever reaches"):
        train(scenario, settings=QUICK)


def test_the_command_writes_no_model_where_check_has_a_proof(tmp_path):
    text = "[plant]\nA = 2\nB = 1\nnoise = 1\n[cost]\nW = 1\nR = 1\n[[channel]]\nloss = 0.2501"
    (tmp_path / "rig.toml").write_text(text)  # too close for any fit to tell
    result = rigs.dira("train", tmp_path / "rig.toml", "-o", tmp_path / "rig.onnx")
    assert (result.returncode, (tmp_path / "rig.onnx").exists()) == (1, False)
    assert "no stabilising policy exists" in result.stderr
