"""A real FMU, built from C, beside the same plant as a Python class."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

from dira_cli.main import main
from dira_emulator import linearise, load_plant, make_scenario
from dira_plant.nonlinear.sources import dynamics_factory
from dira_protocol import InputError, RunError

SOURCES = Path(__file__).with_name("fmu")
DESCRIPTION = (SOURCES / "tank.xml").read_text()
FMI_3 = """<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="tank">
<CoSimulation modelIdentifier="tank"/><ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
</ModelVariables><ModelStructure/></fmiModelDescription>"""


class Tank:
    state_names, input_names, output_names = ("level", "flow"), ("pump",), ("pressure",)
    initial_state = (3, 1)

    def derivative(self, x, u):
        return x[1] - 0.5 * np.sqrt(x[0]), u[0] - 2 * x[1]

    def outputs(self, x):
        return 98.1 * x[0]


def pack(path, description, library=None):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description)
        if library:
            archive.write(library, f"binaries/{fmpy.platform}/{library.name}")
    return path


def build(name, folder, *options):
    library = folder / f"{name}{fmpy.sharedLibraryExtension}"
    flags = ["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", *options]
    headers = Path(fmpy.__file__).with_name("c-code")
    sources = SOURCES / f"{name}.c", SOURCES / "unsupported.c"
    subprocess.run(["gcc", *flags, "-I", headers, *sources, "-o", library, "-lm"], check=True)
    return pack(library.with_suffix(".fmu"), (SOURCES / f"{name}.xml").read_text(), library)


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return build("tank", tmp_path_factory.mktemp("fmu"))


@pytest.fixture(scope="module")
def clock(tmp_path_factory):
    return build("clock", tmp_path_factory.mktemp("fmu"))


def clocked(dt):
    names = {"state_names": ["total", "saw"], "actuator_names": ["u"]}
    given = {"dt": dt, "noise": 1e-20, "W": 1, "R": 1, "channels": [0], **names}
    return make_scenario(0.9 * np.eye(2), [[1], [1]], **given).plant


def level_only(**keys):
    """A model that leaves out the pump's lag."""
    names = {"state_names": ["level"], "actuator_names": ["pump"], "output_names": ["pressure"]}
    given = {"C": 98.1, "operating_point": 4, "trim": 2, "dt": 0.5, **names, **keys}
    return make_scenario(0.94, 0.25, noise=1e-4, W=1, R=1, channels=[0], **given).plant


def test_it_is_linearised_about_its_own_start_values(fmu, tmp_path):
    model = linearise(fmu, 0.5)
    np.testing.assert_allclose(model.A, [[-0.125, 1], [0, -2]], atol=1e-8)
    np.testing.assert_allclose(model.B, [[0], [1]], atol=1e-8)
    assert main(["new", str(tmp_path / "rig.toml"), "--linearise", str(fmu), "--dt", "0.5"]) == 0
    plant = load_plant(tmp_path / "rig.toml")
    assert (plant.state_names, plant.sensors.names) == (("level", "flow"), ("pressure",))
    np.testing.assert_allclose([*plant.operating_point, *plant.C[0]], [4, 1, 98.1, 0])


def test_it_moves_like_the_class_with_a_hidden_state_and_an_event(fmu):
    unit, twin = (dynamics_factory(source)(level_only(), 2, 5) for source in (fmu, Tank))
    for _ in range(40):
        for dynamics in (unit, twin):
            dynamics.advance(np.array([[-0.5], [2.0]]), np.zeros((2, 0)))
        np.testing.assert_allclose(unit.y[0], twin.y[0], rtol=1e-6)
    assert unit.x[:, 0] + 4 == pytest.approx([2.3, 9], abs=0.1)  # the second is spilling


def test_either_kind_runs_against_other_states(fmu, tmp_path):
    build("tank", tmp_path, "-DSTEPS")
    library = tmp_path / f"tank{fmpy.sharedLibraryExtension}"
    description = DESCRIPTION.replace("ModelExchange", "CoSimulation")
    stepped = pack(tmp_path / "stepped.fmu", description, library)
    plant = level_only(state_names=["z"], operating_point=0, output_point=392.4)
    *units, twin = (dynamics_factory(s, at_rest=False)(plant, 2, 0) for s in (fmu, stepped, Tank))
    assert twin.y[0] == pytest.approx(98.1 * (3 - 4))
    for _ in range(10):
        for dynamics in (*units, twin):
            dynamics.advance(np.array([[-0.5], [1.0]]), np.zeros((2, 0)))
        np.testing.assert_allclose([unit.y for unit in units], [twin.y] * 2, atol=0.01)
    with pytest.raises(InputError, match=r"only steps, .* dira identify"):
        linearise(stepped, 0.5)


@pytest.mark.parametrize("dt", [0.1, 0.025, 0.6])
def test_events_fire_on_time_in_each_instance_of_a_unit_that_allows_only_one(clock, dt):
    make, u = dynamics_factory(clock), np.array([[1.0], [-2], [0]])
    for dynamics in [make(clocked(dt), 3, 0) for _ in range(2)]:
        for _ in range(round(0.6 / dt)):
            dynamics.advance(u, np.zeros((3, 0)))
        total = 0.01 * 0.01 * np.arange(60).sum()
        expected = np.hstack([total * u, np.full((3, 1), 0.6 % 0.237)])
        np.testing.assert_allclose(dynamics.x, expected, atol=1e-7)


def test_copies_that_would_share_a_library_are_refused(clock, tmp_path):
    with zipfile.ZipFile(shutil.copy(clock, tmp_path), "a") as archive:
        archive.writestr(f"binaries/{fmpy.platform}/libsolver{fmpy.sharedLibraryExtension}", "")
    with pytest.raises(InputError, match="would share libsolver"):
        dynamics_factory(tmp_path / clock.name)(clocked(0.1), 2, 0)


def test_an_input_that_acts_on_an_output_at_once_is_not_linearised_away(tmp_path):
    with pytest.raises(RunError, match=r"input 'pump' acts at once on output 'pressure' \(D = 3\)"):
        linearise(build("tank", tmp_path, "-DD=3"), 0.5)


def test_a_missing_variable_is_named(fmu):
    for key, kind in [("actuator", "input"), ("output", "output")]:
        with pytest.raises(
            InputError, match=f"tank.fmu: lacks the scenario's {kind} 'h'; it has '"
        ):
            dynamics_factory(fmu)(level_only(**{f"{key}_names": ["h"]}), 1, 0)


def test_a_failure_inside_it_is_one_message(fmu):
    dynamics = dynamics_factory(fmu)(level_only(), 1, 0)
    dynamics.place(np.array([True]), np.array([[-5.0]]))
    with pytest.raises(RunError, match=r"derivative, at t = 0 s with x = \[-1, 1\].*GetDeriv"):
        dynamics.advance(np.zeros((1, 1)), np.zeros((1, 0)))


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("<no", "is not a valid FMU"),
        (FMI_3, "is for FMI 3.0; export it for FMI 2.0"),
        (DESCRIPTION, "has no binary for"),
    ],
    ids=["damaged", "fmi-3", "no-binary"],
)
def test_one_that_cannot_be_run_is_refused(tmp_path, description, message):
    with pytest.raises(InputError, match=message):
        dynamics_factory(pack(tmp_path / "tank.fmu", description))


def test_the_missing_extra_is_named(fmu, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    monkeypatch.delitem(sys.modules, "dira_plant.nonlinear.fmu", raising=False)
    assert main(["new", str(tmp_path / "rig.toml"), "--linearise", str(fmu), "--dt", "1"]) == 2
    assert 'pip install ".[fmu]"' in capsys.readouterr().err
