"""What `check` may claim for measured outputs, tracking and variants."""

import numpy as np
import pytest
import scipy.signal

import rigs
from dira_emulator import make_scenario
from dira_plant.plant import Variant
from dira_trainer.simulation.scoring import score
from dira_trainer.simulation.tracking_cost import chatter_cost
from dira_trainer.stabilisability import check, fewest, verdict


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(verdict, "BUDGET", 2e10)
    monkeypatch.setattr(fewest, "_TRIAL_BUDGET", 2e9)


def measured(zeros, poles=(1.2, 0.5)):
    A, B, C, _ = scipy.signal.zpk2ss(zeros, poles, 1)
    return rigs.plant(A, B, C=C, measurement_noise=[[0.01]])


def checked(plant, loss=0.1):
    return check(rigs.scenario(plant, rigs.channel(loss)))


def varied(a, *others):
    variants = tuple(Variant(f"v{k}", *np.reshape(ab, (2, 1, 1))) for k, ab in enumerate(others))
    return rigs.plant(a, 1, variants=variants)


@pytest.mark.parametrize("zeros", [[0.9], [-1], [1.25], [2], []])
def test_an_observer_is_in_the_certificate_whatever_the_plants_zeros(zeros):
    result = checked(measured(zeros))
    assert (result.verdict, result.fewest_certified) == ("stabilisable", 1)


def test_outputs_spoil_neither_a_stable_plant_nor_a_proof():
    assert checked(measured([2], poles=(0.9, 0.5))).verdict == "stabilisable"
    assert checked(measured([2]), loss=0.8).verdict == "unstabilisable"


def test_a_hopeless_variant_decides():
    plant = varied(1.2, (1.3, 1.0), (4.0, 1.0))
    result = checked(plant)
    assert result.verdict == "unstabilisable"
    assert [p.verdict for p in result.plants] == ["stabilisable", "stabilisable", "unstabilisable"]
    assert verdict.disprove_scenario(rigs.scenario(plant, rigs.channel(0.1))).argument == (
        result.reason
    )
    assert "'v1'" in result.reason


def test_one_controller_is_certified_for_all_the_variants():
    for plant in (varied(1.2, (1.21, 1.0), (1.1, 1.3)), varied(0.9, (1.5, 1.0))):
        result = checked(plant)
        assert {result.verdict, *(p.verdict for p in result.plants)} == {"stabilisable"}
        assert len(result.certificate.P) == 1 + len(plant.variants)


def test_separate_certificates_prove_nothing_of_one_controller():
    """No one gain holds an unstable plant whose input may have either sign."""
    result = checked(varied(1.2, (1.2, -1.0)))
    assert (result.verdict, result.schedule) == ("unknown", None)
    assert {p.verdict for p in result.plants} == {"stabilisable"}
    assert checked(varied(0.5, (0.9, -1.0))).verdict == "stabilisable"


def test_tracking_without_a_hold_costs_what_is_forecast():
    keys = {"C": [[1]], "track": (0,), "loads": [[1]]}
    case = rigs.scenario(rigs.plant(0, 1, **keys), rigs.channel(0.2))

    class Pulses:
        """Knows the load, and sends what gives the right mean input."""

        def reset(self, episodes):
            pass

        def tell(self, loads):
            self.loads = loads

        def step(self, outputs, reference):
            return np.zeros((len(outputs), 1), int), (reference - self.loads) / 0.8

    simulated = score(case, Pulses(), episodes=256, steps=100, warm_up=0).ratio - 1
    assert chatter_cost(case) == pytest.approx(simulated, rel=0.15)
    assert 'on_loss = "hold"' in check(case).assumptions[-1]
    held = checked(rigs.plant(0, 1, hold_steps=5, **keys)).assumptions
    assert "references are met" in held[-1]


def polled(commands, readings, A=2, B=1, **keys):
    channels = [commands, {"loss": readings, "carries": "readings"}]
    return make_scenario(A, B, **{"noise": 1, "W": 1, "R": 1, "channels": channels} | keys)


def test_a_channel_for_readings_gives_no_commands():
    result = check(polled(0.3, 0))
    assert result.verdict == "unstabilisable" and "that carry commands" in result.reason


def test_a_certificate_has_the_polls_in_its_schedule():
    result = check(polled(0, 0.01, A=1.2))
    assert (result.verdict, result.fewest_certified) == ("stabilisable", None)
    assert {tuple(row) for row in result.schedule} == {(0, 1)}
    assert check(polled(0, 0.24)).verdict == "stabilisable"  # 0.24 × 2² < 1
    assert check(polled(0.9, 0.9, A=0.5)).verdict == "stabilisable"


def test_losses_both_ways_add_up_and_unknown_comes_with_the_superframe():
    result = check(polled(0.2, 0.2))
    assert (result.verdict, result.schedule) == ("unknown", None)
    assert [trial.scheduler for trial in result.simulation] == ["superframe"]


def test_readings_that_are_lost_too_often_are_a_proof_unless_a_wire_gives_the_mode_away():
    result = check(polled(0, 0.26))  # 0.26 × 2² > 1
    assert (result.verdict, result.limiting_actuator) == ("unstabilisable", None)
    assert "that carry readings" in result.reason
    assert not verdict.disprove_scenario(polled(0, 0.24))
    pair = {"B": np.eye(2), "wired_sensors": 1}
    assert verdict.disprove_scenario(polled(0, 0.9, [[2, 1], [0, 0.5]], **pair))
    assert not verdict.disprove_scenario(polled(0, 0.9, [[2, 0], [1, 0.5]], **pair))
    for noise in (np.ones((2, 2)), [0, 1]):
        assert not verdict.disprove_scenario(polled(0, 0.9, np.diag([2, 0.5]), noise=noise, **pair))


def test_a_ramp_is_among_the_assumptions_and_acts_during_a_loss():
    keys = {"A": np.diag([1.3, 1.2]), "B": [1, 1], "noise": 1, "W": 1, "R": 1}
    assert verdict.disprove_scenario(make_scenario(**keys, channels=[0.45]))
    assert not verdict.disprove_scenario(make_scenario(**keys, channels=[0.45], input_rate=1))
    result = check(make_scenario(**keys, channels=[0], input_rate=1, keep_max=9))
    assert all(key in " ".join(result.assumptions) for key in ("input_rate", "keep_max"))
