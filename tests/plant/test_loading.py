import dataclasses
import re

import control
import numpy as np
import pytest
import scipy.signal

from dira_emulator import load_plant, load_scenario, make_scenario
from dira_emulator.examples import example_path
from dira_protocol import InputError

PLANT = {"A": "[[1, 0.1], [0, 1]]", "B": "[[0, 0.1], [1, 0]]", "noise": "0.01"}


def text(top="", channel="loss = 0.1", W="1", R="0.1", **plant):
    keys = "\n".join(f"{key} = {value}" for key, value in (PLANT | plant).items() if value)
    return f"{top}\n[plant]\n{keys}\n[cost]\nW = {W}\nR = {R}\n[[channel]]\n{channel}\n"


@pytest.fixture
def load(tmp_path):
    def load(contents=None, reader=load_scenario, **keys):
        contents = text(**keys) if contents is None else contents
        (tmp_path / "rig.toml").write_bytes(
            contents.encode() if isinstance(contents, str) else contents
        )
        return reader(tmp_path / "rig.toml")

    return load


def make(A=((1, 0.1), (0, 1)), B=((0, 0.1), (1, 0)), **keys):
    return make_scenario(A, B, **{"noise": 0.01, "W": 1, "R": 0.1, "channels": [0.1]} | keys)


def assert_same(a, b):
    np.testing.assert_equal(dataclasses.asdict(a), dataclasses.asdict(b))


def test_defaults(load):
    scenario = load()
    layout, plant = scenario.layout, scenario.plant
    assert (scenario.name, layout.states, layout.actuators) == ("rig", ("x0", "x1"), ("a0", "a1"))
    assert (layout.channels, layout.trim, layout.period) == (("c0",), (0, 0), 0.01)
    assert (plant.hold_steps, plant.delay, plant.limited) == (0, 0, False)
    assert plant.R.tolist() == [[0.1, 0], [0, 0.1]]
    assert_same(scenario, make(name="rig"))


def test_every_key_of_the_plant(load):
    plant = load(
        inputs_per_actuator="[2]",
        operating_point='"[3; 4]"',
        trim="[0.5, 2]",
        input_min="[0, -inf]",
        input_max="5",
        on_loss='"hold"',
        delay="32",
        state_names='["höhe", "speed"]',
        actuator_names='["pump"]',
        W="[2, 0]",
    ).plant
    assert plant.layout([]).operating_point == (3, 4) and plant.trim.tolist() == [0.5, 2]
    assert (plant.input_min.tolist(), plant.input_max.tolist()) == ([0, -np.inf], [5, 5])
    assert (plant.hold_steps, plant.delay, plant.owner.tolist()) == (10, 32, [0, 0])
    assert plant.state_names[0] == "höhe" and plant.W.tolist() == [[2, 0], [0, 0]]


def test_a_continuous_plant_is_sampled_with_a_zero_order_hold():
    A, B = np.array([[0.3, 100], [-0.02, -1]]), np.array([[0.0], [2]])
    plant = make(A, B, time="continuous", dt=0.2).plant
    expected = scipy.signal.cont2discrete((A, B, np.eye(2), 0 * B), 0.2)
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack(expected[:2]), rtol=1e-12)
    assert (plant.noise == 0.01 * np.eye(2)).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_from_windows_is_the_same_scenario(load, encoding):
    clean = text('name = "café"', time='"discrete"')
    saved = clean.replace("[plant]\nA", "[Plant]\na").replace("discrete", "Discrete")
    assert_same(load(saved.replace("\n", "\r\n").encode(encoding)), load(clean))


REFUSED = [
    ({"nosie": "1"}, "plant: unknown key 'nosie'; did you mean 'noise'?"),
    ({"top": "[[channels]]"}, "did you mean 'channel'?"),
    ({"channel": "los = 0.1"}, "channel[0]: unknown key 'los'; did you mean 'loss'?"),
    ({"top": "dt = 1"}, "'dt' belongs under [plant]"),
    ({"top": "format = 2\nnew_key = 1"}, "too new (scenario format 2"),
    ({"a": "1"}, "A is given twice"),
    ({"noise": None}, "plant: noise is missing"),
    ({"A": "[[1, 2, 3], [4, 5, 6]]"}, "plant.A: is 2×3, but must be square"),
    ({"A": "[[1, 2], [3]]"}, "plant.A: row 1 has 1 entries, but row 0 has 2"),
    ({"A": "[[1, nan], [0, 1]]"}, "plant.A: entry [0][1] is nan"),
    ({"A": f"[[1, 1{'0' * 400}], [0, 1]]"}, "plant.A: entry [0][1] is inf"),
    ({"A": "[[1, true], [0, 1]]"}, "True is not a number"),
    ({"A": "[1 0.1; 0 1]"}, "MATLAB-style matrix in quotes"),
    ({"A": "[" * 2000 + "]" * 2000}, "not valid TOML"),
    ({"A": r'"C:\Users\A.csv"'}, "with / between"),
    ({"B": "[[0, 1]]"}, "plant.B: is 1×2, but A is 2×2; transpose it"),
    ({"dt": "0,1"}, "use a decimal point"),
    ({"dt": "0"}, "plant.dt: is 0"),
    ({"time": '"continuous"'}, "plant.dt: is missing"),
    ({"time": '"continuous"', "dt": "1e4"}, "overflows"),
    ({"noise": "0"}, "plant.noise: is all zero"),
    ({"noise": "[1, 2, 3]"}, "a diagonal of 2 or a 2×2 matrix"),
    ({"R": "[1, 0]"}, "cost.R: must be positive definite"),
    ({"R": "[[1, 1], [1, 1]]"}, "cost.R: must be positive definite"),
    ({"W": "[1, -1e-6]"}, "cost.W: must be positive semidefinite"),
    ({"W": "[[1e12, 1.01], [1.01, 1e-12]]"}, "eigenvalue -0.01"),
    ({"W": "[[1e12, 0.1], [0.2, 1e-12]]"}, "must be symmetric"),
    ({"inputs_per_actuator": "[1, 2]"}, "adds up to 3, but B is 2×2"),
    ({"input_min": "1", "input_max": "2"}, "plant.trim: is 0 for input 0, outside"),
    ({"input_min": "1", "input_max": "-1"}, "must be below input_max"),
    ({"trim": "inf"}, "plant.trim: is inf"),
    ({"hold_steps": "3"}, 'without on_loss = "hold"'),
    ({"on_loss": '"hold"', "hold_steps": "201"}, "from 1 to 200"),
    ({"delay": "1.5"}, "plant.delay: must be a whole number from 0 to 32"),
    ({"state_names": '["x", "x"]'}, "two states are named 'x'"),
    ({"actuator_names": '["a", "b\\n"]'}, "printable"),
    ({"actuator_names": '["a"]'}, "1 names for 2 actuators"),
    ({"channel": "loss = 10"}, "channel[0].loss: 10 is not a probability"),
    ({"channel": "loss = [0, 1]"}, "a list and a transition"),
    ({"channel": "loss = 0.8\nburst = 2"}, "at least 4 packets"),
    ({"channel": 'loss = 0.1\nlog = "a.csv"'}, "has loss and log"),
    ({"channel": "loss = [0, 1]\ntransition = [[0.9, 0.2], [0.5, 0.5]]"}, "row 0 adds up to 1.1"),
    ({"channel": "loss = [0, 1]\ntransition = [[0.9, 0.4], [0.1, 0.6]]"}, "transpose it"),
    ({"channel": "loss = 0.1\nreach = [1, 1, 1]"}, "one for each actuator"),
    ({"channel": "loss = 0.1\nreach = [1, 1.2]"}, "reach: 1.2 is not a probability"),
    ({"channel": "loss = 0.1\ncount = 1_000_000_000"}, "from 1 to 1024"),
    ({"channel": 'loss = 0\nname = "c1"\n[[channel]]\nloss = 0'}, "two channels are named 'c1'"),
    ({"top": "#" * 2**22}, "limit of 4 MiB"),
]


@pytest.mark.parametrize(("keys", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_one_message_names_the_file_and_the_fault(load, keys, message):
    with pytest.raises(InputError, match=rf"^\S*rig\.toml: .*{re.escape(message)}.*\Z"):
        load(**keys)


def test_any_value_under_any_key_loads_or_gets_a_message(load):
    values = ["[]", "[[]]", '""', '"x.mat:"', "{a = 1}", "[{a = 1}]", "1979-05-27", "true", "-1"]
    values += [
        "1e308",
        "1e-320",
        "[[1e308, 1e308], [1e308, 1e308]]",
        "[[[1]]]",
        '["a", 1]',
        '"[;]"',
    ]
    keys = "A B noise W R time dt inputs_per_actuator trim input_min on_loss delay state_names"
    cases = [{key: value} for key in keys.split() for value in values]
    for key in ("name", "count", "loss", "burst", "transition", "log", "reach"):
        first = "" if key in ("loss", "log") else "loss = 0.1\n"
        cases += [{"channel": f"{first}{key} = {value}"} for value in values]
    refused = 0
    for case in cases:
        try:
            assert np.isfinite(load(**case).plant.perfect_network.cost)
        except InputError:
            refused += 1
    assert refused > 0.9 * len(cases)


def test_rounding_in_a_weight_is_mended():
    c = np.array([[1 / 3, 2 / 3]])
    W = (c.T @ c).round(5) + np.array([[0, 1e-5], [0, -1e-5]])
    assert np.linalg.eigvalsh(W + W.T)[0] < 0
    mended = make(W=W).plant.W
    assert (mended == mended.T).all() and np.linalg.eigvalsh(mended)[0] > -1e-16
    np.testing.assert_allclose(mended, W, atol=2e-5)
    assert make(W=[[1, 1e-17], [0, -1e-18]]).plant.W.tolist() == [[1, 0], [0, 0]]


def test_the_plant_alone_never_reads_the_channels(load):
    whole = load().plant
    assert_same(load(channel='log = "absent.csv"\nnonsense = 1', reader=load_plant), whole)
    without = text().partition("[[channel]]")[0]
    assert_same(load(without, reader=load_plant), whole)
    with pytest.raises(InputError, match="has no channel"):
        load(without)


def in_units(A, B, W, noise, d, e=1.0):
    A, B, d = np.array(A), np.array(B), np.array(d)
    scaled = {"W": W / np.outer(d, d), "noise": noise * np.outer(d, d)}
    return {"A": A * d[:, None] / d, "B": B * d[:, None] / e} | scaled


@pytest.mark.parametrize("d", [(1, 1, 1), (1e-9, 1, 1e9), (1e8, 1e-8, 1)])
@pytest.mark.parametrize(
    ("A", "B", "W", "message"),
    [
        ([[0.5, 1, 0], [0, 1.2, 0], [0, 0, 2]], [1, 0, 1], [1, 1, 1], r"B: .*1\.2 \(states x1\)"),
        (np.diag([1.3, 1.3, 0.5]), [1, 2, 1], [1, 1, 1], r"B: .*1\.3 \(states x0, x1\)"),
        (np.diag([1.3, 0.5, 1]), [1, 1, 0], [1, 1, 1], r"B: .*pole 1 \(states x2\)"),
        ([[2, 0, 0], [0, 0, 1], [0, -1, 0]], [1, 0, 0], [1, 1, 1], r"B: .*± 1j \(states x1, x2\)"),
        ([[1, 1, 0], [0, 1, 0], [0, 0, 0]], [0, 1, 1], [0, 1, 1], r"W: .*pole 1 \(states x0\)"),
        (np.diag([0.5, 1.5, 2]), [1, 1, 1], [1, 0, 1], r"W: .*1\.5 \(states x1\)"),
    ],
)
def test_the_mode_that_nothing_can_stabilise_is_named_in_any_units(A, B, W, message, d):
    with pytest.raises(InputError, match=message):
        make(**in_units(A, np.array(B)[:, None], np.diag(W), np.eye(3), d))


@pytest.mark.parametrize("pole", [1.0, 1.001, 1.2, 3])
def test_a_mode_that_only_rounding_moves_cannot_be_stabilised(pole):
    for T in np.random.default_rng(0).normal(size=(10, 3, 3)):
        with pytest.raises(InputError, match=f"cannot be stabilised.*pole {pole:g} "):
            make(T @ np.diag([pole, 0.5, 1.1]) @ np.linalg.inv(T), T @ [0, 1, 1])


def test_stable_modes_need_neither_an_input_nor_a_weight_but_some_cost_must_remain():
    hidden = {"A": np.diag([2, 0.999]), "B": [1, 0], "W": [1, 0]}
    assert make(**hidden).plant.perfect_network.P[1, 1] == 0
    with pytest.raises(InputError, match="every cost would be zero"):
        make(**hidden, noise=[0, 1])


@pytest.mark.parametrize("name", ["crazyflie", "power-network", "balancing-robot"])
def test_a_change_of_units_changes_nothing(name):
    plant, rng = load_plant(example_path(name)), np.random.default_rng(0)
    d, e = (10 ** rng.uniform(-9, 9, size) for size in plant.B.shape)
    scaled = make(
        **in_units(plant.A, plant.B, plant.W, plant.noise, d, e), R=plant.R / np.outer(e, e)
    )
    assert scaled.plant.perfect_network.cost == pytest.approx(plant.perfect_network.cost, rel=1e-9)


def test_the_short_forms_of_a_channel():
    given = [0.25, {"loss": 0.1, "burst": 4, "count": 2, "name": "wifi", "reach": [1, 0.5]}]
    given.append({"transition": [[0.333] * 3] * 3, "loss": [0, 0.3, 0.6]})
    plain, bursty, _, chain = channels = make(channels=given).channels
    assert [channel.name for channel in channels] == ["c0", "wifi0", "wifi1", "c3"]
    assert [c.delivery for c in (plain, bursty, chain)] == pytest.approx([0.75, 0.9, 0.7])
    assert bursty.loss.tolist() == [0, 1] and 1 / bursty.transition[1, 0] == 4
    assert bursty.reach.tolist() == [1, 0.5]
    assert_same(make(channels=channels), make(channels=given))


def test_a_log_is_replayed_and_its_copies_do_not_fade_together(load, tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n1,0\n1,1\n0,1\n1,1\n")
    first, second = load(channel='log = "log.csv:b"\ncount = 2').channels
    assert (first.replay.tolist(), second.replay.tolist()) == ([0, 1, 1, 1], [1, 1, 0, 1])
    assert first.delivery == 0.75
    with pytest.raises(InputError, match=r'has 2 links \(a, b\); name one, as in "log\.csv:a"'):
        load(channel='log = "log.csv"')


def test_a_state_space_system_brings_its_time_base_and_names():
    system = control.ss([[0, 1], [2, 0]], [[0], [1]], [[1, 0]], 0, states=["tilt", "rate"])
    continuous, sampled = make(system, None, dt=0.1).plant, make(system.sample(0.1), None).plant
    np.testing.assert_allclose([continuous.A, continuous.W], [sampled.A, sampled.W], rtol=1e-12)
    assert (sampled.dt, sampled.state_names, sampled.actuator_names) == (
        0.1,
        ("tilt", "rate"),
        ("a0",),
    )
    for given, keys, message in (
        (system, {}, "give dt"),
        (system.sample(0.1), {"dt": 0.2}, "the system's is 0.1"),
        (control.tf(1, [1, 1]), {}, "state-space"),
        (system, {"dt": 0.1, "dealy": 1}, "did you mean 'delay'"),
    ):
        with pytest.raises(InputError, match=message):
            make(given, None, **keys)


def test_a_scenario_keeps_its_own_copy_of_the_arrays():
    A = np.eye(2)
    scenario = make(A)
    A[0, 0] = 5
    assert scenario.plant.A[0, 0] == 1


@pytest.mark.parametrize("loss", ["0.5%", "10 %", "[0.5%]"])
def test_a_percentage_is_not_read_as_a_share(loss):
    with pytest.raises(ValueError, match="not a percentage"):
        make_scenario(1.1, 1, noise=1, W=1, R=1, channels=[{"loss": loss}])
