"""Outputs, loads, references and variants in a scenario, and the floor that goes with them."""

import re

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from dira_emulator import Simulator, load_scenario, make_scenario
from dira_plant.reading.plants import PLANT_KEYS
from dira_protocol import InputError

CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "C": [1, 0], "noise": [1e-5, 1e-3]}
REST = {"W": [10, 1], "R": 0.1, "channels": [0.0]}


def cart(**changes):
    keys = CART | REST | {"measurement_noise": 1e-3, "state_names": ["place", "speed"]}
    return make_scenario(**keys | changes)


def test_the_floor_is_that_of_scipys_lqg():
    plant = cart().plant
    A, B, C, V = plant.A, plant.B, plant.C, plant.measurement_noise
    P = scipy.linalg.solve_discrete_are(A, B, plant.W, plant.R)
    prior = scipy.linalg.solve_discrete_are(A.T, C.T, plant.noise, V)
    error = prior - prior @ C.T @ np.linalg.solve(C @ prior @ C.T + V, C @ prior)
    cost = np.trace(P @ plant.noise) + np.trace((plant.W + A.T @ P @ A - P) @ error)
    assert plant.perfect_network.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("delay", [0, 2])
def test_an_lqg_loop_costs_the_floor_and_has_no_regret(delay):
    scenario = cart(delay=delay)
    plant, best, simulator = (
        scenario.plant,
        scenario.plant.perfect_network,
        Simulator(scenario, 2000),
    )
    x, under_way, outcomes = np.zeros((2000, 2)), [np.zeros((2000, 1))] * delay, []
    for _ in range(160):
        ahead = x = x + (simulator.outputs - x @ plant.C.T) @ best.kalman_gain.T
        for u in under_way:
            ahead = ahead @ plant.A.T + u @ plant.B.T
        acting, *under_way = [*under_way, sent := -ahead @ best.gain.T]
        outcomes.append(simulator.step(np.zeros((2000, 1), int), sent))
        x = x @ plant.A.T + acting @ plant.B.T
    assert np.mean([o.cost for o in outcomes[60:]]) == pytest.approx(best.cost, rel=0.02)
    assert np.mean([o.regret for o in outcomes[60:]]) == pytest.approx(0, abs=0.01)


def test_the_equilibrium_is_the_cheapest_that_meets_the_reference():
    # 0.5 x = u1 + u2 + push, at x = 2. The second input costs three times the first.
    plant = make_scenario(0.5, [[1, 1]], noise=1, W=1, R=[1, 3], track=0, channels=[0]).plant
    x, u = plant.equilibrium.at(np.array([0.2]), np.array([2.0]))
    assert (x, u) == (pytest.approx([2]), pytest.approx([0.6, 0.2]))


def test_continuous_loads_and_variants_are_sampled_like_the_plant():
    variant = {"name": "slow", "A": -1}
    keys = {"time": "continuous", "dt": 0.5, "loads": 3, "variants": [variant]}
    plant = make_scenario(-2, 1, noise=1, W=1, R=1, channels=[0], **keys).plant
    assert plant.loads.item() == pytest.approx(3 * (1 - np.exp(-1)) / 2)
    slow = plant.varied["slow"]
    assert (slow.A.item(), slow.loads.item()) == pytest.approx(
        (np.exp(-0.5), 3 * (1 - np.exp(-0.5)))
    )


def test_outputs_are_named_and_placed_in_the_users_units():
    layout = cart(operating_point=[4, 0], track="Place", output_max={"place": 5}).layout
    assert (layout.outputs, layout.tracked, layout.reference_point) == (
        ("place",),
        ("place",),
        (4,),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"C": [0, 1]}, "no output shows the mode with discrete-time pole 1 (states place)"),
        ({"C": np.eye(2), "track": ["speed"]}, "'speed' cannot each be held"),
        ({"C": np.eye(2), "track": [0, 1]}, "only 1 inputs"),
        ({"track": "plaice"}, "did you mean 'place'"),
        ({"track": [0, 0]}, "twice"),
        ({"C": [[1], [0]]}, "transpose it"),
        ({"loads": [[0], [0]]}, "all zero"),
        ({"settle": 0}, "above 0"),
        ({"output_min": 1}, "limits are absolute"),
        ({"variants": [{"name": "v"}]}, "neither A nor B"),
        ({"variants": [{"name": "v", "B": [[1, 1], [1, 1]]}]}, "variant[0]: B: is 2×2"),
        ({"variants": [{"name": "v", "B": [1, 0]}]}, "variant 'v': plant.B: the plant cannot be"),
        ({"variants": [{"name": "nominal", "A": np.eye(2)}]}, "two plants are named"),
    ],
)
def test_the_cause_is_named(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        cart(**changes)


def test_a_system_brings_its_outputs_only_when_asked():
    system = control.ss(CART["A"], CART["B"], [CART["C"]], 0, 0.1, outputs=["gauge"])
    assert make_scenario(system, noise=1, **REST).plant.C is None
    assert make_scenario(system, noise=1, measurement_noise=1, **REST).layout.outputs == ("gauge",)


def test_an_open_time_base_is_asked_for():
    matrices, keys = (CART["A"], CART["B"], [CART["C"]], 0), {"noise": 1, "dt": 0.1, **REST}
    with pytest.raises(InputError, match='give time="continuous" or time="discrete"'):
        make_scenario(control.ss(*matrices, None), **keys)
    assert make_scenario(control.ss(*matrices, None), time="Discrete", **keys).plant.A[0, 0] == 1
    for system, time in (
        (control.ss(*matrices, None), "CONTINUOUS"),
        (scipy.signal.StateSpace(*matrices), None),
    ):
        assert make_scenario(system, time=time, **keys).plant.A[0, 0] == pytest.approx(np.exp(0.1))


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}", "x = {{ y = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a b" ', "'.'"])
def test_a_vast_dotted_key_is_refused_unparsed(tmp_path, line, part):
    (tmp_path / "rig.toml").write_text("\n" + line.format(".".join([part] * 20_000)))
    with pytest.raises(InputError, match="line 2: has a key of over 16 dotted parts"):
        load_scenario(tmp_path / "rig.toml")


@pytest.mark.parametrize("D", [0, [[0]], "[0]", "[0; 0]"])
def test_a_zero_d_is_read(D):
    keys = {"C": [[1, 0]], "noise": 1, "W": 1, "R": 1, "channels": [0.1]}
    plant = make_scenario([[1, 0.1], [0, 0.9]], [0, 1], D=D, **keys).plant
    assert plant.C.tolist() == [[1, 0]]


def test_any_other_d_is_refused_with_the_cause():
    A, B, C = [[1, 0.1], [0, 0.9]], [[0], [1]], [[1, 0]]
    keys = {"noise": 1, "W": 1, "R": 1, "channels": [0.1]}
    system = scipy.signal.StateSpace(A, B, C, 0.5, dt=0.1)
    for matrices, more in [
        ((A, B), {"C": C, "D": 0.5}),
        ((system,), {"track": 0}),
        ((system,), {"C": C}),
    ]:
        with pytest.raises(InputError, match=r"plant.D: entry \[0\]\[0\] is 0.5, .* y = C x"):
            make_scenario(*matrices, **keys, **more)


def test_an_unknown_key_gets_the_whole_list():
    with pytest.raises(InputError) as refusal:
        make_scenario(1, 1, noise=1, W=1, R=1, channels=[0.1], K=1)
    assert [key for key in PLANT_KEYS if repr(key) not in str(refusal.value)] == []
