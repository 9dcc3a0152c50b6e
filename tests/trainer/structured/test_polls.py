"""Wireless sensors and the price of a packet: against brute force, and through faults."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from dira_emulator import Simulator, make_scenario
from dira_runtime import Controller
from dira_trainer.control.design import Design
from dira_trainer.export.step import Request, StepPolicy, tensor
from dira_trainer.simulation.scoring import score
from dira_trainer.step.estimate.interface import Uncertainty
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.policy import Derived
from dira_trainer.step.schedule.polls import PollStakes
from dira_trainer.structured import StructuredSettings, balance
from dira_trainer.structured.k_infinity import find_prior
from dira_trainer.structured.weights import PolicyFamily, Prior
from structured_policies import file_of, scrambled

FADING = {"transition": [[0.95, 0.05], [0.4, 0.6]], "loss": [0.01, 0.8], "carries": "both"}
COSTS = {"noise": 0.01, "W": 1, "R": 0.1, "dt": 1}


@cache
def loops(channels, pole=0.97, packet=0.0):
    """Three equal loops that hold their inputs, each with a load and a wireless sensor."""
    scenario = make_scenario(
        *(pole * np.eye(3), 0.2 * np.eye(3)),
        **COSTS,
        **{"measurement_noise": 0.003, "loads": 0.1 * np.eye(3), "track": [0, 1, 2], "settle": 150},
        **{"on_loss": "hold", "hold_steps": 30, "packet": packet},
        channels=[FADING] * channels,
    )
    design, rates = Design.of(scenario.plant), np.full(3, 0.2 * channels)
    prior = Prior(design, design.solve(rates, design.P), rates, rates, np.eye(6), exact=False)
    policy = PolicyFamily(prior, Derived(scenario.plant, scenario.channels, True)).policy({})
    return scenario, file_of(policy, scenario)


class Loop:
    def __init__(self, scenario, model):
        self.simulator, self.controller = Simulator(scenario), Controller(model)

    def run(self, steps, reads=lambda y: y, cut=False):
        """The outputs, the applied inputs, the polls and the channels' quality in each step."""
        simulator, rows = self.simulator, []
        for _ in range(steps):
            y = np.where(simulator.came[0], reads(simulator.outputs[0]), np.nan)
            decision = self.controller.step(y, sensors=~np.isnan(y))
            simulator.advance(np.where(cut, -1, decision.nodes(3))[None], decision.plan[None])
            x, u = simulator.actuated.exact_outputs[0], simulator.actuated.applied[0]
            rows.append((x, u, decision.polls, self.controller.quality))
        return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("wired", [[], [1]])
def test_a_poll_is_worth_the_regret_that_its_reading_saves(wired):
    """Against the sum of two Riccati recursions. The sensors are noisy, so first order will do."""
    A, B = np.array([[0.95, 0.3], [-0.1, 0.9]]), np.array([[0.0], [1.0]])
    keys = {"measurement_noise": [3, 2], "wired_sensors": wired, "channels": [FADING]}
    plant = make_scenario(A, B, **COSTS, **keys).plant
    model, P = ObserverModel(plant), scipy.linalg.solve_discrete_are(A, B, plant.W, plant.R)
    G = B.T @ P @ A * model.scaled.state_unit @ model.states.T
    regret = G.T @ np.linalg.solve(plant.R + B.T @ P @ B, G) / plant.perfect_network.cost
    noise = model.noise + 0.05 * model.B @ model.B.T

    def to_come(first):
        error, total = model.settled, 0.0
        for read in [first] + [[0, 1]] * 600:
            error, C = model.A @ error @ model.A.T + noise, model.C[read]
            spread = C @ error @ C.T + model.V[np.ix_(read, read)]
            error = error - error @ C.T @ np.linalg.solve(spread, C @ error)
            total += np.vdot(regret, error)
        return total

    now = Uncertainty(tensor(model.settled)[None, None], tensor([[1, 1]]), tensor([[0, 0]]))
    saved = [0 if s in wired else to_come(wired) - to_come([*wired, s]) for s in range(2)]
    assert PollStakes(plant, model, np.ones(3))(now)[0, :2] == pytest.approx(saved, rel=0.05)


@pytest.mark.parametrize("answered", [True, False])
def test_a_reading_is_the_ack_of_its_poll(answered):
    scenario, model = loops(1)
    controller, channel = Controller(model), scenario.channels[0]
    (sensor,) = controller.step(np.zeros(3), sensors=[False] * 3).polls
    controller.step(np.zeros(3), sensors=answered & (np.arange(3) == sensor))
    weights = channel.stationary * (1 - channel.loss if answered else channel.loss)
    bayes = weights / weights.sum() @ channel.transition @ (1 - channel.loss)
    assert controller.quality == pytest.approx([bayes], abs=0.005)


@pytest.mark.parametrize("fault", [np.nan, 0.123], ids=["silent", "stuck"])
@pytest.mark.parametrize(("channels", "pole"), [(1, 0.97), (2, 1.01)])
def test_a_failed_sensor_takes_few_slots_and_no_blame_and_is_taken_back(channels, pole, fault):
    loop = Loop(*loops(channels, pole))
    calm = next(loop.run(100)).std()
    loop.run(100, lambda y: [fault, *y[1:]])
    x, _, polls, quality = loop.run(200, lambda y: [fault, *y[1:]])
    assert 0 < (polls == 0).mean() < 0.06
    assert np.median(quality, axis=0).min() > 0.8
    assert x[:, 1:].std() < 2 * calm
    x, _, polls, _ = loop.run(400)
    assert (polls[:34] == 0).any()
    assert np.abs(x[-100:]).max() < 5 * calm


def test_a_short_silence_is_seen_to_end_soon():
    loop = Loop(*loops(2, 1.01))
    for _ in range(5):
        loop.run(50)
        loop.run(15, lambda y: [np.nan, *y[1:]])
        assert (list(loop.run(5))[2] == 0).any()


@pytest.mark.parametrize("cut", [[True, False], [True, True]])
def test_dead_channels_are_dropped_and_taken_back(cut):
    loop = Loop(*loops(2, 1.01))
    calm = next(loop.run(100)).std()
    _, _, polls, quality = (each[30:] for each in loop.run(60, cut=cut))
    assert (polls[quality < 0.01] >= 0).all() and (quality < 0.01).any()  # no blind commands
    assert (np.median(quality, axis=0) < 0.2).tolist() == cut
    x, _, _, quality = loop.run(300)
    assert np.median(quality[50:], axis=0).min() > 0.8
    assert np.abs(x[-100:]).max() < 5 * calm


def test_a_jump_in_the_loads_is_learned_from_sparse_readings():
    loop = Loop(*loops(1))
    calm = next(loop.run(200)).std()
    loop.simulator.disturb(loads=[3, -3, 3])
    loop.run(150)  # its `settle`
    assert np.abs(next(loop.run(75)).mean(axis=0)).max() < 2 * calm


def test_first_readings_that_come_one_by_one_do_not_jolt_a_plant_at_rest():
    loop = Loop(*loops(1))
    loop.simulator.disturb(loads=[3, -3, 3])
    usual = list(loop.run(400))[1][300:]
    loop.controller.reset(inputs=loop.simulator.actuated.applied[0])
    _, inputs, polls, _ = loop.run(40)
    assert set(polls[:6].flat) >= {0, 1, 2}
    assert (np.abs(inputs - usual.mean(axis=0)) < 4 * usual.std(axis=0)).all()


def test_dear_packets_are_few_but_renew_each_hold_in_time():
    loop = Loop(*loops(1, packet=3.0))
    assert set(list(loop.run(8))[2].flat) >= {0, 1, 2}  # a first reading is worth any price
    loop.simulator.disturb(loads=[20, -20, 20])
    loop.run(400)
    x, inputs, polls, _ = loop.run(300)
    assert np.abs(x).mean() < 3  # unanswered, these loads would move each output by 67
    assert (polls >= 0).mean() < 0.2
    assert (inputs == 0).mean() < 0.002  # the trim, of a hold that ran out


MIXED = {
    "zero": {"delay": 1},
    "hold": {"on_loss": "hold", "hold_steps": 4, "input_min": -1, "input_max": 1, "packet": 0.01},
    "plan": {"on_loss": "plan", "plan_steps": 3, "inputs_per_actuator": [2, 1]},
}


@pytest.mark.parametrize(("kind", "exact"), [("zero", False), ("hold", True), ("plan", True)])
def test_the_file_keeps_to_what_each_channel_may_carry(kind, exact):
    rng, N = np.random.default_rng(0), 2 if kind == "plan" else 3
    channels = [{"loss": 0.1, "carries": each} for each in ("commands", "readings", "both")]
    channels[2]["reach"] = np.linspace(1, 0.5, N)
    scenario = make_scenario(
        *(0.7 * np.eye(4) + rng.normal(0, 0.1, (4, 4)), rng.normal(size=(4, 3))),
        **COSTS | MIXED[kind],
        **{"measurement_noise": 0.01, "outputs_per_sensor": [2, 1, 1], "wired_sensors": [1]},
        channels=channels,
    )
    policy, simulator, seen = scrambled(scenario, exact), Simulator(scenario), set()
    controller, memory = Controller(file_of(policy, scenario)), policy.blank_memory(1)
    for k in range(60):
        y, came = simulator.outputs, simulator.came
        working, up = rng.random(3) < 0.8, np.arange(N) != k % 5
        forced = np.array([N - 1, -1, -1]) if k % 5 == 4 else None
        decision = controller.step(
            y[0], sensors=came[0], channels=working, actuators=up, schedule=forced
        )
        override = np.where(working, -2 if forced is None else [N - 1, -3, -3], -1)
        flags = (torch.tensor(each) for each in (override[None], up[None], [[float(k > 0)]], came))
        response = policy(Request(tensor(y), None, *flags), memory)
        memory, commands, polls = response.memory, decision.schedule, decision.polls
        assert decision.nodes(N).tolist() == response.schedule[0].tolist()
        assert decision.plan.ravel() == pytest.approx(response.packet.numpy().ravel(), abs=1e-7)
        assert (polls[0], commands[1], min(commands[2], polls[2])) == (-1, -1, -1)
        assert (decision.nodes(N)[~working] == -1).all()
        assert k % 5 not in commands and 1 not in polls
        if forced is not None:
            assert (commands == np.where(working, forced, -1)).all()
        if not scenario.plant.packet_cost:
            assert (decision.nodes(N)[working] >= 0).all()
        seen |= {(bool(commands[2] >= 0), bool(polls[2] >= 0))}
        simulator.step(decision.nodes(N)[None], decision.plan[None])
    assert seen >= {(True, False), (False, True)}


def test_with_a_price_the_cost_is_near_that_of_value_iteration(monkeypatch):
    """`x' = x + δu + w` with a wired sensor, where a packet costs as much as 20 steps of noise."""
    R, loss, price, x = 0.1, 0.1, 20.0, np.linspace(-12, 12, 193)
    spread = scipy.stats.norm.pdf(x[:, None] - x)
    spread, value = spread / spread.sum(axis=1, keepdims=True), np.zeros(len(x))
    for _ in range(200):
        idle = spread @ value
        arrived = (R * (x[:, None] - x) ** 2 + idle).min(axis=1)
        value = x**2 + np.minimum(idle, price + loss * idle + (1 - loss) * arrived)
        value -= (least := value.min())
    scenario = make_scenario(1, 1, noise=1, W=1, R=R, packet=price, channels=[loss])
    monkeypatch.setattr(balance, "_STEPS", 100)
    derived = Derived(scenario.plant, scenario.channels, tracking=True)
    prior = find_prior(scenario, derived, StructuredSettings(), (0,))
    policy = StepPolicy(PolicyFamily(prior, derived).policy({}))
    ours = score(scenario, policy, episodes=256, steps=200, warm_up=20)
    assert ours.mean_cost + price * ours.packets == pytest.approx(least, rel=0.03)
