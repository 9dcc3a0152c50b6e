import re

import numpy as np
import pytest
import scipy.linalg

from dira_cli.main import main
from dira_emulator import load_scenario, paper_family
from dira_emulator.examples import EXAMPLES, TEMPLATE, example_path
from dira_plant.family import family_text
from dira_protocol.datagrams.format import datagram_bytes
from dira_protocol.datagrams.pairing import Pairing

PAPER_SIZES = [(8, 6), (12, 9), (16, 12)]


def test_every_shipped_file_is_listed_and_loads_under_its_name():
    assert {path.stem for path in TEMPLATE.parent.glob("*.toml")} == {*EXAMPLES, TEMPLATE.stem}
    assert tuple(load_scenario(example_path(name)).name for name in EXAMPLES) == EXAMPLES


@pytest.mark.parametrize(("N", "M"), PAPER_SIZES)
def test_the_papers_sizes_come_from_the_generator(N, M):
    assert example_path(f"paper-{N}x{M}").read_text("utf-8") == family_text(N, M)


@pytest.mark.parametrize(("N", "M", "seed"), [(1, 1, 0), (2, 5, 1), (7, 3, 2), (24, 9, 3)])
def test_the_family_is_the_papers(N, M, seed):
    scenario = paper_family(N, M, seed)
    plant, radii = scenario.plant, []
    for i in range(N):
        own = slice(2 * i, 2 * i + 2)
        A, B = plant.A[own, own], plant.B[own, [i]]
        radii.append(np.abs(np.linalg.eigvals(A)).max())
        P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.1)
        assert 0.1 * np.trace(P) == pytest.approx(1, abs=0.06)
    assert sum(radius > 1 for radius in radii) == (N + 1) // 2 and max(radii) < 1.5
    coupling = plant.A[np.kron(np.eye(N), np.ones((2, 2))) == 0]
    assert (np.abs(coupling) <= 0.1).all() and coupling.any() == (N > 1)
    assert plant.perfect_network.cost == pytest.approx(N, rel=0.15)
    rates = [channel.delivery for channel in scenario.channels]
    assert rates == pytest.approx([0.99] * round(M / 3) + [0.93] * (M - round(M / 3)))


def test_the_seed_alone_decides_the_plant():
    assert (paper_family(4, 2, seed=1).plant.A == paper_family(4, 3, seed=1).plant.A).all()
    assert (paper_family(4, 2, seed=1).plant.A != paper_family(4, 2, seed=2).plant.A).any()


@pytest.mark.parametrize(("N", "M"), PAPER_SIZES)
def test_uniformly_random_scheduling_misses_the_fastest_subsystem_too_often(N, M):
    scenario = load_scenario(example_path(f"paper-{N}x{M}"))
    missed = np.prod([1 - channel.delivery / N for channel in scenario.channels])
    assert missed * np.abs(np.linalg.eigvals(scenario.plant.A)).max() ** 2 > 1


def test_the_crazyflies_trim_carries_its_weight():
    plant = load_scenario(example_path("crazyflie")).plant
    lift = plant.B[plant.state_names.index("z speed")] @ plant.trim / plant.dt
    assert lift == pytest.approx(9.81, rel=1e-3)


def test_the_template_loads_with_all_its_options_switched_on(tmp_path):
    text = re.sub(r"^# (\w+ = |\[\[)", r"\1", TEMPLATE.read_text("utf-8"), flags=re.M)
    (tmp_path / "all.toml").write_text(text)
    (tmp_path / "packets.csv").write_text("column\n1\n0\n")
    scenario = load_scenario(tmp_path / "all.toml")
    assert (scenario.plant.plan_steps, scenario.plant.delay, len(scenario.channels)) == (10, 1, 4)
    assert scenario.plant.wireless == (0,) and scenario.plant.constrained


def test_the_template_gives_the_bytes_that_each_choice_costs():
    stated = dict(re.findall(r'^#   "(\w+)" .* (\d+) bytes', TEMPLATE.read_text("utf-8"), re.M))
    for choice, steps in {"zero": (1, 0), "hold": (1, 10), "plan": (10, 0)}.items():
        pairing = Pairing("a", 0, 0.1, *steps, (0,), bytes(32))
        assert int(stated[choice]) == datagram_bytes(pairing.values)


def test_new_writes_each_kind_and_never_overwrites_silently(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["new"]) == 0
    assert main(["new", "--example", "crazyflie"]) == 2
    assert "--force" in capsys.readouterr().err
    assert load_scenario("scenario.toml").plant.actuator_names == ("left", "right")
    assert main(["new", "--example", "crazyflie", "--force"]) == 0
    assert load_scenario("scenario.toml").name == "crazyflie"
    assert main(["new", "f.toml", "--family", "3x2", "--seed", "5"]) == 0
    assert (load_scenario("f.toml").plant.A == paper_family(3, 2, 5).plant.A).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--example crazyfly", "did you mean 'crazyflie'"),
        ("crazyflie", "--example crazyflie"),
        ("--family 0x2", "actuators: must be a whole number from 1 to 512"),
        ("--family 8", "such as 8x6"),
        ("--seed 1", "no effect"),
        ("no/such.toml", "does not exist"),
    ],
)
def test_new_refuses_and_writes_nothing(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["new", *words.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
