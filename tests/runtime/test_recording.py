import csv
import json
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import rigs
import toy_model
from dira_cli.main import main
from dira_emulator import make_scenario
from dira_protocol import InputError
from dira_runtime import Controller, Decision
from dira_runtime.recording import recorder as recording
from dira_runtime.recording.folder import RecordingFolder
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay


def scenario(**keys):
    return make_scenario(np.eye(3), np.eye(3), noise=1, W=1, R=1, channels=[0.1, 0.2], **keys)


@pytest.fixture(scope="module")
def model():
    return toy_model.build(scenario(state_names=["=1+1", 'a,"b', "x;=2"], on_loss="hold"))


def drive(recorder, controller, steps, run=1, first=0):
    """Steps with every keyword now and then. Returns each step's state and decision."""
    rng, taken = np.random.default_rng([run, first]), []
    for k in range(first, first + steps):
        options = {
            "setpoint": rng.normal(size=3),
            "channels": rng.random(2) < 0.7,
            "actuators": [1, 0, 1],
            "schedule": rng.integers(-1, 3, size=2, dtype=np.int16),
            "skipped": 2,
        }
        keywords = {key: value for key, value in options.items() if rng.random() < 0.1}
        x = rng.normal(size=3).astype(np.float32)
        decision = controller.step(x, **keywords)
        recorder.write(run, k, x, decision, **keywords)
        taken.append((x, decision))
    return taken


def started(folder, model, limit=2**20):
    recorder, controller = Recorder(folder, limit), Controller(model)
    recorder.start(controller, model)
    return recorder, controller


def record(folder, model, steps, run=1, limit=2**20):
    recorder, controller = started(folder, model, limit)
    taken = drive(recorder, controller, steps, run)
    recorder.close()
    assert recorder.error is None
    return taken


def exported(folder, **options):
    found = replay(folder, export=folder.parent / "out.csv", **options)
    with (folder.parent / "out.csv").open() as file:
        return found, list(csv.DictReader(file))


def size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def test_replay_and_export_give_back_every_step_exactly(tmp_path, model):
    taken = record(tmp_path / "log", model, 200, run=2**64 - 1)
    found, rows = exported(tmp_path / "log")
    assert (found.steps, found.differing, found.largest_control_difference) == (200, 0, 0)
    assert rows[0]["run"] == str(2**64 - 1)
    for (x, decision), row in zip(taken, rows, strict=True):
        assert float(row["state:=1+1"]) == x[0] and float(row['state:a,"b']) == x[1]
        assert [int(row[f"schedule:c{j}"]) for j in range(2)] == decision.schedule.tolist()
        assert [float(row[f"control:a{i}"]) for i in range(3)] == decision.control.tolist()
    assert all(name[0].isalpha() and ";" not in name for name in rows[0])


def test_what_is_left_after_wrapping_is_the_newest_and_replays(tmp_path, model, monkeypatch):
    folder = tmp_path / "log"
    record(folder, model, 2000, limit=40_000)
    assert 35_000 < size(folder) <= 40_000
    found, rows = exported(folder)
    assert [int(row["step"]) for row in rows] == list(range(2000 - found.steps, 2000))
    assert found.differing == 0
    monkeypatch.setattr(Controller, "restore", lambda self, snapshot: self.reset())
    assert replay(folder).differing > 0  # so the snapshots are what made it exact


def test_swapped_models_are_kept_until_their_steps_are_dropped(tmp_path, model):
    other = toy_model.build(scenario(), gain=0.5)
    for steps, models in ((50, 2), (1500, 1)):
        folder = tmp_path / str(steps)
        recorder, controller = started(folder, model, 60_000)
        drive(recorder, controller, 50)
        recorder.start(controller := Controller(other), other)
        drive(recorder, controller, steps, first=50)
        recorder.close()
        found = replay(folder)
        assert found.differing == 0
        assert len(found.models) == len(list(folder.glob("*.onnx"))) == models
    with pytest.raises(InputError, match="different plants"):
        exported(tmp_path / "50")


def test_a_reset_that_the_recorder_was_not_told_of_replays(tmp_path, model):
    recorder, controller = started(tmp_path, model)
    for k in range(20):
        drive(recorder, controller, 5, first=5 * k)
        controller.reset()
    recorder.close()
    assert replay(tmp_path).differing == 0


def test_a_restart_adds_to_the_recording_and_spares_other_files(tmp_path, model):
    (notes := tmp_path / "model-mine.onnx").write_text("mine")
    record(tmp_path, model, 30, run=1)
    record(tmp_path, model, 40, run=2)
    found = replay(tmp_path)
    assert (found.steps, found.runs, found.differing) == (70, 2, 0)
    with pytest.raises(InputError, match="already holds"):
        Recorder(tmp_path, 1000)
    with pytest.raises(InputError, match="is a file"):
        Recorder(notes, 2**20)
    record(tmp_path, model, 1000, limit=30_000)
    assert notes.read_text() == "mine"


def test_two_recorders_cannot_share_a_folder(tmp_path):
    first = Recorder(tmp_path, 2**20)
    with pytest.raises(InputError, match="another server"):
        Recorder(tmp_path, 2**20)
    first.close()
    Recorder(tmp_path, 2**20).close()


def test_a_cut_or_a_flipped_bit_loses_steps_but_never_changes_one(tmp_path, model):
    record(tmp_path, model, 60, limit=60_000)
    last = max(tmp_path.glob("segment-*"))
    whole = last.read_bytes()
    for at in range(0, len(whole), 151):
        flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for data in (whole[:at], flipped) if at else (b"", bytes(100)):
            last.write_bytes(data)
            found = replay(tmp_path)
            assert 0 < found.steps < 60 and found.differing == 0
            assert found.unreadable_bytes or data is not flipped


@pytest.mark.parametrize(("at", "message"), [(0, "not part of a recording"), (8, "too new")])
def test_a_foreign_or_too_new_segment_is_refused(tmp_path, model, at, message):
    record(tmp_path, model, 5)
    with next(tmp_path.glob("segment-*")).open("r+b") as file:
        file.seek(at)
        file.write(b"\x07")
    for attempt in (replay, lambda folder: Recorder(folder, 2**20)):
        with pytest.raises(InputError, match=message):
            attempt(tmp_path)


def test_a_stalled_disk_costs_steps_of_the_log_and_never_blocks(tmp_path, model, monkeypatch):
    moving, append = threading.Event(), RecordingFolder.append
    monkeypatch.setattr(RecordingFolder, "append", lambda *args: moving.wait() and append(*args))
    monkeypatch.setattr(recording, "MAX_BACKLOG", 5000)
    recorder, controller = started(tmp_path / "log", model)
    drive(recorder, controller, 200)
    assert recorder.dropped > 100
    moving.set()
    while recorder._written < recorder._queued:
        time.sleep(0.01)
    drive(recorder, controller, 20, first=200)
    recorder.close()
    found, rows = exported(tmp_path / "log")
    assert (found.steps, found.differing, rows[-1]["step"]) == (220 - recorder.dropped, 0, "219")


@pytest.mark.parametrize(("limit", "run", "cause"), [(100, 1, "twice"), (2**20, -1, "stored")])
def test_a_fault_stops_recording_without_raising(tmp_path, model, limit, run, cause):
    recorder, controller = started(tmp_path, model, limit)
    recorder.write(run, 0, [1, 2, 3], controller.step([1, 2, 3]))
    recorder.close()
    assert cause in recorder.error


CHILD = """
import resource, sys, time
from pathlib import Path
from dira_runtime import Controller
from dira_runtime.recording.recorder import Recorder

model, limit = Path(sys.argv[1]).read_bytes(), int(sys.argv[3])
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
recorder, controller = Recorder(sys.argv[2], 2**26), Controller(model)
recorder.start(controller, model)
for k in range(10**6):
    x = [k % 3, k % 5, k % 7]
    recorder.write(1, k, x, controller.step(x))
    time.sleep(1e-4)
    if recorder.error:
        recorder.write(1, k, x, controller.step(x))
        recorder.close()
        sys.exit(print(recorder.error))
"""


def child(tmp_path, model, file_limit):
    (tmp_path / "m.onnx").write_bytes(model)
    words = [sys.executable, "-Bc", CHILD, tmp_path / "m.onnx", tmp_path / "log", str(file_limit)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, text=True)


def test_a_recording_survives_a_kill(tmp_path, model):
    segment = tmp_path / "log" / "segment-00000000.dira"
    with child(tmp_path, model, 2**30) as process:
        while process.poll() is None and not (segment.exists() and segment.stat().st_size > 50_000):
            time.sleep(0.02)
        process.kill()
    found = replay(tmp_path / "log")
    assert found.steps > 100 and found.differing == 0
    record(tmp_path / "log", model, 10, limit=2**26)
    assert replay(tmp_path / "log").steps == found.steps + 10


def test_a_full_disk_stops_recording_and_keeps_what_was_written(tmp_path, model):
    with child(tmp_path, model, 100_000) as process:
        assert "File too large" in process.communicate(timeout=120)[0]
    found = replay(tmp_path / "log")
    assert process.returncode == 0 and found.steps > 100 and found.differing == 0


def test_another_model_is_shown_where_it_differs(tmp_path, capsys):
    model, folder = toy_model.build(scenario()), tmp_path / "log"
    taken = record(folder, model, 300, limit=200_000)
    (twin := tmp_path / "twin.onnx").write_bytes(toy_model.build(scenario(), padding=1))
    assert replay(folder, twin).differing == 0  # its memory carries on across the segments
    (half := tmp_path / "half.onnx").write_bytes(toy_model.build(scenario(), gain=0.5))
    found, rows = exported(folder, model=half)
    assert (found.differing, found.differing_schedules) == (300, 0)
    assert found.largest_control_difference == max(abs(d.control).max() for _, d in taken) / 2
    assert float(rows[7]["other_control:a1"]) == float(rows[7]["control:a1"]) / 2
    assert main(["replay", str(folder), "--model", str(half)]) == 0
    assert "differs in 300 steps" in capsys.readouterr().out
    half.write_bytes(toy_model.build(scenario(trim=1)))
    with pytest.raises(InputError, match="does not fit the recording"):
        replay(folder, half)


def test_the_command_fails_on_a_decision_that_the_model_did_not_make(tmp_path, model, capsys):
    recorder, controller = started(tmp_path, model)
    decision = controller.step([3, 2, 1])
    recorder.write(4, 9, [3, 2, 1], Decision(np.array([2, -1]), decision.control))
    recorder.close()
    assert main(["replay", str(tmp_path), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["differences"] == [
        {"run": 4, "step": 9, "recorded": ["a2", None], "replayed": ["a0", "a1"], "control": 0}
    ]
    assert main(["replay", str(tmp_path / "nothing")]) == 2


def test_inspect_describes_checks_and_times_a_model(tmp_path, model, capsys):
    (path := tmp_path / "m.onnx").write_bytes(model)
    facts = rigs.dira_json("inspect", path, "--seconds", 0.1)
    assert (facts["bytes"], facts["examples_reproduced"]) == (len(model), 3)
    assert facts["layout"]["hold_steps"] == 10
    paced = facts["paced"]
    assert paced["pace_s"] == 0.01 and paced["steps"] <= 11
    assert 0 < paced["p50_us"] <= paced["p99_us"] <= paced["worst_us"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "hold for 10" in rigs.dira("inspect", path, "--seconds", 0.01, env=ascii_only).stdout
    path.write_bytes(model.replace(b"toy", b"tox"))
    assert main(["inspect", str(path)]) == 2
    assert "checksum" in capsys.readouterr().err


@pytest.mark.parametrize(("schedule", "control"), [([0, 3], 0.0), ([0, 1], np.nan)])
def test_a_decision_that_no_model_makes_is_refused(tmp_path, model, schedule, control):
    recorder, _ = started(tmp_path / "log", model)
    recorder.write(1, 0, np.zeros(3), Decision(np.array(schedule), np.full(3, control)))
    recorder.close()
    with pytest.raises(InputError, match="does not fit its model"):
        replay(tmp_path / "log")
