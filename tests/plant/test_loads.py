"""A weight on the outputs, and the names, units and sensors of loads."""

import re

import control
import numpy as np
import pytest

from dira_emulator import Simulator, make_scenario
from dira_protocol import InputError

CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "noise": 1e-3, "R": 0.1, "channels": [0.0]}
LOADS = {"W": 1, "loads": [[0, 1], [2, 0]], "load_names": ["wind", "slope"]}


@pytest.mark.parametrize(
    ("keys", "W"),
    [
        ({"C": [2, 1], "outputs": 3}, [[12, 6], [6, 3]]),
        ({"C": [2, 1], "outputs": 3, "W": [1, 2]}, [[13, 6], [6, 5]]),
        ({"outputs": [3, 4]}, [[3, 0], [0, 4]]),
    ],
)
def test_the_weight_on_the_outputs_is_added_to_w(keys, W):
    plant = make_scenario(**CART | keys).plant
    assert plant.W.tolist() == W
    assert plant.estimated == ("C" in keys)


def test_a_system_brings_the_outputs_that_are_weighed():
    system = control.ss(CART["A"], CART["B"], [[2, 0]], 0, 0.1)
    plant = make_scenario(system, noise=1, outputs=1, R=1, channels=[0]).plant
    assert plant.W.tolist() == [[4, 0], [0, 0]]


def test_loads_are_read_in_the_users_units_and_order():
    units = {"load_point": [7.5, 1], "load_size": [10, 2], "measured_loads": ["slope", 0]}
    simulator = Simulator(make_scenario(**CART | LOADS | units | {"noise": 1e-20}))
    simulator.disturb(loads=[-1, 0.5])
    assert simulator.actuated.measured_loads.tolist() == [[2, -2.5]]
    assert simulator.measured_loads.tolist() == [[1, 7.5]]  # under which it rests at the start
    before = simulator.state
    simulator.step(np.zeros((1, 1), int), np.zeros((1, 1)))
    assert simulator.measured_loads.tolist() == [[2, -2.5]]
    moved = simulator.state - before @ np.array(CART["A"]).T
    assert moved[0] == pytest.approx(np.array(LOADS["loads"]) @ [-2.5 - 7.5, 2 - 1])


def test_a_variants_loads_are_written_like_the_plants():
    variants = [{"name": "gusty", "loads": [[0, 1], [3, 0]]}]
    keys = CART | LOADS | {"load_size": [10, 2], "time": "continuous", "dt": 0.1}
    varied = make_scenario(**keys, variants=variants).plant.varied["gusty"]
    alone = make_scenario(**keys | {"loads": variants[0]["loads"]}).plant
    assert varied.E.tolist() == alone.E.tolist()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "cost: W is missing; add it to weigh the states, or outputs"),
        ({"C": [1, 0], "outputs": [1, 2]}, "cost.outputs: is a list of 2"),
        ({"C": [1, 0], "outputs": -1}, "cost.outputs: must be positive semidefinite"),
        ({"C": np.eye(2), "outputs": [0, 1]}, "or in cost.outputs an output that shows it"),
        ({"W": 1, "measured_loads": 0}, "plant.measured_loads: has no effect without loads"),
        (LOADS | {"measured_loads": "wnd"}, "unknown load 'wnd'; did you mean 'wind'?"),
        (LOADS | {"measured_loads": [2]}, "measured_loads: must be a whole number from 0 to 1"),
        (LOADS | {"measured_loads": [0, "Wind"]}, "names 'wind' twice"),
        (LOADS | {"load_names": ["wind"]}, "plant.load_names: has 1 names for 2 loads"),
        (LOADS | {"load_size": [1, 0]}, "plant.load_size: is 0 for 'slope'"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_scenario(**CART | keys)
