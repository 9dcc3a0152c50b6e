"""Taking the inputs from the model, and giving them back."""

import errno
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from dira_cli.main import main
from dira_protocol import ActuatorClient, PlantClient
from dira_protocol.wire import messages
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from dira_runtime.server.restart import state_file
from dira_runtime.server.restart.state_place import claim_state_path
from server_bench import Bench, ClosedLoop
from wire_rig import PATIENCE, REST, model, raised, tanks, tanks_model

HOLD = {"on_loss": "hold", "hold_steps": 20}
TRIMS = {0: [0.5], 1: [1, 2], 2: [3]}


def loaded(**options):
    """At rest, with both inputs near -1."""
    loop = ClosedLoop(tanks(**HOLD), tanks_model(stored=True, **HOLD), **options)
    loop.load[:] = 2
    loop.go(150)
    return loop


@pytest.mark.parametrize(
    ("plant", "rows"),
    [('on_loss = "hold"\nhold_steps = 29', 1), ('on_loss = "plan"\nplan_steps = 30', 30)],
)
def test_a_stop_sends_the_trim_at_once_and_until_nothing_older_is_in_force(plant, rows):
    bench = Bench(model(plant)).join_all()
    bench.ask(REST + 1)
    bench.commands()
    bench.request("stop")
    trims = {i: rows * trim for i, trim in TRIMS.items()}
    for _ in range(6):  # a packet lasts 0.6 s, and no state comes
        assert bench.packets() == trims
        bench.wait(0.1)
    bench.wait(0.2)
    bench.commands()
    bench.wait(0.5)
    assert not bench.commands()


def test_a_stop_gets_through_loss_long_before_the_hold_would_end():
    loop = loaded()
    loop.loss[:] = 0.5
    loop.request("stop")
    loop.commands()  # the first packets are lost
    loop.go(30)
    assert not np.any(loop.applied[-22:])


def test_a_stopped_plant_that_goes_to_its_rest_is_no_runaway():
    loop = loaded()
    loop.request("stop")
    loop.load[:] = 100
    status = loop.go(300)
    assert status["deviation"] >= 100**2 and not status["alarms"]["runaway"]


def test_a_change_is_in_force_at_once_and_confirmed_only_when_it_is_on_disk(tmp_path, monkeypatch):
    bench, disk = Bench(state=tmp_path / "state").join_all(), threading.Event()
    write = state_file.write_atomically
    monkeypatch.setattr(state_file, "write_atomically", lambda *a: disk.wait(30) and write(*a))
    monkeypatch.setattr(state_file, "PATIENCE_SECONDS", PATIENCE)
    bench.send(b"operator", messages.encode(messages.REQUEST, b'{"do": "stop"}'))
    bench.wait(0.1)
    assert bench.packets() == TRIMS and not bench.inbox(b"operator", messages.REPLY)
    disk.set()
    assert bench.request("status")["state_file"]["saved"]
    assert Bench(state=tmp_path / "state").status()["stopped"] == "operator"


def test_on_a_full_disk_a_stop_acts_and_comes_with_that_news(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(state_file, "write_atomically", full)
    status = Bench(state=tmp_path / "state").join_all().request("stop")
    assert status["stopped"] and not status["state_file"]["saved"]
    assert "No space left" in status["state_file"]["error"]


def test_a_real_server_stops_its_actuator_and_outlasts_a_kill_with_no_flag(rig, capsys):
    rig.model.write_bytes(model('on_loss = "hold"\nhold_steps = 200'))
    rig.serve("--peer-timeout", PATIENCE)
    with (
        ActuatorClient("pump", rig.address, timeout=PATIENCE) as pump,
        PlantClient(["level", "flow", "heat"], rig.address, timeout=PATIENCE) as plant,
    ):
        while (u := pump.receive(0.05)) is None or u == 0.5:
            plant.send(REST + 1)
        rig.operator.manual({"pump": 0.75})
        while pump.receive(PATIENCE) != 0.75:
            pass
        rig.operator.stop()
        rig.server.kill()
    rig.serve()
    assert rig.operator.status()["stopped"] == "operator"
    (path := rig.folder / "rig.onnx.state").unlink()
    path.mkdir()
    assert main(["operate", "resume", "--connect", rig.address, "--timeout", str(PATIENCE)]) == 1
    assert "In force, but NOT SAVED" in capsys.readouterr().out


def test_manual_mode_is_entered_and_left_without_a_bump_and_outlasts_a_restart(tmp_path):
    loop = loaded(state=tmp_path / "state")
    usual, last = np.abs(np.diff(loop.applied[-50:], axis=0)).max(), loop.applied[-1]
    loop.request("manual")
    loop.go(30)
    assert np.all(np.array(loop.applied[-30:]) == last)
    loop.request("manual", inputs={"pump": -0.9})
    loop.restart()
    status = loop.go(100)
    assert np.all(np.array(loop.applied[-100:]) == [-0.9, last[1]])
    assert status["estimate"]["left"] == pytest.approx(loop.y[0], abs=0.05) and loop.y[0] > 10.1
    loop.request("resume")
    assert raised(loop.go(100)) == {} and loop.y == pytest.approx([10, 12], abs=0.06)
    assert np.abs(np.diff(loop.applied[-101:], axis=0)).max() < 2 * usual


def test_manual_inputs_that_cannot_be_applied_are_refused():
    bench = Bench(tanks_model()).join_all()
    assert "above its input limit of 5" in bench.request("manual", inputs={"pump": 6})["error"]
    assert "no input is named 'fan'" in bench.request("manual", inputs={"fan": 1})["error"]
    bench, moves = Bench().join_all(), {"pump": 1, "valves[0]": 0, "heater": 0}
    assert "can keep only 2" in bench.request("manual", inputs=moves)["error"]
    assert bench.status()["manual"] is None


def test_a_recording_with_a_stop_manual_mode_and_a_resume_replays(tmp_path):
    loop = loaded(recorder=(recorder := Recorder(tmp_path / "log", 2**20)))
    for verb in ("manual", "stop", "resume"):
        loop.request(verb)
        loop.go(30)
    recorder.close()
    found = replay(tmp_path / "log")
    assert (found.steps, found.differing) == (240, 0) and found.overridden >= 60


def test_a_second_server_of_a_model_keeps_a_state_of_its_own(tmp_path):
    (file := tmp_path / "m.onnx").touch()
    with ExitStack() as stack:
        first, second = (
            claim_state_path(file, address, stack) for address in ("ipc://a", "ipc://b")
        )
    assert first == tmp_path / "m.onnx.state" and second != first
    with ExitStack() as stack:  # whichever comes back first
        assert claim_state_path(file, "ipc://b", stack) == second
        assert claim_state_path(file, "ipc://a", stack) == first
