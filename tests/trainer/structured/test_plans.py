"""Plans: what they hold, what the controller believes of them, and what they are worth."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.linalg
import torch

import brief
import rigs
from dira_emulator import Simulator, load_scenario
from dira_emulator.examples import example_path
from dira_plant.actuators import Actuators
from dira_runtime import Controller
from dira_trainer import check, train
from dira_trainer.export.model import export
from dira_trainer.export.step import StepPolicy, tensor
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.scoring import score
from dira_trainer.step.estimate.queues import PlannedInputs, empty_queues
from dira_trainer.step.inputs import Blocks
from dira_trainer.step.sent import Sent
from structured_policies import untrained

A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])
UNTRAINED = {"steps": 0, "packets": 4000}


def controller(scenario):
    return Controller(export(untrained(scenario), scenario, "structured", {}).data)


@pytest.mark.parametrize("limit", [np.inf, 2.0])
def test_a_plan_is_what_the_lqr_loop_would_do_within_its_limits(limit):
    limits = {"trim": [5], "input_min": [5 - limit], "input_max": [5 + limit]}
    plant = rigs.plant(A, B, plan_steps=12, **limits)
    P = scipy.linalg.solve_discrete_are(A, B, plant.W, plant.R)
    gain, x = np.linalg.solve(plant.R + B.T @ P @ B, B.T @ P @ A), np.array([2.0, 0.0])
    decision = controller(rigs.scenario(plant, rigs.channel(0.1))).step(x)
    assert decision.plan.shape == (12, 1)
    assert decision.plan[0] == decision.control
    for planned in decision.plan:
        u = (-gain @ x).clip(-limit, limit)
        assert planned == pytest.approx(5 + u, rel=1e-6)
        x = A @ x + B @ u


def test_the_belief_in_a_plan_has_the_moments_of_every_way_that_packets_can_arrive():
    plant, rng = rigs.plant(A, B, plan_steps=3), np.random.default_rng(0)
    plans, chances = rng.normal(size=(4, 3)), rng.random(4)
    belief, blocks = PlannedInputs(*torch.zeros(3, 1, 3, 1, dtype=torch.float64)), Blocks(plant)
    for plan, q in zip(plans, chances, strict=True):
        belief = belief.after(
            blocks, Sent(tensor([plan[:1]]), tensor([[q]]), tensor(plan[None, :, None]))
        )
    queues, weights = [], []
    for arrivals in product([False, True], repeat=4):
        queue = np.zeros(3)
        for plan, arrived in zip(plans, arrivals, strict=True):
            queue = plan if arrived else np.append(queue[1:], 0)
        queues.append(queue)
        weights.append(np.where(arrivals, chances, 1 - chances).prod())
    covariance = np.cov(np.transpose(queues), aweights=weights, bias=True)
    assert belief.queue_mean.ravel() == pytest.approx(np.average(queues, 0, weights))
    assert belief.queue_variance.ravel() == pytest.approx(covariance.diagonal())
    assert belief.queue_covariance.ravel()[:2] == pytest.approx(covariance.diagonal(1))


@pytest.mark.parametrize("hold_steps", [1, 3])
def test_the_belief_in_a_hold_runs_out_when_the_hold_does(hold_steps):
    plant = rigs.plant(A, B, hold_steps=hold_steps)
    belief, blocks = empty_queues(plant, 1), Blocks(plant)
    actuators, one = Actuators.at_rest(plant, 1), np.ones((1, 1))
    for arrived in [one, *[0 * one] * hold_steps]:
        actuators = actuators.step(one, arrived)
        belief = belief.after(blocks, Sent(tensor(one), tensor(arrived), None))
        assert (
            belief.unserved(blocks, tensor(actuators.applied)).mean.item() == actuators.held.item()
        )


@pytest.mark.parametrize("queue", [{"plan_steps": 8}, {"hold_steps": 7}])
def test_a_queue_that_is_about_to_run_out_is_served_first(queue):
    keys = {"C": np.eye(2), "measurement_noise": 1e-4 * np.eye(2), "noise": 1e-4 * np.eye(2)}
    plant = rigs.plant(0.9 * np.eye(2), np.eye(2), track=(0, 1), **queue, **keys)
    # The first loop has nothing to answer, and only its reference to keep.
    scenario = rigs.scenario(replace(plant, noise=np.diag([1e-8, 1e-2])), rigs.channel(0.15))
    model, simulator, applied = controller(scenario), Simulator(scenario), []
    for _ in range(300):
        decision = model.step(simulator.outputs[0], reference=[30, 0])
        applied.append(simulator.step(decision.schedule[None], decision.plan[None]).applied[0, 0])
    assert min(applied[100:]) > 2  # it rests at 3, and the trim is 0


@pytest.mark.parametrize("changes", [{}, {"delay": 2}])
def test_a_plan_beats_a_hold_of_the_same_length(changes):
    drone = load_scenario(example_path("crazyflie"))
    plan, hold = (
        replace(drone, plant=replace(drone.plant, **changes, **kind))
        for kind in ({"plan_steps": 10}, {"hold_steps": 9})
    )
    run = {"episodes": 8, "steps": 200, "warm_up": 50}
    planned, held = (score(s, StepPolicy(untrained(s)), **run).ratio - 1 for s in (plan, hold))
    assert planned < 0.7 * held
    assert planned < score(plan, baselines.round_robin(plan), **run).ratio - 1 < 1


@brief.training()
def test_a_trained_model_holds_a_plant_that_differs_from_its_own():
    plant = rigs.plant(scipy.linalg.block_diag(A, A), scipy.linalg.block_diag(B, B), plan_steps=5)
    scenario = rigs.scenario(plant, rigs.channel([0, 0.9], [[0.95, 0.05], [0.3, 0.7]]))
    model = train(scenario, settings=UNTRAINED | {"steps": 64})
    assert (model.info.requires, model.info.training["plans"]) == (["plan"], "forecast")
    weak = replace(scenario, plant=replace(plant, B=0.8 * plant.B))
    assert score(weak, ModelPolicy(model.data), episodes=4, steps=300).ratio < 1.3


def test_check_does_not_hold_against_a_plan_what_is_true_of_the_trim_alone():
    plant = rigs.plant(np.diag([1.5, -1.5]), [[1], [1]])
    plain, planned = (
        check(rigs.scenario(replace(plant, plan_steps=steps), rigs.channel(0.25))).verdict
        for steps in (1, 4)
    )
    assert (plain, planned) == ("unstabilisable", "stabilisable")
