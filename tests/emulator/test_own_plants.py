"""The user's own plant as a Python class: running it, linearising it, and its mistakes."""

import re
from pathlib import Path

import numpy as np
import pytest

from dira_cli.main import main
from dira_emulator import linearise, load_plant, make_scenario
from dira_plant.dynamics import LinearDynamics
from dira_plant.nonlinear.sources import dynamics_factory
from dira_protocol import InputError, RunError

TANK = f"{Path(__file__).parents[2]}/examples/quadruple-tank/tank.py:QuadrupleTank"
A, B, E = np.array([[0, 1.0], [-2, -300]]), np.array([[0], [1.0]]), np.array([[0.5], [0]])
REST, TRIM = np.array([3, -1.0]), 2.0
PLANT = make_scenario(
    *(A, B),
    **{"C": [[2, 0]], "loads": E, "operating_point": REST, "trim": TRIM, "output_point": 7},
    **{"time": "continuous", "dt": 0.1, "noise": 1e-3, "W": 1, "R": 1, "channels": [0]},
).plant


class Continuous:
    def derivative(self, x, u):
        return A @ (x - REST) + B @ (u - TRIM)


class Discrete:
    def step(self, x, u):
        return REST + PLANT.A @ (x - REST) + PLANT.B @ (u - TRIM)


class Reordered:
    """It takes the loads itself, has an input that nobody drives, and gives its outputs."""

    state_names, input_names, output_names = ("x1", "x0"), ("spare", "a0"), ("other", "y0")
    trim = (5, 0)

    def derivative(self, x, u, loads):
        return (Continuous().derivative(x[::-1], u[1:]) + E @ loads + u[0] - 5)[::-1]

    def outputs(self, x):
        return 0, 2 * x[1] + 1


def advanced(source, steps=1):
    dynamics = dynamics_factory(source)(PLANT, 1, 0)
    for _ in range(steps):
        dynamics.advance(np.ones((1, 1)), np.zeros((1, 1)))
    return dynamics.y


@pytest.mark.parametrize("source", [Continuous, Discrete, Reordered])
def test_a_linear_class_equals_the_scenarios_own_model_draw_for_draw(source):
    own, linear = dynamics_factory(source)(PLANT, 2, 3), LinearDynamics(PLANT, 2, 3)
    for k, (u, loads) in enumerate(np.random.default_rng(0).normal(size=(8, 2, 2, 1))):
        for dynamics in (own, linear):
            dynamics.advance(u, loads)
            dynamics.place(np.array([k == 4, False]), np.array([1.0, 2]))
        np.testing.assert_allclose([*own.x.T, *own.y.T], [*linear.x.T, *linear.y.T], atol=1e-6)


def test_the_time_and_the_period_go_to_a_method_that_asks_for_them():
    seen = []

    class Clocked:
        def step(self, x, u, dt, t):
            seen.append((t, dt))
            return x

    advanced(Clocked, 3)
    assert seen == [(0, 0.1), (0.1, 0.1), (0.2, 0.1)]


@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        ({}, InputError, "one of the methods derivative"),
        ({"derivative": lambda _, x, u: [1, 2, 3]}, InputError, r"shape \(3,\), not \(2,\)"),
        ({"derivative": lambda _, x, u: None}, InputError, "returned None, not real numbers"),
        (
            {"derivative": lambda _, x, u: np.sqrt(x)},
            RunError,
            r"nan\] at t = 0 s with x = \[3, -1",
        ),
        ({"derivative": lambda _, x, u: 1 / 0}, RunError, r"ZeroDiv.*test_own_plants.py, line \d"),
        ({"step": lambda _, x, u, v: x}, RunError, "step, at t = 0 s .* raised TypeError"),
        ({"step": lambda _, u: None}, InputError, "step returned None, not real numbers"),
        ({"step": Discrete.step, "outputs": lambda _, x: x}, InputError, "outputs returned an"),
        ({"step": Discrete.step, "state_names": ["x0", "v"]}, InputError, "lacks .* state 'x1'"),
        ({"step": Discrete.step, "input_names": ["a0", "b"]}, InputError, "has no input 'b'"),
        ({"__init__": lambda _, size: None}, InputError, "making one raised TypeError"),
    ],
)
def test_a_mistake_gets_one_message(members, error, message):
    with pytest.raises(error, match=f"^Mine: .*{message}"):
        advanced(type("Mine", (), members))


@pytest.mark.parametrize(
    ("code", "name", "message"),
    [
        ("class Tank: ...", "mine.py:Tnak", "has no class 'Tnak'; it has Tank"),
        ("\nimport no_such_thing", "mine.py:Tank", r"ModuleNotFoundError.*mine.py, line 2"),
        ("class (", "mine.py:Tank", "importing it raised SyntaxError"),
        ("", "mine.py", "name a plant as FILE.py:CLASS or FILE.fmu"),
        ("", "other.py:Tank", "no such file"),
    ],
)
def test_a_class_that_cannot_be_loaded_gets_one_message(tmp_path, code, name, message):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=message):
        dynamics_factory(tmp_path / name)


def test_the_quadruple_tanks_linearisation_is_the_analytic_one():
    area, outlet = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    pumped = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    drains = np.eye(4, k=2) - np.eye(4)
    speed = np.linalg.solve(-drains, pumped @ [3, 3]) / outlet
    model = linearise(TANK, 3, trim=3, guess=[40, 1, 30, 0.1])
    np.testing.assert_allclose(model.operating_point, speed**2 / (2 * 981), rtol=1e-10)
    np.testing.assert_allclose(model.A, drains * outlet * 981 / speed / area[:, None], atol=1e-10)
    np.testing.assert_allclose(model.B, pumped / area[:, None], atol=1e-10)
    np.testing.assert_allclose(model.loads, -0.01 * np.diag(speed / area)[:, :2], atol=1e-10)
    np.testing.assert_allclose(model.C, np.eye(2, 4), atol=1e-10)


def test_the_tanks_scenario_is_what_its_head_says(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(TANK).parent)
    words = re.search(r"dira new rig.toml (.*)", Path("tank.toml").read_text())[1].split()
    assert main(["new", str(tmp_path / "rig.toml"), *words]) == 0
    written, made = load_plant("tank.toml"), load_plant(tmp_path / "rig.toml")
    for key in ("A", "B", "C", "loads", "operating_point", "trim"):
        np.testing.assert_allclose(getattr(written, key), getattr(made, key), rtol=1e-6)


def test_a_free_state_rests_at_its_guess_and_a_discrete_plant_stays_discrete(tmp_path):
    (tmp_path / "cart.py").write_text(
        "class Cart:\n"
        "    def step(self, x, u, dt):\n"
        "        return x[0] + dt * x[1], x[1] + dt * (u[0] - x[1] - x[1] ** 3)\n"
    )
    file = tmp_path / "cart.toml"
    words = ["new", str(file), "--linearise", f"{tmp_path}/cart.py:Cart", "--dt", "0.1"]
    assert main([*words, "--trim", "0", "--guess", "5,0.3"]) == 0
    plant = load_plant(file)
    np.testing.assert_allclose(plant.operating_point, [5, 0], atol=1e-9)
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), [[1, 0.1, 0], [0, 0.9, 0.1]])
    assert plant.C is None


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--dt 3 --trim=-3,3 --guess 9", 1, "found no equilibrium .* 'h.' still moves"),
        ("--dt 3 --trim 3", 2, "has no initial_state of its own; give a guess"),
        ("--dt 3 --trim 3 --guess 1,2", 2, "for each of: h1, h2, h3, h4"),
        ("--trim 3 --guess 9", 2, "add --dt"),
    ],
)
def test_nothing_is_written_without_an_equilibrium(tmp_path, capsys, words, status, message):
    assert main(["new", str(tmp_path / "rig.toml"), "--linearise", TANK, *words.split()]) == status
    assert re.search(message, capsys.readouterr().err)
    assert not list(tmp_path.iterdir())


class Lag:
    initial_state, trim = (300,), (0,)

    def derivative(self, x, u):
        return 300 - x + u


class Delayed(Lag):
    """Half of its input acts three periods late."""

    derivative = None

    def __init__(self):
        self.past = {}

    def step(self, x, u, t, dt):
        self.past[k := round(t / dt)] = u
        return x + dt * (300 - x + u + self.past.get(k - 3, 0))


class OnItsLimit(Lag):
    def derivative(self, x, u):
        return 300 - x + u.clip(0)


class FeltAtOnce(Lag):
    load_names = ("wind",)

    def derivative(self, x, u, loads):
        return 300 - x + u + loads

    def outputs(self, x, loads):
        return x + 0.02 * loads


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (Delayed, "does not match it: .* a step of .* in input 'a0', 'x0' has moved"),
        (OnItsLimit, "does not match it"),
        (FeltAtOnce, r"load 'wind' acts at once on output 'y0' \(D = 0.02\)"),
    ],
)
def test_a_linear_model_that_would_leave_something_out_is_refused(plant, message):
    with pytest.raises(RunError, match=message):
        linearise(plant, 0.1)


@pytest.mark.parametrize(
    ("derivative", "rest", "trim", "dt"),
    [
        (lambda x, u: (x[1], 98 * np.sin(x[0]) + u[0]), (0, 0), 0, 0.02),  # quick to fall
        (lambda x, u: (x[1], 98 * np.sin(x[0]) + u[0]), (0, 0), 0, 1),
        (lambda x, u: (x[1], u[0] ** 2 - 9 - x[1] * abs(x[1])), (1000, 0), 3, 0.1),
        (lambda x, u: (1e-6 * (u[0] - x[0] ** 4 / 2e7), 1e4 * (x[0] - x[1])), (300, 300), 405, 1),
        (lambda x, u: (x[1], 9 * np.sin(x[2]), u[0], np.cos(x[2]) - 1), (0, 0, 0, 0), 0, 0.1),
    ],
)
def test_a_smooth_plant_is_not_refused(derivative, rest, trim, dt):
    plant = type("Smooth", (), {"derivative": staticmethod(derivative)})
    np.testing.assert_allclose(linearise(plant, dt, trim, rest).operating_point, rest, atol=1e-6)
