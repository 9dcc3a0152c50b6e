"""A compiled library behind `Controller`, the server and replay."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import compiled
import rigs
from compiled import RELEASE, built, run
from dira_compiler.batch import CompiledPolicy
from dira_emulator import Simulator
from dira_protocol import InputError, model_file
from dira_runtime import Controller, Decision
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from dira_trainer import evaluate
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.scoring import score

pytestmark = compiled.needs_compiler
SCENARIO = RELEASE / "every-feature.toml"


def test_a_loop_can_change_its_back_end_at_any_step():
    code = built("carts", "double")
    (ours, theirs), steady = code.controllers(), Controller.load(code.model)
    simulator = Simulator(code.scenario)
    for k in range(60):
        y, options = simulator.outputs[0], {"skipped": int(k == 30), "reference": [2.1, -3]}
        decision, expected = ours.step(y, **options), steady.step(y, **options)
        np.testing.assert_array_equal(decision.schedule, expected.schedule)
        np.testing.assert_allclose(decision.plan, expected.plan, atol=1e-7)
        for report in ("quality", "estimate", "target", "innovation"):
            np.testing.assert_allclose(getattr(ours, report), getattr(steady, report), atol=1e-6)
        simulator.step(decision.schedule[None], decision.plan[None])
        theirs.take_over(ours)
        theirs.restore(ours.snapshot())
        ours, theirs = theirs, ours


def test_a_compiled_batch_polls_as_the_model_does():
    scenario, path = compiled.model("wireless")
    with compiled.brief_check(optimised=False):
        policies = CompiledPolicy(path.read_bytes()), ModelPolicy(path.read_bytes())
    ours, theirs = (score(scenario, each, episodes=2, steps=30, warm_up=0) for each in policies)
    np.testing.assert_array_equal(ours.trace.schedule, theirs.trace.schedule)
    assert ours.trace.schedule.max() == 3 and ours.ratios == pytest.approx(theirs.ratios)


def test_a_refused_step_leaves_the_memory_and_an_overflow_resets_it():
    controller, _ = built("structured", "single").controllers()
    blank, point = controller.snapshot(), np.array(controller.info.layout.operating_point)
    controller.step(point + 0.1)
    before = controller.snapshot()
    for bad in (point * np.nan, point[:2], point[None], point.astype(complex)):
        with pytest.raises(InputError):
            controller.step(bad)
    assert controller.snapshot() == before != blank
    with pytest.raises(InputError, match="too large"):
        controller.step(point + 1e100)
    assert controller.snapshot() == blank


def test_a_file_that_is_not_this_model_s_library_is_refused(tmp_path):
    code, path = built("structured", "single"), tmp_path / "lib.so"
    data = code.library.read_bytes()
    for contents, cause in [
        (built("paper", "double").library.read_bytes(), "compiled from model"),
        (code.model.read_bytes(), "not a DIRA library"),
        (data[:-100], "cut short"),
        (data.replace(b'{"format":1', b'{"format":2'), "too new"),
        (data[:18] + b"\x02\x00" + data[20:], "cannot load it"),  # for another processor
    ]:
        path.write_bytes(contents)
        with pytest.raises(InputError, match=cause):
            Controller.load(code.model, library=path)


def test_a_library_that_is_replaced_in_place_disturbs_no_controller(tmp_path):
    single, double = (built("structured", each) for each in ("single", "double"))
    first = Controller.load(single.model, library=shutil.copy(single.library, tmp_path / "lib.so"))
    second = Controller.load(single.model, library=shutil.copy(double.library, tmp_path / "lib.so"))
    x = [5.01, -1.01, 20.01]
    rough, exact = first.step(x).control, second.step(x).control
    assert 0 < np.abs(rough - exact).max() < 1e-4
    np.testing.assert_allclose(exact, Controller.load(single.model).step(x).control, rtol=1e-12)


def test_a_board_builds_it_from_the_c_file_and_needs_no_onnx_runtime(tmp_path):
    code = built("paper", "double")
    text = (code.folder / f"{code.name}.c").read_text()
    (command,) = (line[2:].split() for line in text.splitlines() if "-DDIRA_LIBRARY" in line)
    board = shutil.copytree(code.folder, tmp_path / "board", ignore=lambda *_: [code.library.name])
    run(*command, *compiled.STRICT, cwd=board)
    program = "import sys, runpy; sys.modules['onnxruntime'] = None\n"
    program += "runpy.run_module('dira_cli', run_name='__main__')"
    inspect = [sys.executable, "-c", program, "inspect", code.model, "--seconds=0.01", "--json"]
    said = json.loads(run(*inspect, "--library", board / code.library.name))
    assert said["checksum"] == code.result.checksum
    refused = subprocess.run(inspect, capture_output=True, text=True)
    assert (refused.returncode, "needs ONNX Runtime" in refused.stderr) == (2, True)


def record(code, controller, folder, spoil=lambda k, decision: decision):
    recorder, simulator = Recorder(folder, 2**26), Simulator(code.scenario)
    recorder.start(controller, model_file.read(code.model))
    for k in range(600):
        decision = controller.step(y := simulator.outputs[0])
        recorder.write(1, k, y, spoil(k, decision))
        simulator.step(decision.schedule[None], decision.plan[None])
    recorder.close()


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_recording_replays_on_the_other_back_end(precision, tmp_path):
    code = built("carts", precision)
    for controller, library in zip(code.controllers(), (None, code.library), strict=True):
        record(code, controller, folder := tmp_path / str(bool(library)))
        found = replay(folder, library=library)
        assert (found.steps, found.differing) == (600, 0)
        assert found.largest_control_difference > 0
    with pytest.raises(InputError, match="is of no model"):
        replay(folder, library=built("paper", "double").library)


def test_single_precision_excuses_no_real_difference_in_a_replay(tmp_path):
    def spoil(k, decision):
        return Decision(decision.schedule, decision.control + 0.1 * (k == 599), decision.later)

    code = built("carts", "single")
    record(code, code.controllers()[0], tmp_path / "log", spoil)
    assert [each.step for each in replay(tmp_path / "log").differences] == [599]


def test_a_swapped_model_runs_on_onnx_runtime_and_a_rollback_on_the_library(rig):
    code, log = built("structured", "single"), rig.folder / "log"
    rig.scenario = SCENARIO
    rig.model.write_bytes(code.model.read_bytes())  # a server keeps its files beside its model
    rig.serve("--library", code.library, "--record", log, "--save", rig.folder / "live.onnx")
    rig.loop("--steps", 10**6)
    assert rig.advance()["model"]["compiled"]
    maps = f"/proc/{rig.server.popen.pid}/maps"
    assert "onnxruntime" not in run("cat", maps)
    rig.operator.swap((RELEASE / "untrained.onnx").read_bytes())
    assert not rig.advance()["model"]["compiled"]
    assert "onnxruntime" in run("cat", maps)
    rig.operator.roll_back()
    assert rig.advance()["model"]["compiled"]
    rig.server.stop()
    found = replay(log, library=code.library)
    assert (len(found.models), found.differing, found.largest_control_difference) == (2, 0, 0)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_server_with_a_library_comes_back_with_the_swapped_model(rig, in_place):
    code = built("structured", "single")
    rig.model.write_bytes(code.model.read_bytes())
    words = "--library", code.library, *(("--save", rig.model) if in_place else ())
    rig.serve(*words)
    swapped = rig.operator.swap((RELEASE / "untrained.onnx").read_bytes())["model"]["checksum"]
    rig.server.kill()
    rig.serve(*words)
    about = rig.operator.status()["model"]
    assert (about["checksum"], about["compiled"]) == (swapped, False)
    assert rig.operator.roll_back()["model"]["compiled"] != in_place


def test_emulate_and_evaluate_run_the_library():
    code, options = (
        built("structured", "single"),
        {"episodes": 2, "steps": 50, "warm_up": 0, "margins": False},
    )
    words = "emulate", SCENARIO, code.model, "--steps=40", "--processes=1", "--library"
    assert rigs.dira_json(*words, code.library)["steps"] == 40
    refused = rigs.dira(*words, built("paper", "double").library)
    assert (refused.returncode, "compiled from model" in refused.stderr) == (2, True)
    ours = evaluate(SCENARIO, code.model, library=code.library, **options).results["model"].score
    theirs = score(
        code.scenario, ModelPolicy(code.model.read_bytes()), episodes=2, steps=50, warm_up=0
    )
    assert theirs.ratio != ours.ratio == pytest.approx(theirs.ratio, rel=1e-3)
