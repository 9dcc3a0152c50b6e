"""The control law and the Q-network's look-ahead, against direct solves and enumeration."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

import rigs
from dira_trainer.control.law import control_law
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.inputs import Blocks
from dira_trainer.step.plan.control_law import ControlLaw
from dira_trainer.step.quadratic import Quadratic
from dira_trainer.step.schedule.q_network import QNetwork, greedy, stakes


def problem(sizes, coupling, seed=0):
    rng, m = np.random.default_rng(seed), sum(sizes)
    plant = rigs.plant(np.eye(3), np.ones((3, m)), inputs_per_actuator=sizes)
    same = plant.owner[:, None] == plant.owner
    root = rng.normal(size=(m, m)) * np.where(same, 1, coupling) + 2 * np.eye(m)
    H, G = root @ root.T, rng.normal(size=(m, 3))
    return plant, H, G, Quadratic(tensor(H), tensor(G), Blocks(plant)), rng


def chances(schedule, delivery, N):
    missed = np.ones(N)
    np.multiply.at(missed, np.array(schedule, dtype=int), 1 - np.asarray(delivery))
    return 1 - missed


def enumerated_saving(H, g, owner, q):
    u, saving = control_law(H, g, owner, q), 0.0
    for arrived in itertools.product([False, True], repeat=len(q)):
        applied = u * np.array(arrived)[owner]
        saving -= np.where(arrived, q, 1 - q).prod() * (applied @ H @ applied + 2 * g @ applied)
    return saving


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 1, 3)])
@pytest.mark.parametrize("M", [1, 2, 6])
@pytest.mark.parametrize("exact", [True, False])
def test_the_law_matches_a_direct_solve(sizes, M, exact):
    plant, H, G, form, rng = problem(sizes, 1.0 if exact else 0.1)
    x, served = rng.normal(size=(20, 3)), rng.integers(len(sizes), size=(20, M))
    q = np.array([chances(row, rng.uniform(0.2, 0.8, M), len(sizes)) for row in served])
    law = ControlLaw(form, None if exact else form.sweeps_needed())
    u = law(tensor(x), torch.tensor(served), tensor(q)).numpy() * (q > 0)[:, plant.owner]
    direct = control_law(H, x @ G.T, plant.owner, q)
    assert np.abs(u - direct).max() < (1e-9 if exact else 0.02) * np.abs(direct).max()


def test_within_limits_the_law_beats_clipping_and_nears_the_optimum():
    plant, H, G, form, rng = problem((1, 1, 1), 0.6)
    x, q, limit = 5 * rng.normal(size=(40, 3)), np.full((40, 3), 1 - 1e-6), np.array([0.2, 2, 2])
    served = torch.arange(3).expand(40, -1)
    u = ControlLaw(form)(tensor(x), served, tensor(q), (tensor(-limit), tensor(limit))).numpy()
    root, g = np.linalg.cholesky(H), x @ G.T
    clipped = control_law(H, g, plant.owner, q).clip(-limit, limit)
    targets = -np.linalg.solve(root, g.T).T
    best = np.array([scipy.optimize.lsq_linear(root.T, b, (-limit, limit)).x for b in targets])
    ours, naive, least = (np.sum(v @ H * v + 2 * g * v) for v in (u, clipped, best))
    assert (np.abs(u) <= limit).all()
    assert least - 1e-6 <= ours < least + 0.1 * (naive - least)


@pytest.mark.parametrize(("coupling", "exact"), [(1.0, True), (0.0, False)])
@pytest.mark.parametrize("uneven", [False, True])
def test_each_value_is_the_rise_in_the_enumerated_saving(coupling, exact, uneven):
    plant, H, G, form, rng = problem((1, 1, 1), coupling)
    x, delivery = rng.normal(size=3), np.array([0.5, 0.9, 0.3, 0.7])
    reach = rng.uniform(0.3, 1, (4, 3)) if uneven else np.ones((4, 3))
    links = (tensor(reach), tensor(np.ones((4, 3)))) if uneven else (None, None)
    network, seen = QNetwork(form, exact, tensor(np.ones(3)), None, *links), []

    def spy(values):
        seen.append(values[0].numpy())
        return greedy(values)

    z = tensor([x])
    schedule = network.choose(Request(z), z, tensor([delivery]), None, spy)[0].tolist()
    made, rates = [], []
    for j, values in zip(np.argsort(-delivery), seen, strict=True):  # the best channel first
        before = enumerated_saving(H, G @ x, plant.owner, chances(made, rates, 3))
        after = [
            enumerated_saving(H, G @ x, plant.owner, chances([*made, i], [*rates, p], 3))
            for i, p in enumerate(delivery[j] * reach[j])
        ]
        common_factor = 1 if exact or uneven else delivery[j]
        assert values * common_factor == pytest.approx(np.array(after) - before, abs=1e-9)
        assert schedule[j] == np.argmax(after)
        made.append(schedule[j])
        rates.append(delivery[j] * reach[j, schedule[j]])


def test_a_limit_cuts_a_stake_to_what_the_clipped_input_saves():
    plant = rigs.plant(np.eye(2), np.eye(2))
    form = Quadratic(tensor(2 * np.eye(2)), tensor(np.eye(2)), Blocks(plant))
    bounds = tensor([-1.0, -9.0]), tensor([1.0, 9.0])
    stake, usable = stakes(form, tensor([[8.0, 6.0]]) @ form.slope, bounds)
    assert stake[0].tolist() == pytest.approx([32, 18])  # g² / H
    assert (stake * usable)[0].tolist() == pytest.approx([14, 18])  # −(Hu² + 2gu) at u = −1
