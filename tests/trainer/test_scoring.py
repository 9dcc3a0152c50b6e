from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import rigs
from dira_trainer.simulation.scoring import compare, estimate, score, standing, unrecovered


class Linear:
    """Sends `−gain x` by one schedule, and insists on finite states."""

    def __init__(self, gain, schedule=(0,)):
        self.gain, self.schedule = np.array(gain, dtype=float), schedule

    def reset(self, episodes):
        pass

    def step(self, states):
        assert np.isfinite(states).all()
        return np.tile(self.schedule, (len(states), 1)), -self.gain * states


def scalar(a=1.2, loss=0.2, **changes):
    return rigs.scenario(rigs.plant(a, 1, **changes), rigs.channel(loss))


def test_the_ratio_and_the_mean_cost_match_the_closed_form():
    variance = 0.1 / (1 - 0.8 * (1.2 - 1) ** 2 - 0.2 * 1.2**2)
    cost = variance * (1 + 0.8 * 0.1)
    perfect = 0.1 * scipy.linalg.solve_discrete_are([[1.2]], [[1]], [[1]], [[0.1]]).item()
    result = score(scalar(), Linear(1), episodes=128)
    assert result.ratio == pytest.approx(cost / perfect, abs=3 * result.standard_error)
    assert result.standard_error < 0.01
    assert result.mean_cost == pytest.approx(cost, rel=0.03)


def test_the_tail_cost_is_that_of_a_chi_square_where_the_state_is_white():
    edge = scipy.stats.chi2.ppf(0.99, 1)
    expected = 0.1 * scipy.stats.chi2.sf(edge, 3) / 0.01
    assert score(scalar(a=0), Linear(0), episodes=128).tail_cost == pytest.approx(expected, 0.03)


@pytest.mark.parametrize("bad_gain", [-5, 1e300, np.nan])
def test_a_diverged_episode_is_counted_and_spoils_no_other(bad_gain):
    sound = score(scalar(), Linear(1), episodes=3, steps=100)
    mixed = score(scalar(), Linear([[1], [bad_gain], [1]]), episodes=3, steps=100)
    assert mixed.ratios.tolist() == [sound.ratios[0], np.inf, sound.ratios[2]]
    assert mixed.diverged == 1
    assert mixed.ratio == mixed.mean_cost == mixed.tail_cost == np.inf
    assert compare(sound, mixed).interval[1] < 0 < compare(mixed, sound).interval[0]
    assert np.isnan(compare(mixed, mixed).mean)


def test_pairing_resolves_a_difference_that_the_intervals_hide():
    good, worse = (score(scalar(loss=0.3), Linear(gain), steps=200) for gain in (1.0, 0.98))
    assert good.interval[1] > worse.interval[0]
    assert compare(good, worse).interval[1] < 0


def test_the_interval_is_students():
    samples = np.array([1.0, 1.5, 1.2, 3.0])
    expected = scipy.stats.ttest_1samp(samples, 0).confidence_interval()
    assert estimate(samples).interval == pytest.approx(tuple(expected))


def test_service_counts_packets_and_not_idle_channels():
    channels = [rigs.channel(0.5), rigs.channel(0.5), rigs.channel(0)]
    case = rigs.scenario(rigs.plant(np.eye(2) / 2, np.eye(2)), *channels)
    service = score(case, Linear(0, (0, 0, -1)), steps=300, warm_up=0).service
    assert service.scheduled.tolist() == [1, 0]
    assert service.reached == pytest.approx([0.75, 0], abs=0.02)
    assert 3 < service.longest_gap[0] < 15
    assert service.longest_gap[1] == 300


def test_recovery_finds_a_loop_that_is_stable_only_near_rest():
    limited = scalar(loss=0, input_min=[-0.5], input_max=[0.5])
    assert score(limited, Linear(1), episodes=8, steps=100).diverged == 0
    assert unrecovered(limited, Linear(1)) > 0
    assert unrecovered(scalar(loss=0), Linear(1)) == 0


def test_a_wide_interval_is_no_tie():
    model = replace(score(scalar(), Linear(1), episodes=8, steps=1), ratios=np.full(8, 1.5))

    def against_it(*ratios):
        return standing(replace(model, ratios=np.array(ratios)), model)

    heavy = [2.0, 2.5, 3, 2.2, 4, 2.1, 2.6, 300]
    assert scipy.stats.ttest_1samp(heavy, 1.5).pvalue > 0.3
    assert against_it(*heavy) == "worse"
    assert against_it(*[1.2] * 7, 300) == "undecided"
    assert against_it(*[1.49, 1.51] * 4) == "tie"


def test_signals_have_their_closed_forms():
    """With `u = −x / 2` a load d leaves x at d, and the noise adds a variance of 0.1."""
    case = scalar(a=0.5, loss=0, C=[[1]], track=(0,), loads=[[2]], operating_point=[10])
    policy = Linear(0.5)
    policy.step = lambda y, reference: Linear.step(policy, y - 10)
    signals = score(case, policy, episodes=256, steps=200, warm_up=0, signals=True).signals
    deviation = case.plant.perfect_network.covariance.item() ** 0.5
    steady = np.hypot(2, 5 * deviation)  # the load's and the ignored reference's signs are random
    assert signals.outputs.offset == pytest.approx([steady], rel=0.1)
    assert signals.offset == pytest.approx(steady / deviation, rel=0.1)
    assert signals.outputs.rms**2 - signals.outputs.offset**2 == pytest.approx([0.1], rel=0.05)
    assert signals.inputs.rms == pytest.approx([0.5 * 4.1**0.5], rel=0.01)
    assert signals.outputs.highest == pytest.approx([12 + 4 * 0.1**0.5], abs=0.3)


def test_the_share_of_steps_at_a_limit_is_the_normal_tail():
    case = scalar(a=0, loss=0, input_max=[1e-3 * 0.1**0.5])
    inputs = score(case, Linear(1e-3), steps=300, warm_up=1, signals=True).signals.inputs
    assert inputs.saturated == pytest.approx([scipy.stats.norm.sf(1)], abs=0.015)


def test_a_loop_that_may_take_long_to_settle_is_given_the_time():
    keys = {"a": 0.999, "loss": 0, "W": [[1e-6]], "R": [[1e-3]], "C": [[1]], "loads": [[1]]}
    hasty, patient = (scalar(**keys, settle=seconds) for seconds in (0.1, 12))

    class Late(Linear):
        def reset(self, episodes):
            self.steps = 0

        def step(self, states):
            self.steps += 1
            return np.zeros((len(states), 1), int), -0.03 * states + 5.0 * (self.steps < 1000)

    assert (unrecovered(hasty, Late(0)), unrecovered(patient, Late(0))) == (8, 0)
