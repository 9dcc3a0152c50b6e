import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import rigs
from dira_emulator import Channel, Simulator
from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.batch import Batch
from dira_plant.channel import Fading
from dira_plant.dynamics import LinearDynamics
from dira_plant.plant import Variant

A, B = [[1.1, 0.3], [0, 0.8]], [[1, 0], [0.5, 1]]


def arrivals(channels, episodes, steps):
    fading = Fading(channels, episodes, seed=0)
    return np.array([fading.draw() < 1 for _ in range(steps)])


def applied_inputs(plant, served, controls):
    """What the one actuator applies, served or not at each step over a lossless channel."""
    simulator = Simulator(rigs.scenario(plant, rigs.channel(0)))
    outcomes = (
        simulator.step(np.array([[0 if serve else -1]]), np.array([[control]], dtype=float))
        for serve, control in zip(served, controls, strict=True)
    )
    return [outcome.applied.item() for outcome in outcomes]


def test_a_chain_is_stationary_from_the_first_step_and_has_its_memory():
    T, loss = np.array([[0.9, 0.1, 0], [0.2, 0.5, 0.3], [0.3, 0, 0.7]]), np.array([0, 0.3, 0.9])
    shares = scipy.linalg.null_space(T.T - np.eye(3))[:, 0]
    shares /= shares.sum()
    lost = ~arrivals([rigs.channel(loss, T), rigs.channel(0.25)], 100_000, 4)
    for lag in range(4):
        both = shares * loss @ (np.linalg.matrix_power(T, lag) @ loss if lag else np.ones(3))
        assert (lost[0, :, 0] & lost[lag, :, 0]).mean() == pytest.approx(both, abs=0.005)
    assert lost[0].all(axis=1).mean() == pytest.approx(0.25 * shares @ loss, abs=0.003)


def test_a_periodic_chain_has_stationary_shares():
    assert rigs.channel([0, 1], [[0, 1], [1, 0]]).stationary == pytest.approx([0.5, 0.5])


def test_reach_scales_delivery_and_channels_add_up():
    channels = rigs.channel(0.2, reach=[1, 0.5]), rigs.channel(0.3), rigs.channel(0)
    simulator = Simulator(rigs.scenario(rigs.plant(A, B), *channels), 100_000)
    outcome = simulator.step(np.tile([1, 1, -1], (100_000, 1)), np.ones((100_000, 2)))
    assert outcome.delivered.mean(axis=0) == pytest.approx([0.4, 0.7, 0], abs=0.006)
    assert outcome.reached.mean(axis=0) == pytest.approx([0, 1 - 0.6 * 0.3], abs=0.006)
    assert (outcome.applied == outcome.reached).all()


def test_logs_replay_in_a_loop_and_keep_their_alignment():
    log = np.array([1, 1, 0, 1, 0], dtype=bool)
    pair = [Channel("", np.ones((1, 1)), np.array([0.4]), replay=flags) for flags in (log, ~log)]
    got = arrivals(pair, 50, 10)
    assert got[:, 0, 0].tolist() == 2 * log.tolist() and (got[..., 0] != got[..., 1]).all()
    starts = {tuple(row) for row in got[:5, :, 0].T}
    assert starts == {tuple(np.roll(log, k)) for k in range(5)}


@pytest.mark.parametrize(
    ("hold_steps", "expected"), [(0, [2, 5, 2, 2, 2, 6, 2]), (2, [2, 5, 5, 5, 2, 6, 6])]
)
def test_a_lost_input_is_held_until_the_time_out_and_then_is_the_trim(hold_steps, expected):
    plant = rigs.plant(0.5, 1, trim=[2], hold_steps=hold_steps)
    assert applied_inputs(plant, [0, 1, 0, 0, 0, 1, 0], [9, 5, 9, 9, 9, 6, 9]) == expected


def test_a_plan_is_followed_until_the_next_one_and_then_gives_way_to_the_trim():
    plant = rigs.plant(0.5, 1, plan_steps=3, trim=[1], input_max=[22])
    plans = [[[10 * k + step] for step in (1, 2, 3)] for k in range(7)]
    simulator = Simulator(rigs.scenario(plant, rigs.channel(0)))
    applied = [
        simulator.step(np.array([[served]]), np.array([plan], dtype=float)).applied.item()
        for served, plan in zip([0, -1, 0, -1, -1, -1, -1], plans, strict=True)
    ]
    assert applied == [1, 2, 21, 22, 22, 1, 1]


def test_limits_are_in_the_users_units():
    plant = rigs.plant(0.5, 1, trim=[2], input_min=[1], input_max=[4])
    assert applied_inputs(plant, [1, 1, 1], [-9, 3, 9]) == [1, 3, 4]


@pytest.mark.filterwarnings("ignore:divide by zero")  # with no noise, regret has no unit
def test_an_input_is_felt_and_charged_after_the_delay():
    plant = rigs.plant(0.5, 2, noise=[[0]], trim=[3], operating_point=[10], delay=2)
    actuated, reached = ActuatedPlant(plant, LinearDynamics(plant, 1, 0)), np.array([[True]])
    seen = [
        (actuated.step(np.array([[u]]), reached)[0].item(), actuated.state.item())
        for u in (4.0, 3.0, 3.0, 3.0)
    ]
    assert seen == [(0, 10), (0, 10), (0.1, 12), (4, 11)]


def test_singular_noise_has_its_covariance_in_any_units():
    noise = np.outer([1e-6, 2e6, 0], [1e-6, 2e6, 0])
    dynamics = LinearDynamics(rigs.plant(np.eye(3), np.eye(3), noise=noise), 50_000, seed=0)
    dynamics.advance(np.zeros((50_000, 3)), np.empty(0))
    np.testing.assert_allclose(np.cov(dynamics.x.T), noise, rtol=0.03)


@pytest.mark.parametrize("R", [1e-14, 1e-6, 1, 1e6])
def test_the_riccati_solution_is_scipys_however_cheap_the_inputs(R):
    rng = np.random.default_rng(0)
    plant = rigs.plant(rng.normal(size=(8, 8)) / 2, rng.normal(size=(8, 2)), R=R * np.eye(2))
    expected = scipy.linalg.solve_discrete_are(plant.A, plant.B, plant.W, plant.R)
    np.testing.assert_allclose(plant.perfect_network.P, expected, atol=1e-7 * expected.max())


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_perfect_network_with_delay_is_the_lqr_of_the_augmented_plant(delay):
    plant, size = rigs.plant(A, B, delay=delay), 2 + 2 * delay
    # The state is x and then the inputs under way, oldest first; the new input comes last.
    step = np.eye(size, size + 2, k=2)
    step[:2, :4] = np.hstack([A, B])
    F, G = step[:, :size], step[:, size:]
    W, noise = (np.pad(matrix, (0, size - 2)) for matrix in (plant.W, plant.noise))
    P = scipy.linalg.solve_discrete_are(F, G, W, plant.R)
    closed = F - G @ np.linalg.solve(plant.R + G.T @ P @ G, G.T @ P @ F)
    assert plant.perfect_network.cost == pytest.approx(np.trace(P @ noise), rel=1e-9)
    covariance = scipy.linalg.solve_discrete_lyapunov(closed, noise)[:2, :2]
    np.testing.assert_allclose(plant.perfect_network.covariance, covariance, rtol=1e-8)


def long_run(plant, channel, gain):
    """The mean cost and regret of `u = −gain x` on one channel."""
    simulator, schedule = Simulator(rigs.scenario(plant, channel), 2000), np.zeros((2000, 1), int)
    outcomes = [simulator.step(schedule, -gain * simulator.state) for _ in range(130)][30:]
    return np.mean([(outcome.cost, outcome.regret) for outcome in outcomes], axis=(0, 2))


def test_cost_and_regret_have_their_closed_form_means_under_loss():
    plant, q, k = rigs.plant(1.1, 1), 0.7, 0.9
    cost = 0.1 / (1 - q * (1.1 - k) ** 2 - (1 - q) * 1.1**2) * (1 + 0.1 * q * k**2)
    expected = [cost, cost / plant.perfect_network.cost - 1]
    assert long_run(plant, rigs.channel(1 - q), k) == pytest.approx(expected, rel=0.03)


def test_regret_keeps_its_mean_with_delay_hold_and_limits():
    plant = rigs.plant(0.8, 1, delay=2, hold_steps=2, input_min=[-0.2], input_max=[0.2])
    cost, regret = long_run(plant, rigs.channel(0.3), 0.5)
    assert regret > 0.1 and 1 + regret == pytest.approx(cost / plant.perfect_network.cost, rel=0.02)


def test_the_draws_depend_on_the_seed_and_not_on_the_controller():
    scenario = rigs.scenario(rigs.plant(np.zeros((2, 2)), B), rigs.channel(0.5))

    def draws(seed, actuator):
        simulator = Simulator(scenario, 100, seed)
        for _ in range(3):
            outcome = simulator.step(np.full((100, 1), actuator), np.zeros((100, 2)))
        return np.hstack([simulator.state, outcome.delivered]).tolist()

    assert draws(1, 0) == draws(1, 1) != draws(2, 0)


def test_a_restart_clears_held_and_delayed_inputs_of_the_chosen_episodes_only():
    plant = rigs.plant(0, 1, noise=[[1e-30]], delay=1, hold_steps=5)
    simulator = Simulator(rigs.scenario(plant, rigs.channel(0)), 2)
    simulator.step(np.zeros((2, 1), int), np.ones((2, 1)))
    simulator.restart(np.array([7.0]), np.array([True, False]))
    assert simulator.state[:, 0] == pytest.approx([7, 0])
    assert simulator.step(np.full((2, 1), -1), np.ones((2, 1))).applied[:, 0].tolist() == [0, 1]
    assert simulator.state[:, 0] == pytest.approx([0, 1])


def test_checked_values_cannot_change():
    A = np.array([[1.1]])
    plant, channel = replace(rigs.plant(0.5, 1), A=A), rigs.channel(0.1)
    cost = plant.perfect_network.cost
    A[0, 0] = 2.0  # the caller's own array is not the plant's
    assert replace(plant).perfect_network.cost == cost
    for array in (plant.A, plant.owner, plant.perfect_network.gain, channel.loss):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_other_dynamics_take_the_linear_ones_place():
    class Saturating:
        x = np.zeros((1, 1))

        def advance(self, u, loads):
            self.x = np.tanh(self.x + u)

    scenario = rigs.scenario(rigs.plant(1, 1, trim=[2], operating_point=[5]), rigs.channel(0))
    simulator = Simulator(scenario, dynamics=Saturating())
    simulator.step(np.array([[0]]), np.array([[5.0]]))
    assert simulator.state.item() == pytest.approx(5 + np.tanh(3))


def varied_loop():
    variants = (Variant("weak", np.array(A), 0.5 * np.array(B), np.array([[0.0], [2.0]])),)
    keys = {"C": [[1, 0]], "measurement_noise": [[0.1]], "track": (0,), "loads": [[1], [0]]}
    limits = {"trim": [1, 0], "input_min": [-2, -3], "input_max": [3, 3]}
    plant = rigs.plant(A, B, delay=1, hold_steps=2, variants=variants, **keys, **limits)
    return rigs.scenario(plant, rigs.channel([0.1, 0.8], [[0.9, 0.1], [0.3, 0.7]]))


def regrets(simulator, rows):
    simulator.disturb([0.5], [2.0])
    schedules = (np.full((rows, 1), k % 2) for k in range(20))
    return np.array([simulator.step(s, -simulator.outputs * [1, 0.2]).regret for s in schedules])


def test_each_row_of_a_batch_runs_its_own_variant_and_copies_share_their_draws():
    scenario = varied_loop()
    first, second = np.hsplit(regrets(Simulator(scenario, 6, batch=Batch(True, copies=2)), 12), 2)
    assert first == pytest.approx(second)
    for k, plant in enumerate([scenario.plant, scenario.plant.varied["weak"]]):
        alone = regrets(Simulator(replace(scenario, plant=plant), 6), 6)
        assert first[:, k::2] == pytest.approx(alone[:, k::2])
        assert first[:, 1 - k :: 2] != pytest.approx(alone[:, 1 - k :: 2])


def test_a_copy_of_a_simulator_goes_on_as_the_original():
    simulator = Simulator(varied_loop(), 2)
    regrets(simulator, 2)
    twin = copy.deepcopy(simulator)
    assert regrets(twin, 2).tolist() == regrets(simulator, 2).tolist()
