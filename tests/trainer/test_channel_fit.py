import numpy as np
import pytest
from scipy.optimize import approx_fprime

import rigs
from dira_trainer.channels import fit as channel_fit
from dira_trainer.channels.fit import fit_channels, fit_log
from dira_trainer.channels.hidden_markov import ProductTree
from dira_trainer.channels.probing import probe

FADES = [[0.95, 0.05], [0.2, 0.8]]


def acks(channel, actuators=4, packets=50_000):
    plant = rigs.plant(np.eye(actuators) / 2, np.eye(actuators))
    return probe(rigs.scenario(plant, channel), seed=0, packets=packets)


def refit(channel, actuators=4, packets=50_000):
    return fit_channels(*acks(channel, actuators, packets), actuators, ["link"])[0]


@pytest.mark.parametrize("length", [1, 2, 64, 3001])
def test_the_tree_gives_the_forward_algorithms_likelihood(length):
    rng = np.random.default_rng(length)
    matrices, symbols = rng.random((3, 3, 4)) / 9, rng.integers(4, size=length)
    belief, expected = np.eye(3)[0], 0.0
    for symbol in symbols:
        belief = belief @ matrices[..., symbol]
        expected, belief = expected + np.log(belief.sum()), belief / belief.sum()
    assert ProductTree(symbols, 4).log_sum(matrices)[0] == pytest.approx(expected)


@pytest.mark.parametrize(("shrinkage", "size"), [(None, 12), (5.0, 16)])
def test_the_gradient_matches_finite_differences(shrinkage, size):
    schedule, delivered = acks(rigs.channel([0.1, 0.7], FADES), packets=200)
    schedule[:, 3] = -1
    record = channel_fit._Record(schedule[..., 0], delivered[..., 0], 4)
    posterior = channel_fit._Likelihood(record, shrinkage)._log_posterior
    logits = np.random.default_rng(0).normal(size=size)
    numeric = approx_fprime(logits, lambda at: posterior(at, 3)[0])
    assert posterior(logits, 3)[1] == pytest.approx(numeric, abs=1e-4)


@pytest.mark.parametrize(
    ("loss", "transition"),
    [
        ([0.1], [[1.0]]),
        ([0.02, 0.7], FADES),
        ([0.05, 0.2], [[0.999, 0.001], [0.001, 0.999]]),
        ([0.1, 0.8], [[0.2, 0.8], [0.9, 0.1]]),
        ([0.01, 0.3, 0.95], [[0.97, 0.02, 0.01], [0.05, 0.9, 0.05], [0.02, 0.08, 0.9]]),
    ],
)
def test_a_known_chain_comes_back(loss, transition):
    fitted = refit(rigs.channel(loss, transition))
    assert fitted.loss == pytest.approx(np.array(loss), abs=0.03)
    assert fitted.transition == pytest.approx(np.array(transition), abs=0.03)
    assert fitted.reach is None


def test_states_without_memory_come_back_as_one():
    fitted = refit(rigs.channel([0.05, 0.15], [[0.85, 0.15], [0.85, 0.15]]))
    assert fitted.loss == pytest.approx([0.065], abs=0.005)


@pytest.mark.parametrize(("loss", "transition"), [([0.1], [[1.0]]), ([0.02, 0.7], FADES)])
def test_reach_comes_back(loss, transition):
    fitted = refit(rigs.channel(loss, transition, reach=[1, 0.5, 0.9, 0]), packets=20_000)
    assert fitted.reach == pytest.approx([1, 0.5, 0.9, 0], abs=0.03)
    assert fitted.reach.max() == 1
    assert fitted.loss == pytest.approx(loss, abs=0.03)


def test_actuators_seldom_seen_are_shrunk_to_the_mean():
    schedule, delivered = acks(rigs.channel(0.0, reach=[0.9, 0.6, 0.75, 0.8]), packets=8000)
    schedule[0, 0], delivered[0, 0] = 4, False
    (fitted,) = fit_channels(schedule, delivered, 6, ["link"])
    once_lost, never_seen = fitted.delivery * fitted.reach[4:]
    assert never_seen == pytest.approx(delivered.mean(), abs=0.01)
    assert 0.6 < once_lost < never_seen


def test_a_scheduler_that_reacts_to_fades_does_not_make_a_false_reach():
    _, delivered = acks(rigs.channel([0.02, 0.7], FADES), packets=20_000)
    after_loss = (~np.roll(delivered, 1, axis=1)).astype(int)
    (fitted,) = fit_channels(after_loss, delivered, 2, ["link"])
    assert fitted.reach is None
    assert fitted.loss == pytest.approx([0.02, 0.7], abs=0.03)


def test_the_chain_moves_on_while_acks_are_unknown():
    schedule, delivered = acks(rigs.channel([0.02, 0.7], FADES))
    unknown = np.random.default_rng(0).random(schedule.shape) < 0.5
    (fitted,) = fit_channels(np.where(unknown, -1, schedule), delivered & ~unknown, 4, ["link"])
    assert fitted.transition == pytest.approx(np.array(FADES), abs=0.02)


@pytest.mark.parametrize("steps", [0, 10])
def test_a_channel_never_seen_is_a_coin(steps):
    shape = (1, steps, 1)
    (fitted,) = fit_channels(np.full(shape, -1), np.zeros(shape, dtype=bool), 3, ["link"])
    assert (fitted.loss.tolist(), fitted.reach) == ([0.5], None)


@pytest.mark.parametrize(
    "log", [[1], [0], [1] * 999, [0] * 999, [0, 1] * 500, [1] * 5000 + [0] * 5000, [1, 1, 0] * 99]
)
def test_no_probability_is_ever_0_or_1(log):
    fitted = fit_log(np.array(log, dtype=bool), "link")
    assert ((fitted.loss > 0) & (fitted.loss < 1)).all()
    assert fitted.transition.min() > 0
    assert fitted.delivery == pytest.approx(np.mean(log), abs=0.02 + 1 / len(log))
