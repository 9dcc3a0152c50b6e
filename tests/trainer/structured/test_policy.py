"""The whole step: what it infers without ACKs, and that the exported file does the same."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import rigs
from dira_emulator import Simulator
from dira_runtime import Controller
from dira_trainer.export.model import export
from dira_trainer.export.step import Request, StepPolicy, tensor
from dira_trainer.simulation.scoring import compare, score
from dira_trainer.step.policy import Derived
from dira_trainer.structured import StructuredSettings
from dira_trainer.structured.k_infinity import find_prior
from dira_trainer.structured.rollout import Episodes
from dira_trainer.structured.weights import PolicyFamily
from structured_policies import file_of, scrambled, untrained

FADES = [[0.98, 0.02], [0.06, 0.94]]
A = [[1.0, 0.1, 0.0], [0.0, 1.02, 0.05], [0.0, 0.0, 0.9]]
DENSE = [[1.0, 0.8, 0.1], [0.9, 1.0, 0.2], [0.1, 0.3, 1.0]]
FEATURES = {
    "plain": {},
    "trim": {"trim": [1.0, -2.0, 3.0], "operating_point": [5.0, 6.0, 7.0]},
    "limits": {"input_min": [-0.4, -np.inf, -1.0], "input_max": [0.5, np.inf, 1.0]},
    "hold": {"hold_steps": 3},
    "delay": {"delay": 2},
    "grouped": {"inputs_per_actuator": (2, 1)},
    "no noise on a state": {"noise": np.diag([0.1, 0.0, 0.1])},
}
FEATURES["all"] = {k: v for name in ("hold", "delay", "grouped") for k, v in FEATURES[name].items()}
FEATURES["all"] |= FEATURES["trim"] | {"input_min": [0.0, -3.0, 2.0], "input_max": [2.0, 0.0, 4.0]}


def loop(B=DENSE, uneven=False, **changes):
    plant = rigs.plant(A, B, **changes)
    reach = np.linspace(1, 0.5, plant.actuators) if uneven else None
    return rigs.scenario(plant, rigs.channel([0.02, 0.7], FADES, reach), rigs.channel(0.1))


def family(scenario, **settings):
    settings = StructuredSettings(**settings)
    estimator = Derived(scenario.plant, scenario.channels, settings.tracking)
    return PolicyFamily(find_prior(scenario, estimator, settings, (0, 1)), estimator)


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize(("saving", "uneven"), [("exact", True), ("own", False), ("own", True)])
def test_the_file_decides_as_the_trainer_does_under_every_keyword(feature, saving, uneven):
    scenario = loop(DENSE if saving == "exact" else np.eye(3), uneven, **FEATURES[feature])
    policy, plant = scrambled(scenario, saving == "exact"), scenario.plant
    checked = feature == "all"  # by the export itself, which for the others would only repeat this
    data = export(policy, scenario, "structured", {}).data if checked else file_of(policy, scenario)
    controller = Controller(data)
    rng, simulator, memory = np.random.default_rng(0), Simulator(scenario), policy.blank_memory(1)
    simulator.restart(plant.operating_point + 0.3)
    for k in range(60):
        x, setpoint = simulator.state, plant.operating_point + k // 20 * np.eye(3)[0]
        channels, up = rng.random(2) < 0.8, np.arange(plant.actuators) != k % 5
        forced = np.array([plant.actuators - 1, -1]) if k % 5 == 4 else None
        decision = controller.step(
            x[0], setpoint=setpoint, channels=channels, actuators=up, schedule=forced
        )
        override = torch.tensor(np.where(channels, -2 if forced is None else forced, -1))[None]
        request = Request(tensor(x), tensor([setpoint]), override, torch.tensor(up)[None])
        response = policy(replace(request, observed=tensor([[k > 0]])), memory)
        memory = response.memory
        assert decision.schedule.tolist() == response.schedule[0].tolist()
        assert decision.control == pytest.approx(response.control[0].numpy(), abs=1e-7)
        assert (decision.schedule[~channels] == -1).all()
        assert k % 5 not in decision.schedule
        assert (plant.input_min <= decision.control).all()
        assert (decision.control <= plant.input_max).all()
        simulator.step(decision.schedule[None], decision.control[None])


@pytest.mark.parametrize("feature", FEATURES)
def test_trainings_episodes_follow_the_simulator(feature):
    scenario, seed = loop(uneven=True, **FEATURES[feature]), (3, 1)
    policy, simulator = scrambled(scenario, exact=True), Simulator(scenario, 4, seed)
    episodes, twin = Episodes(scenario, policy.blank_memory(4), seed), StepPolicy(policy)
    twin.reset(4)
    for regret in torch.cat([episodes.run(policy, 20).regret for _ in range(2)]):
        assert regret.numpy() == pytest.approx(simulator.step(*twin.step(simulator.state)).regret)


@pytest.mark.parametrize("delay", [0, 2])
def test_held_inputs_are_recovered_from_the_state(delay):
    scenario = loop(hold_steps=3, delay=delay, noise=1e-6 * np.eye(3))
    policy, simulator = scrambled(scenario, exact=True), Simulator(scenario, 16)
    rng, memory, applied, errors = np.random.default_rng(0), policy.blank_memory(16), [], []
    for k in range(50):
        request = Request(tensor(simulator.state))
        now = policy.observe(request, memory)
        if k > delay:  # the oldest packet has now been seen to act, or not
            believed = now.estimate.memory.arrivals.holds.believed
            held = (believed.packets * believed.holding).sum(1).numpy()
            still_held = believed.holding.sum(1).numpy() > 0.5
            errors.append((held - applied[k - 1 - delay])[still_held])
        # A kick from outside the policy's own wishes makes each packet easy to tell from the last.
        z = tensor(rng.normal(0, 0.05, now.information.z.shape))
        kicked = replace(now, aim=replace(now.aim, z=z))
        response = policy.plan(request, memory, kicked, torch.tensor(rng.integers(3, size=(16, 2))))
        memory = response.memory
        applied.append(simulator.step(response.schedule.numpy(), response.control.numpy()).applied)
    assert np.abs(np.concatenate(errors)).mean() < 0.02 * np.abs(applied).mean()


def independent(*channels, B=1.0):
    return rigs.scenario(rigs.plant(np.diag([1.2, 1.1, 0.9, 1.15]), B * np.eye(4)), *channels)


def test_a_dead_channel_is_dropped_and_taken_back():
    healthy = independent(rigs.channel(0.01), rigs.channel(0.1), rigs.channel(0.1))
    dead = independent(rigs.channel(1.0), *healthy.channels[1:])
    controller = Controller(file_of(family(healthy).policy({}), healthy))
    quality = []
    for scenario in (healthy, dead, healthy):
        simulator, seen = Simulator(scenario), []
        for _ in range(200):
            decision = controller.step(simulator.state[0], skipped=not seen)
            simulator.step(decision.schedule[None], decision.control[None])
            seen.append(controller.quality[0])
        quality.append(np.median(seen[100:]))
    assert quality[0] > 0.95
    assert quality[1] < 0.2
    assert quality[2] > 0.95


@pytest.mark.parametrize("error", [0.0, 0.05])
def test_tracking_pays_under_fades_even_with_B_off(error):
    channels = [rigs.channel([0.01, 0.8], FADES)] * 3
    nominal = independent(*channels)
    true = independent(*channels, B=1 + error * np.array([1, -1, 1, -1]))
    on, off = (
        score(true, StepPolicy(family(nominal, tracking=flag).policy({})), episodes=128, steps=300)
        for flag in (True, False)
    )
    assert compare(on, off).interval[1] < 0


def test_after_a_skipped_state_the_filter_only_predicts():
    scenario = independent(rigs.channel([0.01, 0.8], FADES), rigs.channel(0.1))
    controller = Controller(file_of(family(scenario).policy({}), scenario))
    x, seen = np.array([5.0, 0, 0, 0]), {}
    for skipped, factor in [(0, 1.2), (0, 0.1), (1, 1.2), (1, 0.1)]:  # as if lost, or delivered
        controller.reset()
        controller.step(x, schedule=[0, 1])
        controller.step(factor * x, skipped=skipped)
        seen[skipped, factor] = controller.quality[0]
    assert seen[0, 1.2] < 0.4 < 0.8 < seen[0, 0.1]
    assert seen[1, 1.2] == seen[1, 0.1] == pytest.approx(scenario.channels[0].delivery, abs=0.01)


def test_stake_weighted_rates_exceed_the_share_of_packets():
    scenario = independent(rigs.channel(0.0))
    weighted, plain = (family(scenario, stake_weighting=flag).prior for flag in (True, False))
    assert weighted.rates.sum() > 1.5  # though one channel delivers only one packet a step
    assert weighted.rates.sum() > plain.rates.sum()


@pytest.mark.parametrize("hold_steps", [0, 10])
@pytest.mark.parametrize("gain", [0.95, 0.8, 1.2])
def test_a_load_and_a_wrong_gain_do_not_look_like_loss(hold_steps, gain):
    plant = rigs.plant(
        np.diag([0.98, 0.99]), 0.08 * np.eye(2), noise=1e-4 * np.eye(2), hold_steps=hold_steps
    )
    scenario = rigs.scenario(plant, rigs.channel(0.02), rigs.channel(0.4))
    controller = Controller(file_of(untrained(scenario), scenario))
    # The gain acts on the trim too, here of 3, and that is a load.
    true = replace(plant, B=gain * plant.B, loads=3 * (gain - 1) * plant.B)
    simulator, quality = Simulator(replace(scenario, plant=true)), []
    simulator.disturb(loads=1)
    for _ in range(1500):
        decision = controller.step(simulator.state[0])
        simulator.step(decision.schedule[None], decision.control[None])
        quality.append(controller.quality)
    assert np.mean(quality, axis=0) == pytest.approx([0.98, 0.6], abs=0.07)
