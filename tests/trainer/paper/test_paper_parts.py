from dataclasses import replace

import numpy as np
import pytest
import torch

import rigs
from dira_protocol import InputError
from dira_trainer.paper import PaperSettings
from dira_trainer.paper.k_infinity import Acks, KInfinity
from dira_trainer.paper.q_learning import QLearning
from dira_trainer.paper.q_network import QNetwork, codes
from dira_trainer.paper.replay import Replay, Transitions

PLANT = rigs.plant(np.diag([1.2, 0.9, 0.5]), np.eye(3))
SETTINGS = PaperSettings(hidden=16, batch=5).sized(3)


def network(settings=SETTINGS, seed=0):
    made = QNetwork(PLANT, 4, settings)
    made.initialise(np.random.default_rng(seed))
    return made


def plain_q(net, theta, x, choices):
    W, b, V, c = net.unpack(theta)
    seen, size = net.observe(x)
    return size * ((net.inputs(seen, choices) @ W + b).relu() @ V.T + c)


def test_codes_count_from_one_and_leave_zero_for_no_choice():
    assert codes(4, "binary").tolist() == [[0, 0, 1], [0, 1, 0], [0, 1, 1], [1, 0, 0], [0, 0, 0]]
    assert codes(2, "one-hot").tolist() == [[1, 0], [0, 1], [0, 0]]


@pytest.mark.parametrize("code", ["binary", "one-hot"])
def test_selection_asks_the_whole_network_once_for_each_channel(code):
    net = network(replace(SETTINGS, code=code))
    net.W *= 10
    x = torch.from_numpy(np.random.default_rng(1).normal(size=(50, 3)))
    expected = torch.full((50, 4), -1)
    for j in range(4):
        expected[:, j] = plain_q(net, net.theta, x, expected).argmax(1)
    assert (expected != expected[:, :1]).any()
    assert net.select(net.observe(x)[0], lambda _, values: values.argmax(1)).equal(expected)


@pytest.mark.parametrize("stabilised", [True, False])
def test_learning_matches_autograd_and_plain_adam(stabilised):
    settings = replace(SETTINGS, huber_loss=stabilised, quadratic_growth=stabilised, tau=0.3)
    net, target, rng = network(settings), network(settings), np.random.default_rng(2)
    learning = QLearning(net, target, settings)
    target.initialise(rng)
    theta, frozen = net.theta.clone().requires_grad_(), target.theta.clone()
    x, next_x = torch.from_numpy(rng.normal(size=(2, 15, 3)))
    choices = torch.from_numpy(rng.integers(-1, 3, size=(15, 4)))
    action, reward = torch.from_numpy(rng.integers(3, size=15)), torch.linspace(-9, 0, 15)

    later = plain_q(net, frozen, next_x, torch.full((15, 4), -1)).amax(1)
    adam = torch.optim.Adam([theta], settings.learning_rate)
    for k in torch.arange(15).split(5):
        q, size = plain_q(net, theta, x, choices)[k, action[k]], net.observe(x[k])[1][:, 0]
        error = (q - (reward[k] + 0.5 + 0.95 * later[k])) / size
        loss = torch.nn.functional.huber_loss(error, 0 * error, delta=1 if stabilised else 1e9)
        adam.zero_grad()
        loss.backward()
        adam.step()

    learning.learn(Transitions(x, choices, action, reward, next_x), baseline=-0.5)
    learning.move_target()
    torch.testing.assert_close(net.theta.grad, theta.grad)
    torch.testing.assert_close(net.theta, theta.detach())
    torch.testing.assert_close(target.theta, 0.7 * frozen + 0.3 * net.theta)


@pytest.mark.parametrize("mirror", [True, False])
def test_replay_holds_the_newest_steps_as_their_intermediate_states(mirror):
    replay = Replay(capacity=6, states=1, channels=3, mirror=mirror)
    for k in (1, 2, 3):
        replay.store(torch.tensor([k]), torch.tensor([k, 0, 7]), -k, torch.tensor([10 * k]))
    drawn = replay.sample(300, np.random.default_rng(0))
    rows = torch.column_stack([drawn.x, drawn.choices, drawn.action, drawn.reward, drawn.next_x])
    assert set(map(tuple, rows.tolist())) == {
        (sign * k, *choices_then_action, -k, sign * 10 * k)
        for sign in ((1, -1) if mirror else (1,))
        for k in (2, 3)
        for choices_then_action in [(-1, -1, -1, k), (k, -1, -1, 0), (k, 0, -1, 7)]
    }


def test_rates_come_from_the_acks_in_the_window():
    acks = Acks(actuators=2, channels=2, epochs=3)
    for epoch, schedule, delivered in [
        (0, [1, 1], [1, 1]),
        (1, [0, 0], [1, 1]),
        (2, [0, 1], [1, 0]),
    ]:
        acks.count(np.array(schedule), np.array(delivered, dtype=bool), epoch)
    assert acks.rates(range(1, 3), steps=1).tolist() == [1, 0]
    assert acks.delivery.tolist() == [4 / 5, 3 / 5]


def test_rates_without_a_solution_leave_the_last_one():
    k = KInfinity(rigs.plant(2, 1, R=[[1.0]]))
    assert k.refresh(np.array([0.8])) and not k.refresh(np.array([0.7]))
    assert k.K[0, 0] == pytest.approx(np.roots([0.2, -4, -1]).max())


def test_the_papers_sizes_get_the_papers_settings():
    sized = [PaperSettings().sized(N) for N in (8, 12, 16)]
    assert [(s.hidden, s.replay, s.epsilon_decay) for s in sized] == [
        (2048, 75_000, 0.99995),
        (4096, 100_000, 0.99997),
        (6144, 125_000, 0.99999),
    ]


@pytest.mark.parametrize(
    "change", [{"epochs": 0}, {"tau": np.nan}, {"code": "gray"}, {"keep_best": 1}, {"steps": 2.5}]
)
def test_a_bad_setting_is_named(change):
    with pytest.raises(InputError, match=f"the setting {next(iter(change))} must be"):
        PaperSettings(**change)
