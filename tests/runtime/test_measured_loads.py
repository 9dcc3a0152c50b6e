"""Measured loads from the plant or an operator, through the server and into a recording."""

import csv

import numpy as np
import pytest

from cold_room import FILE, room
from dira_cli import summaries
from dira_emulator import Event, emulate
from dira_protocol.wire import messages
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from server_bench import ClosedLoop


class Room(ClosedLoop):
    def __init__(self, measured=True, **options):
        super().__init__(*room(measured), **options)

    def tell(self, *values):
        self.send(b"plant", messages.encode(messages.LOADS, messages.pack_floats(values), self.run))

    def under(self, outdoor, read=lambda degrees: degrees):
        """A step for each temperature. Returns the air's largest error."""
        worst, degrees = 0, iter(outdoor)

        def measure(y):
            nonlocal worst
            worst, now = max(worst, abs(self.y[0] - 21)), next(degrees)
            self.load[0] = (now - 7.5) / 10
            self.tell(read(now))
            return y

        self.go(len(outdoor), measure)
        return worst


def test_a_swap_brings_and_drops_them_and_the_recording_has_them(tmp_path):
    loop = Room(False, recorder=(recorder := Recorder(tmp_path / "log", 2**24)))
    blind = loop.under([7.5] * 20 + [0.0] * 60)
    assert loop.status()["loads"] == [] and "error" not in loop.swap(room()[1])
    assert loop.under([0.0] * 40 + [7.5] * 30) < blind / 3
    loop.request("rollback")
    assert loop.under([7.5] * 30) < blind / 3 and not loop.refused()
    recorder.close()
    assert replay(tmp_path / "log", export=tmp_path / "run.csv").differing == 0
    with (tmp_path / "run.csv").open() as file:
        column = [row["load:outdoor"] for row in csv.DictReader(file)]
    assert column == [""] * 80 + ["0.0"] * 40 + ["7.5"] * 30 + [""] * 30
    (tmp_path / "blind.onnx").write_bytes(room(False)[1])
    assert replay(tmp_path / "log", tmp_path / "blind.onnx").differing >= 30


def test_a_restart_and_manual_mode_do_not_count_a_load_twice(tmp_path):
    loop = Room(state=tmp_path / "state.json")
    loop.under([7.5] * 10 + [0.0] * 100)
    loop.restart(away=2)
    assert loop.under([0.0] * 40) < 0.06
    loop.request("manual")
    loop.under([0.0] * 30)
    loop.request("resume")
    assert loop.under([0.0] * 30 + [5.0] * 20) < 0.1  # unmeasured, that change makes it 0.2
    loop.request("stop")
    loop.under([5.0, -5.0, 5.0])
    assert loop.applied[-1] == pytest.approx(loop.plant.trim)
    loop.state_file.close()


def test_an_operator_can_give_them_and_the_status_shows_what_became_of_them():
    loop = Room()
    assert "no value of the load 'outdoor'" in summaries.headline(loop.go(3))
    loop.request("loads", loads={"outdoor": 7.5})
    shown = {"name": "outdoor", "value": 7.5, "wild": False, "since_read": 4 * 60}
    assert loop.go(5)["loads"] == [shown]
    loop.request("loads", loads={"outdoor": 2.5})
    loop.go(1)
    assert loop.applied[-1][0] - loop.applied[-2][0] > 0.1
    loop.tell(-127)
    assert "'outdoor' reads -127, which is ignored as wild" in summaries.headline(loop.go(1))
    assert "no measured load is named 'wind'" in loop.request("loads", loads={"wind": 1})["error"]
    loop.tell(1, 2)
    assert loop.refused() == {"oversized": 1}


@pytest.mark.parametrize("scale", [1, 1.3])
def test_a_load_that_is_cancelled_is_not_taken_for_a_dead_valve(scale):
    loop, swinging = Room(), 7.5 + 5 * np.sin(np.arange(500) / 6)
    loop.under(swinging, lambda degrees: scale * degrees + 3)
    assert not any(loop.status()["alarms"].values())
    assert loop.status()["channels"][0]["quality"] > 0.8


def test_the_emulated_plant_sends_them_in_the_users_units(tmp_path):
    (tmp_path / "room.onnx").write_bytes(room()[1])
    events = [Event(10, loads=[-2.5]), Event(30, sensors={"outdoor": "missing"})]
    events.append(Event(40, loads=[7.5]))
    run = emulate(FILE, tmp_path / "room.onnx", steps=60, events=events, processes=1)
    error = np.abs(np.array(run.states)[:, 0] - 21)
    assert error[:40].max() < error[40:].max() / 3
