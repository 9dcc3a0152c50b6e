"""Loads and references on plants whose trim or operating point lies on or near a limit."""

import numpy as np
import pytest
from scipy.optimize import minimize

import rigs
from dira_plant import disturbances
from dira_plant.least_distance import least_distance


def rig(A, B, **keys):
    n = len(np.atleast_2d(A))
    return rigs.plant(A, B, C=np.eye(n), measurement_noise=0.01 * np.eye(n), **keys)


def heater(**keys):
    return rig(0.9, 0.1, **{"track": (0,), "input_min": [0], "input_max": [100]} | keys)


def zones(count, coupling):
    A = (0.9 - coupling) * np.eye(count) + coupling / count
    return rig(A, np.eye(count), track=tuple(range(count)), input_min=[0] * count)


SPLIT_RANGE = rig(0.9, [[0.5, -0.05]], track=(0,), input_min=[0, 0], input_max=[50, 50])
# Each with the signs that its loads and moves take.
PLANTS = {
    "heater off": (heater(), {1}),
    "heater nearly off": (heater(trim=[1e-3]), {1}),
    "heater at full power": (heater(trim=[100]), {-1}),
    "no upper limit": (heater(input_max=[np.inf]), {1}),
    "room both ways": (heater(trim=[10]), {-1, 1}),
    "a load alone": (heater(track=(), loads=[[1]]), {-1}),
    "on an alarm limit": (heater(trim=[50], output_max=[0]), {-1}),
    "between alarm limits": (heater(trim=[50], output_min=[-0.5], output_max=[0.4]), {-1, 1}),
    "between kept bounds": (heater(trim=[50], keep_min=[-0.5], keep_max=[0.4]), {-1, 1}),
    "split range": (SPLIT_RANGE, {-1, 1}),
    "twenty heaters": (zones(20, 0), {1}),
    "coupled heaters": (zones(3, 0.3), {1}),
}


def assert_rests_within_limits(plant, loads, moves):
    x, u = plant.equilibrium.at(loads @ plant.E.T, moves)
    assert x == pytest.approx(x @ plant.A.T + u @ plant.B.T + loads @ plant.E.T, abs=1e-8)
    assert x[:, list(plant.track)] == pytest.approx(moves)
    for low, high in (disturbances.alarm_limits(plant), plant.kept):
        assert ((low - 1e-6 <= x) & (x <= high + 1e-6)).all()
    assert (plant.trim + u).clip(plant.input_min, plant.input_max) == pytest.approx(
        plant.trim + u, abs=1e-6
    )


@pytest.mark.parametrize("name", PLANTS)
def test_every_episode_is_disturbed_in_a_direction_that_has_room(name):
    plant, signs = PLANTS[name]
    loads, moves = disturbances.draw(plant, 32, np.random.default_rng(0))
    for conditions in (
        (loads, moves),
        disturbances.within_room(plant, -loads, -moves),
        disturbances.single_steps(plant),
    ):
        assert_rests_within_limits(plant, *conditions)
    drawn = np.hstack([loads, moves])
    assert set(np.sign(drawn).flat) == signs
    assert np.abs(drawn).max(axis=1).min() > 0.15
    assert set(np.sign(np.hstack(disturbances.single_steps(plant)).diagonal())) == {max(signs)}


def test_a_fan_takes_over_from_a_heater_that_is_off():
    _, u = SPLIT_RANGE.equilibrium.at(np.zeros((2, 1)), np.array([[1.0], [-1.0]]))
    assert u == pytest.approx(np.array([[0.1 / 0.5, 0], [0, 0.1 / 0.05]]))


def test_random_plants_with_trims_on_their_limits_rest_within_them():
    rng = np.random.default_rng(0)
    for _ in range(40):
        n, m = rng.integers(1, 5, size=2)
        plant = rig(
            np.diag(rng.uniform(0.5, 0.99, n)),
            rng.normal(size=(n, m)),
            track=tuple(range(rng.integers(min(n, m) + 1))),
            loads=rng.normal(size=(n, 2)),
            trim=rng.choice([0.0, 0.5, 1.0], m),
            input_min=np.zeros(m),
            input_max=np.ones(m),
        )
        loads, moves = disturbances.draw(plant, 8, rng)
        assert_rests_within_limits(plant, loads, moves)
        assert loads.any()


def test_least_distance_agrees_with_a_general_solver():
    rng = np.random.default_rng(0)
    G = rng.normal(size=(6, 3))
    h = rng.normal(size=(30, 3)) @ G.T + rng.random((30, 6))
    for z, bound in zip(least_distance(G, h), h, strict=True):
        within = {"type": "ineq", "fun": lambda z, bound=bound: bound - G @ z}
        best = minimize(lambda z: z @ z, np.zeros(3), constraints=within, tol=1e-12)
        assert z == pytest.approx(best.x, abs=1e-5)
    assert not least_distance(np.array([[1.0], [-1.0]]), np.array([[-1.0, -1.0]])).any()
