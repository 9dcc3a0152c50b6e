"""A simulator that has only the scenario's inputs and outputs."""

from collections import deque

import numpy as np
import pytest

from dira_emulator import Simulator, make_scenario
from dira_emulator.true_plant import TruePlant
from dira_plant.dynamics import black_box
from dira_plant.nonlinear.sources import dynamics_factory
from dira_protocol import InputError

A = np.array([[0.8, 0.1, 0], [0, 0.7, 0.1], [0, 0, 0.6]])
B, E = np.array([[0, 0.1], [0, 0.2], [1, 0]]), np.array([[0.02], [0], [0]])
C, TRIM, POINT = np.array([[1, 0, 0.5], [0, 2, 0]]), np.array([30, 10]), np.array([40, 25])
T = np.random.default_rng(0).normal(size=(3, 3))  # the model's states are T x
QUIET = {"noise": 1e-24, "measurement_noise": 1e-24}


def identified(**keys):
    given = {
        "C": C @ np.linalg.inv(T),
        **{"actuator_names": ["fan", "heat"], "output_names": ["air", "wall"], "track": ["air"]},
        **{"trim": TRIM, "output_point": POINT, "noise": 1e-4, "measurement_noise": 1e-2},
        **{"loads": T @ E, "load_names": ["outdoor"], "load_point": 5, "load_size": 10},
        **{"outputs": [1, 3], "R": 0.1, "channels": [0, 0], "on_loss": "hold"},
    }
    return make_scenario(T @ A @ np.linalg.inv(T), T @ B, **given | keys)


class Unnamed:
    """It has as many states as the model, but they are others."""

    initial_state = (0, 0, 0)

    def step(self, x, u, loads):
        return A @ x + B @ (u - TRIM) + E @ (loads - 5)

    def outputs(self, x):
        return POINT + C @ x


class Steps:
    """It keeps its own state."""

    delay = 0

    def __init__(self):
        self.x, self.past = np.zeros(3), deque([TRIM] * self.delay)

    def step(self, u, loads):
        self.past.append(u)
        self.x = Unnamed().step(self.x, self.past.popleft(), loads)
        return POINT + C @ self.x


class Late(Steps):
    delay = 2


class Named(Steps):
    """As in an FMU, the load is one more input."""

    input_names, output_names = ("heat", "outdoor", "spare", "fan"), ("wall", "other", "air")
    trim = (0, 0, 7, 0)

    def step(self, u):
        super().step(u[[3, 0]] + u[2] - 7, u[1:2])

    def outputs(self):
        air, wall = POINT + C @ self.x
        return wall, 0, air


class Unloaded(Steps):
    def step(self, u):
        return super().step(u, np.array([5]))


class Cold(Unnamed):
    initial_state = (-20, -5, 0)


def loop(scenario, source=None, episodes=2, **options):
    dynamics = source and dynamics_factory(source, **options)(scenario.plant, episodes, 0)
    return Simulator(scenario, episodes, dynamics=dynamics)


def step(simulator, u):
    return simulator.step(np.tile([0, 1], (len(u), 1)), TRIM + u)


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        *((source, {}) for source in (Unnamed, Steps, Named)),
        (Late, {"delay": 2}),
        (Unloaded, {"loads": T @ B @ [[0.3], [-1]]}),
        (Steps, {"W": 0.5}),
    ],
)
def test_the_model_in_other_coordinates_has_the_models_outputs_states_and_cost(source, keys):
    scenario = identified(**QUIET, **keys)
    own, linear = loop(scenario, source), loop(scenario)
    for k, u in enumerate(np.random.default_rng(1).normal(size=(12, 2, 2))):
        for each in (own, linear):
            each.disturb([[k // 4], [-1]], [[41], [38]])
        np.testing.assert_allclose(step(own, u).cost, step(linear, u).cost, rtol=1e-6)
        np.testing.assert_allclose(own.outputs, linear.outputs, atol=1e-8)
        np.testing.assert_allclose(own.state, linear.state, atol=1e-8)


def test_the_cost_is_that_of_the_true_outputs_however_wrong_the_model():
    class Wrong:
        def step(self, u):
            return POINT + np.tanh(u - TRIM) + 1

    scenario = identified()
    own = loop(scenario, Wrong, episodes=1)
    for u in np.random.default_rng(2).normal(size=(5, 1, 2)):
        error = own.actuated.exact_outputs - POINT
        outcome = step(own, u)
        assert outcome.cost == pytest.approx(error**2 @ [1, 3] + 0.1 * (u**2).sum())
        assert 1 + outcome.regret == pytest.approx(
            outcome.cost / scenario.plant.perfect_network.cost
        )


@pytest.mark.parametrize("noisy", [False, True])
def test_the_sensors_noise_is_added_unless_it_has_its_own(noisy):
    scenario = identified()
    own = loop(scenario, type("Mine", (Steps,), {"noisy": noisy}), episodes=300, at_rest=False)
    assert np.std(own.outputs - POINT) == pytest.approx(0 if noisy else 0.1, rel=0.1)
    counted = own.actuated.black_box.least_cost - scenario.plant.perfect_network.cost
    assert counted == pytest.approx(noisy * (1 + 3) * 1e-2)


def test_an_emulator_starts_where_the_simulator_does_and_a_score_at_rest():
    scenario, cold = identified(), POINT + C @ Cold.initial_state
    plant = TruePlant(identified(**QUIET).plant, 0, None, dynamics=Cold)
    np.testing.assert_allclose(plant.begin()[0], cold)
    plant.advance(TRIM[None], np.ones((1, 2), bool))
    assert not plant.diverged
    own = loop(scenario, Cold)
    own.restart(np.ones(3), np.array([False, True]))
    np.testing.assert_allclose(own.actuated.exact_outputs, [POINT, cold], atol=0.03)


def test_a_simulator_that_runs_away_has_diverged():
    class Unstable(Cold):
        def step(self, x, u):
            return 2 * x

    plant = TruePlant(identified().plant, 0, None, dynamics=Unstable)
    for _ in range(30):
        plant.advance(TRIM[None], np.ones((1, 2), bool))
    assert plant.diverged


@pytest.mark.parametrize(
    ("members", "keys", "shared"),
    [
        ({}, {"W": 1}, True),
        ({"state_names": ["x0", "x1", "x2"]}, {}, False),
        ({"state_names": ["a", "b", "c"]}, {"state_names": ["c", "a", "b"]}, True),
        ({"state_names": ["a", "b", "c"]}, {"W": 1}, False),
        ({"initial_state": np.zeros(4), "outputs": lambda _, x: x[:2]}, {"W": 1}, False),
    ],
)
def test_which_states_are_the_scenarios(members, keys, shared):
    make = dynamics_factory(type("Mine", (Unnamed,), members), at_rest=False)
    assert (black_box(make(identified(**keys).plant, 1, 0)) is None) == shared


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Unnamed, {"initial_state": None}, "give it an initial_state"),
        (Unnamed, {"outputs": None}, r"3 states .* outputs\(x\), for 'air', 'wall'"),
        (Steps, {"input_names": ["Q1", "Q2"]}, "lacks .* input 'fan', 'heat'; it has 'Q1', 'Q2'"),
        (Steps, {"output_names": ["air", "T2"]}, "lacks .* output 'wall'; it has 'air', 'T2'"),
        (Steps, {"load_names": ["wind"]}, "lacks .* load 'outdoor'; it has 'wind'"),
        (Steps, {"step": lambda _, u: (1, 2, 3)}, r"step returned .* \(3,\), not \(2,\)"),
        (Named, {"trim": None}, "has no input 'spare'"),
        (Unloaded, {}, "no place for the scenario's load 'outdoor'"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(base, members, message):
    with pytest.raises(InputError, match=f"^Mine: .*{message}"):
        own = loop(identified(), type("Mine", (base,), members))
        own.disturb(loads=1)
        step(own, np.zeros((2, 2)))
