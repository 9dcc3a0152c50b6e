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
from dira_trainer.stabilisability.observer import state_is_recoverable


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(verdict, "_BUDGET", 1e10)
    monkeypatch.setattr(fewest, "_TRIAL_BUDGET", 2e9)


def measured(zeros, poles=(1.2, 0.5)):
    A, B, C, _ = scipy.signal.zpk2ss(zeros, poles, 1)
    return rigs.plant(A, B, C=C, measurement_noise=[[0.01]])


def checked(plant, loss=0.1):
    return check(rigs.scenario(plant, rigs.channel(loss)))


def varied(a, *others):
    variants = tuple(Variant(f"v{k}", *np.reshape(ab, (2, 1, 1))) for k, ab in enumerate(others))
    return rigs.plant(a, 1, variants=variants)


@pytest.mark.parametrize(
    ("zeros", "expected"),
    [([0.9], True), ([-0.99], True), ([-1], False), ([2], False), ([], False)],
)
def test_one_output_gives_the_state_if_it_shows_the_input_and_its_zero_is_stable(zeros, expected):
    assert state_is_recoverable(measured(zeros)) == expected


def test_a_second_output_makes_up_for_an_unstable_zero():
    plant = measured([2])
    assert state_is_recoverable(rigs.plant(plant.A, plant.B, C=np.vstack([plant.C, [0, 1]])))


def test_a_certificate_counts_only_where_the_outputs_give_the_state():
    assert checked(measured([0.9])).verdict == "stabilisable"
    result = checked(measured([2]))
    assert (result.verdict, result.schedule, result.fewest_certified) == ("unknown", None, None)
    assert "need the whole state" in result.reason
    assert len(result.simulation) == 2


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


def test_a_certificate_for_wired_sensors_proves_nothing_for_wireless_ones():
    result = check(polled(0, 0.01, A=1.2))
    assert (result.verdict, result.schedule, result.fewest_certified) == ("unknown", None, None)
    assert [(trial.scheduler, trial.diverged) for trial in result.simulation] == [("superframe", 0)]
    assert check(polled(0.9, 0.9, A=0.5)).verdict == "stabilisable"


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
