"""The command, and the check that keeps unfit code from being written."""

import json
import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import onnx
import pytest

import compiled
import rigs
from compiled import RELEASE, built, write_model
from dira_cli.main import main
from dira_compiler import check, compile_model
from dira_compiler.c import source
from dira_compiler.loops import Const
from dira_emulator import load_scenario
from dira_protocol import InputError, RunError, model_file
from dira_runtime import Controller

pytestmark = compiled.needs_compiler


def scaled(unit=1.0, point=0.0):
    """One loop, with its first state in other units and about another operating point."""
    S = np.diag([unit, 1.0])
    A, B = S @ [[1.05, 0.2], [0, 0.9]] @ np.linalg.inv(S), S @ [[1, 0.2], [0.1, 1]]
    changes = {"noise": 0.01 * S @ S, "W": np.linalg.inv(S @ S), "operating_point": [point, 0]}
    return rigs.scenario(rigs.plant(A, B, **changes), rigs.channel(0.1))


def test_the_command_writes_two_files_and_says_what_they_need(tmp_path, capsys):
    words = ["compile", str(RELEASE / "paper.onnx"), "-o", str(tmp_path / "new/out")]
    assert main(words) == 0
    assert "the readings were random" in capsys.readouterr().out
    assert main([*words, "--scenario", str(RELEASE / "plain.toml"), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert sorted(path.name for path in (tmp_path / "new/out").iterdir()) == ["ctl.c", "ctl.h"]
    assert said["agreement"]["cost_ratio"] == pytest.approx(1, abs=0.01)
    assert said["footprint"]["flash"] > said["footprint"]["ram"] > said["footprint"]["memory"] > 0


def test_an_earlier_unit_that_is_left_in_the_folder_gets_a_warning(tmp_path, caplog):
    (tmp_path / "ctl.fmu").touch()
    with compiled.brief_check(optimised=False):
        compile_model(RELEASE / "paper.onnx", tmp_path)
    assert "ctl.fmu is from an earlier compilation" in caplog.text


def test_an_estimator_with_precise_sensors_is_sound_in_single_precision():
    found = built("carts", "single").result.agreement
    assert 0 < found.control_error < 1e-4
    assert found.cost_ratio == pytest.approx(1, abs=0.01)


def test_single_precision_takes_a_badly_scaled_plant(tmp_path):
    model = write_model(scaled(unit=1e-9, point=1e-7), tmp_path / "model.onnx")
    assert compile_model(model, tmp_path).agreement.cost_ratio == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"point": 1e7}, r"'x0' moves by about 0.1\d* around 1e\+07"), ({"unit": 1e-40}, "its range")],
)
def test_what_single_precision_cannot_hold_is_refused_with_the_cause(changes, cause, tmp_path):
    model = write_model(scaled(**changes), tmp_path / "model.onnx")
    with pytest.raises(RunError, match=cause):
        compile_model(model, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with compiled.brief_check(optimised=False):
        assert compile_model(model, tmp_path, precision="double").agreement.near_ties == 0


@pytest.mark.parametrize(
    ("fault", "cause"), [("forgets", "its loop costs"), ("misranks", "of its schedules differ")]
)
def test_the_check_catches_a_loop_that_costs_more_or_schedules_otherwise(fault, cause):
    class Faulty(Controller):
        def step(self, x, **keywords):
            if fault == "misranks" and self.resets > 2:  # once loading is over
                keywords["actuators"] = [True, np.ravel(x)[0] > 2]
            decision = super().step(x, **keywords)
            if fault == "forgets" and self.resets > 2:
                self._session.forget()  # each single step is right, given the memory before it
            return decision

    scenario, path = compiled.model("carts")
    with mock.patch.object(check, "_STEPS", 70), pytest.raises(check.Disagreement, match=cause):
        check.check(Faulty.load(path), path.read_bytes(), scenario)


def test_the_check_reports_the_error_that_the_inputs_have():
    class Offset(Controller):
        single_precision = property(lambda _: True, lambda *_: None)

        def step(self, x, **keywords):
            decision = super().step(x, **keywords)
            error = 0.01 * (decision.control - self.info.layout.trim) * (self.resets > 2)
            return replace(decision, control=decision.control + error)

    data = (RELEASE / "paper.onnx").read_bytes()
    with compiled.brief_check():
        found = check.check(Offset(data), data, load_scenario(RELEASE / "plain.toml"))
    assert found.control_error == pytest.approx(0.01)


def test_a_fault_that_the_examples_miss_is_caught_in_closed_loop(tmp_path, monkeypatch):
    def lower(graph, ports):  # the examples never move the reference
        names = [node.input[1] for node in graph.node if node.input[0] == "reference"]
        (point,) = (each for each in graph.initializer if each.name in names)
        return real(graph, ports | {"reference": Const(onnx.numpy_helper.to_array(point)[None])})

    real = source.lower
    monkeypatch.setattr(source, "lower", lower)
    with compiled.brief_check(optimised=False), pytest.raises(RunError, match="an input is off by"):
        compile_model(compiled.model("carts")[1], tmp_path, precision="double")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "a;b"}, "cannot name C code"),
        ({"name": "../ctl"}, "cannot name C code"),
        ({"name": "math"}, "cannot name C code"),
        ({"precision": "half"}, "must be 'single' or 'double'"),
        ({"folder": RELEASE / "plain.toml/out"}, "is a file"),
        ({"model": RELEASE / "plain.toml"}, "not an ONNX file"),
        ({"scenario": RELEASE / "every-feature.toml"}, "does not fit the scenario"),
    ],
)
def test_bad_input_is_named(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        compile_model(**{"model": RELEASE / "paper.onnx", "folder": tmp_path} | options)
    assert not list(tmp_path.iterdir())


def test_a_missing_or_failing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(InputError, match="'no-such-cc' was not found"):
        compile_model(RELEASE / "paper.onnx", tmp_path)
    monkeypatch.setenv("CC", f"{shutil.which('cc')} -ffast-math")
    with pytest.raises(RunError, match="would remove the tests for NaN"):
        compile_model(RELEASE / "paper.onnx", tmp_path)


def test_an_unknown_operator_is_named(tmp_path):
    model = onnx.load(RELEASE / "paper.onnx")
    first = model.graph.node[0]
    model.graph.node.insert(1, onnx.helper.make_node("Abs", first.output, ["unused"]))
    (entry,) = (each for each in model.metadata_props if each.key == model_file.CHECKSUM_KEY)
    entry.value = model_file.UNSEALED
    (tmp_path / "model.onnx").write_bytes(model_file.seal(model.SerializeToString()))
    with pytest.raises(InputError, match="cannot compile the operator 'Abs'"):
        compile_model(tmp_path / "model.onnx", tmp_path)
