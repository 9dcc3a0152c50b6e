"""What a swap must keep, what a trial may blame on a model, and what outlasts a crash."""

import csv
import json
import shlex
import threading
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import toy_model
import wire_rig
from dira_cli import summaries
from dira_cli.commands.operate import _moves
from dira_emulator import load_scenario
from dira_protocol import InputError, model_file
from dira_protocol.wire.handshake import Claim, Hello
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from dira_runtime.server.restart import state_file
from server_bench import Bench, ClosedLoop
from structured_policies import untrained_model
from wire_rig import REST, model, tanks, tanks_model, until

RELEASE = Path(__file__).parents[1] / "releases/c1543c8"
ROOM = Path(__file__).parents[1] / "faults/room.toml"
LIMITED = "input_min = [0, -inf, -inf, -inf]\ninput_max = [1, inf, inf, inf]"


def rig(**options):
    return ClosedLoop(tanks(), tanks_model(), **options)


@cache
def room_model(noise):
    """A real one, since the toy has no memory of the inputs."""
    room = load_scenario(ROOM)
    return untrained_model(replace(room, plant=replace(room.plant, noise=noise * room.plant.noise)))


def unstated(plant="", gain=1.0):
    """A model as the first release wrote them, whose limits are in its graph alone."""
    case = wire_rig.scenario(plant)
    info = toy_model._info(case, [])
    layout = replace(info.layout, input_min=(), input_max=())
    return toy_model._seal(toy_model._graph(case, gain, None), replace(info, layout=layout))


@pytest.mark.parametrize("first", [model, unstated])
@pytest.mark.parametrize("second", [model, unstated])
def test_a_swap_must_keep_the_limits_and_the_delay(first, second):
    bench = Bench(first(LIMITED)).join_all()
    cause = "input_min[0] is 0 in the model in service, but unset in the new one"
    assert cause in bench.swap(second())["error"]
    assert "delay is 0 in" in bench.swap(second(f"{LIMITED}\ndelay = 1"))["error"]
    assert bench.swap(second(LIMITED, gain=0.5))["model"]["swaps"] == 1


def test_the_limits_of_a_released_model_are_found():
    layout = with_input_limits(Controller.load(RELEASE / "structured.onnx"))
    assert (layout.input_min, layout.input_max) == ((0, None, -3), (1.5, None, 7))


@pytest.mark.parametrize(("gain", "rollbacks"), [(0.8, 0), (-1.0, 1)])
def test_a_trial_waits_while_commands_are_stopped(gain, rollbacks):
    loop = rig(frozen_steps=0)
    loop.go(250)
    loop.request("stop")
    loop.swap(tanks_model(gain))
    loop.load[0] = 1  # it drifts far off
    assert loop.go(2100)["model"]["on_trial"]
    loop.request("resume")
    assert loop.go(700)["model"]["rollbacks"] == rollbacks


def test_a_model_is_not_blamed_for_a_channel_that_goes_out_during_its_trial():
    bench, noise = Bench().join_all(), np.random.default_rng(0).normal(size=(500, 3))
    bench.swap(model(gain=0.5))
    bench.request("channel", name="far", in_service=False)
    for x in REST + 0.5 * noise:
        bench.ask(x)
    assert bench.status()["model"]["on_trial"]


@pytest.mark.parametrize(
    "move",
    [lambda k: 4.0, lambda k: k / 100, lambda k: 2 * np.sin(k / 20)],
    ids=["step", "ramp", "sine"],
)
@pytest.mark.parametrize(("gain", "rollbacks"), [(0.8, 0), (-3.0, 1)])
def test_a_moving_reference_fails_only_a_bad_model(move, gain, rollbacks):
    keys = {"input_min": -50, "input_max": 50}
    loop = ClosedLoop(tanks(**keys), tanks_model(**keys))
    loop.go(210)
    loop.swap(tanks_model(gain, **keys))
    status = loop.go(500, reference=lambda k: [10 + move(k), 12])
    assert status["model"]["rollbacks"] == rollbacks
    assert rollbacks or not any(status["alarms"].values())


def test_the_estimate_of_the_loads_survives_swap_and_rollback_and_all_of_it_replays(tmp_path):
    loop = rig(recorder=(recorder := Recorder(tmp_path / "log", 2**20)))
    loop.load[:] = 3
    loop.request("reference", outputs={"left": 10.5})
    loop.go(300)
    loop.request("sensor", name="right", in_service=False)
    for change in (lambda: loop.swap(tanks_model(0.8)), lambda: loop.request("rollback")):
        change()
        loop.go(5)
        assert loop.y == pytest.approx([10.5, 12], abs=0.1)
    recorder.close()
    found = replay(tmp_path / "log", export=tmp_path / "log.csv")
    assert (found.steps, found.differing) == (310, 0)
    assert found.checksums == [model_file.checksum(tanks_model(gain)) for gain in (1.0, 0.8)]
    assert found.models[0] == f"model-{loop.status()['model']['checksum']:.16}.onnx"
    *_, last = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert [last[k] for k in ("output:right", "sensor:right", "reference:left")] == [
        "",
        "0",
        "10.5",
    ]


def test_a_restart_keeps_what_operators_set(tmp_path):
    first = Bench(tanks_model(), state=tmp_path / "state").join_all()
    first.request("reference", outputs={"left": 1 / 3})
    first.request("sensor", name="right", in_service=False)
    first.request("channel", name="c1", in_service=False)
    first.request("limits", outputs={"left": [None, 10.5]})
    first.request("on_alarm", stop=True)
    first.ask([11, 12])
    until(lambda: first.status()["state_file"]["saved"])  # and then it is killed
    second = Bench(tanks_model(), state=tmp_path / "state").join_all()
    assert second.ask([11, 12]) == [-1, -1]
    for key in ("stopped", "reference", "on_alarm", "channels", "standing_alarms"):
        assert second.status()[key] == first.status()[key]
    assert [(o["in_service"], o["max"]) for o in second.status()["outputs"]] == [
        (1, 10.5),
        (0, None),
    ]


def test_control_goes_on_while_the_state_file_s_disk_hangs(tmp_path, monkeypatch):
    bench, disk, write = (
        Bench(state=tmp_path / "state").join_all(),
        threading.Event(),
        state_file.write_atomically,
    )
    monkeypatch.setattr(state_file, "write_atomically", lambda *a: disk.wait(30) and write(*a))
    monkeypatch.setattr(state_file, "PATIENCE_SECONDS", 0.05)
    for level in (6, 7):
        news = bench.request("setpoint", states={"level": level})["state_file"]
        assert not news["saved"] and "the disk does not answer" in news["error"]
    assert -1 not in bench.ask(REST)
    disk.set()
    bench.state_file.close()
    assert Bench(state=tmp_path / "state").status()["setpoint"]["level"] == 7


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 3}, "too new"),
        ({"stopped": 1}, "damaged"),
        ({"channels_out": ["gone"]}, "no channel is named 'gone'"),
        ({"setpoint": {"heat": 0}}, "no equilibrium"),
    ],
)
def test_a_state_file_that_cannot_be_honoured_keeps_the_server_from_starting(
    tmp_path, change, cause
):
    bench = Bench(state=(path := tmp_path / "state")).join_all()
    bench.request("stop")
    bench.state_file.close()
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        Bench(state=path)


def test_the_set_point_is_accepted_as_it_is_printed():
    bench = Bench().join_all()
    status = bench.request("setpoint", states={"level": 1234.56789012345})
    (line,) = (x for x in summaries.headline(status).splitlines() if x.startswith("Set-point"))
    typed = _moves(shlex.split(line)[1:])
    assert bench.request("setpoint", states=typed)["setpoint"] == status["setpoint"] == typed


@pytest.mark.parametrize(("trim", "taken"), [(np.float32(0.1), True), (0.1001, False)])
def test_a_trim_may_have_been_through_single_precision(trim, taken):
    hello = Hello("actuator", actuators=(Claim("pump", 1, (float(trim),)),))
    assert (hello.mismatch(tanks(trim=0.1).layout) is None) == taken


def test_a_server_that_comes_back_stopped_judges_the_plant_by_the_kept_reference(tmp_path):
    first = Bench(tanks_model(), state=tmp_path / "state").join_all()
    first.request("reference", outputs={"left": 50})
    first.request("stop")
    first.state_file.close()
    second = Bench(tanks_model(), state=tmp_path / "state").join_all()
    for k in range(210):
        second.ask([50 + 0.01 * np.sin(k), 12])
    assert second.status()["deviation"] < 1


@pytest.mark.parametrize("event", ["restart", "manual", "swap"])
def test_a_worn_valve_under_load_is_not_jolted(event, tmp_path):
    loop = ClosedLoop(load_scenario(ROOM), room_model(1), state=tmp_path / "state")
    loop.B, loop.load[0], loop.loss[0] = 0.85 * loop.B, -0.2, 0.05
    loop.go(400)
    if event == "restart":
        loop.restart()
    elif event == "swap":  # to another estimator, which cannot take the old one's memory
        assert loop.swap(room_model(1.5))["model"]["swaps"] == 1
    else:
        loop.request("manual")
        loop.go(20)
        loop.request("resume")
    assert not any(loop.go(60)["alarms"].values())
    before, after = np.array(loop.applied[300:400]), np.array(loop.applied[399:])
    assert before.min() > 0.7  # the trim is 0.4
    assert np.abs(after - before[-1]).max() < np.ptp(before)
