import numpy as np
import pytest

import rigs
from dira_trainer.simulation import baselines
from dira_trainer.simulation.scoring import compare, score

A, B = [[1.1, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.5]], np.eye(3)
ALL = [baselines.greedy, baselines.round_robin, baselines.random_agent, baselines.uniform_random]


def case(**changes):
    return rigs.scenario(rigs.plant(A, B, **changes), rigs.channel(0.2), rigs.channel(0.05))


def quick(scenario, policy):
    return score(scenario, policy, episodes=16, steps=150, warm_up=20)


def decide(policy, states):
    policy.reset(len(states))
    return policy.step(np.array(states, dtype=float))


@pytest.mark.parametrize("changes", [{}, {"delay": 2}, {"hold_steps": 3}])
def test_the_perfect_network_is_at_the_floor(changes):
    plant = case(**changes).plant
    result = score(*baselines.perfect_network(plant), steps=500)
    assert result.ratios == pytest.approx(1, abs=1e-12)
    assert result.mean_cost == pytest.approx(plant.perfect_network.cost, rel=0.03)


@pytest.mark.parametrize("changes", [{}, {"delay": 2}, {"hold_steps": 3, "delay": 1}])
def test_round_robin_on_enough_lossless_channels_is_the_perfect_network(changes):
    lossless = rigs.scenario(case(**changes).plant, *[rigs.channel(0)] * 4)
    assert quick(lossless, baselines.round_robin(lossless)).ratio == pytest.approx(1, abs=1e-9)


def test_round_robin_takes_turns():
    policy = baselines.round_robin(case())
    policy.reset(1)
    turns = [policy.step(np.ones((1, 3)))[0][0].tolist() for _ in range(4)]
    assert turns == [[0, 1], [2, 0], [1, 2], [0, 1]]


def test_greedy_gives_the_best_channel_to_the_largest_stake_and_doubles_up_on_a_vast_one():
    schedule, _ = decide(baselines.greedy(case()), [[1, 0, 4], [100, 0, 4]])
    assert schedule.tolist() == [[0, 2], [0, 0]]


def test_greedy_avoids_an_actuator_out_of_reach():
    scenario = rigs.scenario(case().plant, rigs.channel(0.1, reach=[0, 1, 1]))
    assert decide(baselines.greedy(scenario), [[9, 0, 1]])[0].tolist() == [[2]]


def test_the_random_agent_draws_by_spectral_radius():
    schedule, _ = decide(baselines.random_agent(case()), np.ones((5000, 3)))
    shares = np.bincount(schedule.ravel()) / schedule.size
    assert shares == pytest.approx(np.array([1.1, 0.9, 0.5]) / 2.5, abs=0.02)


@pytest.mark.parametrize("build", ALL)
def test_an_operating_point_changes_nothing(build):
    moved = case(operating_point=[5, -3, 1], trim=[2, 0, 7], hold_steps=2, delay=1)
    plain = case(hold_steps=2, delay=1)
    assert quick(moved, build(moved)).ratios == pytest.approx(quick(plain, build(plain)).ratios)


@pytest.mark.parametrize("build", ALL)
def test_controls_keep_to_the_limits(build):
    policy = build(case(input_min=[-1, -1, -1], input_max=[2, 2, 2]))
    _, control = decide(policy, [[50, 50, 50], [-50, -50, -50]])
    assert (control.min(), control.max()) == (-1, 2)


@pytest.mark.parametrize("changes", [{}, {"hold_steps": 10}, {"delay": 2}])
def test_watching_the_state_costs_less(changes):
    scenario = case(**changes)
    greedy, *blind = (quick(scenario, build(scenario)) for build in ALL)
    for other in blind:
        assert other.diverged == 0
        assert compare(greedy, other).interval[1] < 0


RIG = {
    "C": [[1, 0, 0], [0, 1, 0]],
    "measurement_noise": [[0.05, 0], [0, 0.2]],
    "track": (0, 1),
    "loads": [[3, 0], [0, 0], [0, 8]],
    "operating_point": [5, -3, 1],
    "trim": [2, 0, 7],
}


@pytest.mark.parametrize("changes", [{}, {"delay": 2, "hold_steps": 3}])
def test_the_perfect_network_of_a_rig_is_lqg_that_knows_the_loads(changes):
    plant = case(**RIG, **changes).plant
    result = score(*baselines.perfect_network(plant), steps=400, warm_up=0, signals=True)
    assert result.ratio == pytest.approx(1, abs=3 * result.standard_error)
    assert result.mean_cost == pytest.approx(plant.perfect_network.cost, rel=0.05)
    assert result.signals.offset < 0.1


@pytest.mark.parametrize("build", [baselines.greedy, baselines.round_robin])
def test_a_baseline_finds_the_loads_and_leaves_no_steady_error(build):
    scenario = case(**RIG, hold_steps=10, delay=1, input_min=[-30] * 3, input_max=[30] * 3)
    result = score(scenario, build(scenario), episodes=16, steps=400, warm_up=0, signals=True)
    assert 1 < result.ratio < 3
    assert result.signals.offset < 0.15
