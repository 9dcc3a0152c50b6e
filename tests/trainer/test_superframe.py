from itertools import islice

import numpy as np
import pytest

from dira_plant import Simulator
from dira_plant.reading.scenarios import make_scenario
from dira_trainer.simulation import baselines
from dira_trainer.simulation.baseline_filter import BaselineFilter, FilterGains
from dira_trainer.simulation.scoring import compare, score, unrecovered
from dira_trainer.simulation.superframe import slots


def loops(*carries, loss=0.1, **keys):
    """Three separate loops. Actuators are nodes 0 to 2, and their sensors are 5, 3 and 4."""
    given = {"C": np.eye(3)[[1, 2, 0]], "measurement_noise": 0.01, "on_loss": "plan"} | keys
    channels = [{"loss": loss, "carries": each} for each in carries]
    A = np.diag([1.05, 0.9, 1.0])
    return make_scenario(A, np.eye(3), noise=0.1, W=1, R=0.1, channels=channels, **given)


def frame(scenario, steps, share=1.0):
    return np.array(list(islice(slots(scenario, share), steps)))


def test_each_sensor_is_followed_by_its_own_actuator():
    assert frame(loops("both"), 7).ravel().tolist() == [5, 0, 3, 1, 4, 2, 5]
    assert frame(loops("both", "both"), 4).tolist() == [[5, 3], [0, 1], [4, 5], [2, 0]]
    assert frame(loops("commands", "readings"), 4).tolist() == [[-1, 5], [0, 3], [1, 4], [2, 5]]
    assert frame(loops("both", wired_sensors=[0]), 6).ravel().tolist() == [5, 0, 1, 4, 2, 5]


@pytest.mark.parametrize("share", [1.0, 0.6, 0.15])
@pytest.mark.parametrize(
    "carries",
    [
        ("both",) * 2,
        ("commands",) * 2,
        ("readings", "both", "commands"),
        ("commands", "commands", "readings"),
        ("readings", "readings", "commands"),
    ],
)
def test_a_thinned_frame_sends_its_share_to_all_nodes_on_channels_that_carry_them(carries, share):
    scenario = loops(*carries)
    table = frame(scenario, 400, share)
    assert (table >= 0).mean() == pytest.approx(share, abs=0.01)
    assert set(table[200:].ravel()) - {-1} == set(range(scenario.plant.nodes))
    assert (table[:, np.equal(carries, "commands")] < 3).all()
    assert not np.isin(table[:, np.equal(carries, "readings")], range(3)).any()


def test_the_filter_is_the_textbook_one_on_the_readings_that_came():
    noise = [[0.02, 0.01, 0], [0.01, 0.03, 0.01], [0, 0.01, 0.02]]
    plant, rng = loops("both", measurement_noise=noise).plant, np.random.default_rng(0)
    A, C, V = plant.A, plant.C, np.array(noise)
    ours = BaselineFilter(plant, FilterGains.estimating_loads(plant, np.ones(3)), 4)
    x, P = np.zeros((4, 3)), [np.eye(3)] * 4
    for k in range(40):
        came = (rng.random((4, 3)) < 0.4) & (k % 7 > 0) | (k < 20)
        y = np.where(came, rng.normal(size=(4, 3)), np.nan)
        for e, c in enumerate(came):
            L = P[e] @ C[c].T @ np.linalg.inv(C[c] @ P[e] @ C[c].T + V[c][:, c])
            x[e] += L @ (y[e, c] - C[c] @ x[e])
            P[e] = A @ (P[e] - L @ C[c] @ P[e]) @ A.T + plant.noise
        estimate = ours.read(y, None)[0]
        assert k < 20 or estimate == pytest.approx(x, abs=1e-5)
        ours.send(np.zeros((4, 10, 3)), 1.0)
        x = x @ A.T


def test_with_a_lossless_channel_for_each_node_it_is_the_perfect_network():
    scenario = loops(*["commands", "readings"] * 3, loss=0)
    ours = score(scenario, baselines.superframe(scenario), episodes=4, steps=50, warm_up=30)
    best = score(*baselines.perfect_network(scenario.plant), episodes=4, steps=50, warm_up=30)
    assert ours.ratios == pytest.approx(best.ratios, abs=1e-5)


def test_a_score_counts_and_prices_each_nodes_packets():
    scenario = loops("both", "both", wired_sensors=[0], packet=0.5, input_rate=300)
    full, half = (
        score(scenario, baselines.superframe(scenario, share), episodes=8, steps=100, warm_up=20)
        for share in (1, 0.5)
    )
    assert (full.packets, half.packets) == pytest.approx((2, 1), abs=0.02)
    assert [*half.service.slots, *half.polling.slots] == pytest.approx([0.1] * 5, abs=0.01)
    assert half.polling.reached == pytest.approx(0.9 * half.polling.scheduled, rel=0.1)
    price = 0.5 / scenario.plant.perfect_network.cost
    assert full.priced_ratios == pytest.approx(full.ratios + 2 * price)
    assert half.ratio > full.ratio
    assert compare(half, full).mean == pytest.approx(half.priced_ratio - full.priced_ratio)
    assert unrecovered(scenario, baselines.superframe(scenario), steps=100) == 0


def test_a_baseline_that_never_polls_is_refused():
    with pytest.raises(ValueError, match="polls no wireless sensor"):
        baselines.greedy(loops("both"))


def test_a_baseline_forecasts_the_ramp():
    scenario = loops(*["commands"] * 3, loss=0, input_rate=5, on_loss="hold", measurement_noise=0)
    policy, simulator = baselines.round_robin(scenario), Simulator(scenario, 2)
    policy.reset(2)
    for _ in range(10):
        applied = simulator.step(*simulator.consult(policy)).applied
        assert policy._filter.actuators.applied == pytest.approx(applied)
