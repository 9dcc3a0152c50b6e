"""The exported FMU in FMPy."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import compiled
from compiled import STRICT, built, run
from dira_compiler import fmu
from dira_emulator import Simulator
from dira_runtime import Decision

pytestmark = compiled.needs_compiler


class Unit:
    def __init__(self, folder, start=0.0, inputs=None):
        self.description = fmpy.read_model_description(folder)
        self.fmu = fmpy.instantiate_fmu(str(folder), self.description)
        self.fmu.setupExperiment(startTime=start)
        if inputs:
            self.fmu.setReal(self["initial_control"], inputs)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def __getitem__(self, group):
        variables = self.description.modelVariables
        return [each.valueReference for each in variables if each.name.startswith(f"{group}[")]

    def decision(self):
        plan = self.fmu.getReal(self["control"] + self["later"])
        return np.array(self.fmu.getInteger(self["schedule"])), np.reshape(plan, (4, 2))


@pytest.fixture
def folder(tmp_path):
    code = built("carts", "single")
    return fmpy.extract(code.folder / f"{code.name}.fmu", tmp_path / "unit")


def test_it_is_valid_and_its_sources_build_alone(folder):
    code = built("carts", "single")
    assert validate_fmu(code.folder / f"{code.name}.fmu") == []
    description = fmpy.read_model_description(folder)
    assert description.modelVariables[0].description == "left */ #error"
    (listed,) = description.buildConfigurations[0].sourceFileSets[0].sourceFiles
    run("cc", *STRICT, "-c", listed, "-o", "unit.o", cwd=f"{folder}/sources")
    symbols = [line.split() for line in run("nm", f"{folder}/sources/unit.o").splitlines()]
    exported = {words[2] for words in symbols if words[1] == "T"}
    assert f"{code.name}_fmi2DoStep" in exported
    assert all(name.startswith(f"{code.name}_") for name in exported)
    headers = Path(fmpy.__file__).with_name("c-code")  # the standard's prototypes
    run("cc", *STRICT, "-fsyntax-only", f"-I{headers}", listed, cwd=f"{folder}/sources")
    assert fmpy.simulate_fmu(str(folder), stop_time=3600)["time"][-1] == pytest.approx(3600)


@pytest.mark.parametrize(
    ("machine", "system", "name"),
    [
        ("AMD64", "windows", "win64"),
        ("x86_64", "linux", "linux64"),
        ("aarch64", "linux", "aarch64-linux"),
        ("arm64", "darwin", "aarch64-darwin"),
    ],
)
def test_a_binary_is_labelled_with_its_processor(machine, system, name, monkeypatch):
    monkeypatch.setattr(fmu.platform, "machine", lambda: machine)
    assert fmu._platform(system) == name


@pytest.mark.parametrize("start", [0, 1e5])
def test_steps_of_any_size_take_the_same_samples(folder, start):
    def after(times):
        unit = Unit(folder, start)
        unit.fmu.setReal(unit["y"], [2.01, -3])
        for begin, end in pairwise(start + np.array(times)):
            unit.fmu.doStep(begin, end - begin)
        return unit.decision()[1].tolist()

    three, four = after([0, 0.1, 0.2, 0.3]), after([0, 0.1, 0.2, 0.3, 0.4])
    assert three != four
    for times in ([0, 0.3], [0, 0.07, 0.07, 0.21], 2e-5 * np.arange(15_001)):
        assert after(times) == three
    assert after([0, 0.3001, 0.301]) == after([0, 0.35]) == four


@pytest.mark.parametrize("parts", [1, 4])
def test_it_holds_a_wrong_plant_in_closed_loop_as_the_library_does(folder, parts):
    code, unit = built("carts", "single"), Unit(folder, start=3.0)
    controller, _ = code.controllers()
    plant = code.scenario.plant
    simulator = Simulator(replace(code.scenario, plant=replace(plant, B=1.2 * plant.B)))
    simulator.disturb([1, -1], reference := [2.3, -3.2])
    unit.fmu.setReal(unit["reference"], reference)
    time, positions = 3.0, []
    for k in range(300):
        y, sensors = simulator.outputs[0], [True, k % 7 > 0]
        unit.fmu.setReal(unit["y"], [9.0, 9.0])  # a master may try inputs out
        unit.decision()
        unit.fmu.setReal(unit["y"], y)
        unit.fmu.setBoolean(unit["sensor_up"], sensors)
        schedule, plan = unit.decision()
        for part in range(parts):
            np.testing.assert_array_equal(unit.decision()[1], plan)
            unit.fmu.doStep(time, 0.1 / parts)
            time += 0.1 / parts
            np.testing.assert_array_equal(unit.decision()[1], plan)  # as most masters read it
            unit.fmu.setReal(unit["y"], y + part)  # between samples, nothing is read
        expected = controller.step(y, reference=reference, sensors=sensors, schedule=schedule)
        np.testing.assert_allclose(plan, expected.plan, atol=0.01)
        controller.amend(expected, Decision(schedule, plan[0], plan[1:]))
        simulator.step(schedule[None], plan[None])
        positions.append(y)
    np.testing.assert_allclose(np.mean(positions[150:], axis=0), reference, atol=0.03)


def test_it_polls_and_says_which_bound_gives_way_as_onnx_runtime_does(tmp_path):
    code = built("wireless", "double")
    unit = Unit(fmpy.extract(code.folder / f"{code.name}.fmu", tmp_path))
    controller, simulator, seen = code.controllers()[1], Simulator(code.scenario), []
    simulator.restart(np.array([2.1, 0.8, -3, 0]))  # too fast to stop before the rail's end
    for k in range(40):
        came = simulator.came[0]
        unit.fmu.setReal(unit["y"], y := np.where(came, simulator.outputs[0], np.nan))
        unit.fmu.setBoolean(unit["sensor_up"], came.tolist())
        unit.fmu.setReal(unit["load"], [k / 100])
        unit.fmu.setBoolean(unit["load_up"], [known := k % 10 < 7])
        unit.fmu.doStep(0.1 * k, 0.1)
        expected = controller.step(y, sensors=came, loads=[k / 100] if known else None)
        schedule, plan = unit.decision()
        polls, excess = unit.fmu.getInteger(unit["polls"]), unit.fmu.getReal(unit["excess"])
        assert [*schedule, *polls] == [*expected.schedule, *expected.polls]
        np.testing.assert_allclose([*plan, excess], [*expected.plan, controller.excess], atol=1e-6)
        simulator.step(expected.nodes(2)[None], expected.plan[None])
        seen.append((max(polls), excess[0]))
    assert np.max(seen, axis=0).min() > 0


def test_it_starts_from_the_inputs_in_force(folder, capsys):
    controller, plans = built("carts", "single").controllers()[0], []
    for inputs in (None, [2.0, -1.0]):
        unit = Unit(folder, inputs=inputs)
        controller.reset(inputs=inputs)
        for k in range(3):
            unit.fmu.doStep(0.1 * k, 0.1)
            np.testing.assert_allclose(unit.decision()[1], controller.step([2, -3]).plan, atol=1e-3)
        plans.append(unit.decision()[1])
    assert not np.allclose(*plans, atol=0.01)
    with pytest.raises(FMICallException):
        Unit(folder, inputs=[np.nan, 0]).decision()
    assert "initial_control is not finite" in capsys.readouterr().out


def test_it_goes_back_to_a_saved_state_and_refuses_bad_steps(folder, capsys):
    unit = Unit(folder)
    saved, plans = unit.fmu.getFMUstate(), []
    for _ in range(2):
        unit.fmu.setFMUstate(saved)
        unit.fmu.setReal(unit["y"], [2.01, -3])
        unit.fmu.doStep(0, 0.1)
        plans.append(unit.decision()[1])
    np.testing.assert_array_equal(*plans)
    with pytest.raises(FMICallException):
        unit.fmu.doStep(0, 0.1)
    unit.fmu.setReal(unit["y"], [np.nan, 0])
    with pytest.raises(FMICallException):
        unit.fmu.doStep(0.1, 0.1)
    said = capsys.readouterr().out
    assert "must start where the last one ended" in said
    assert "a reading is not finite" in said
