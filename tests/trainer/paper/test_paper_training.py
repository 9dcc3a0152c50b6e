import re
import subprocess
import sys
import time
from dataclasses import fields, replace

import numpy as np
import pytest

import rigs
from dira_emulator import load_scenario, make_scenario
from dira_protocol import InputError, RunError
from dira_runtime import Controller
from dira_trainer.control.riccati import solve_lossy_riccati
from dira_trainer.export.model import export
from dira_trainer.paper import PaperSettings, train_paper
from dira_trainer.paper.agent import AgentStep
from dira_trainer.paper.algorithm1 import Algorithm1
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.random_agent import random_agent_weights
from dira_trainer.simulation.scoring import score

TINY = PaperSettings(epochs=2, steps=20, hidden=8, batch=4, epsilon_decay=0.97, window=1)
CHANNELS = rigs.channel(0.05), rigs.channel([0.0, 0.6], [[0.9, 0.1], [0.1, 0.9]])


def stable(**changes):
    plant = rigs.plant(np.diag([0.9, 0.8, 1.0]), np.eye(3) + 0.3, **changes)
    return rigs.scenario(plant, *CHANNELS)


def after_epochs(scenario, settings, seed=0):
    algorithm = Algorithm1(scenario, seed, settings.sized(scenario.plant.actuators))
    for epoch in range(settings.epochs):
        algorithm.run_epoch(epoch)
    return algorithm


def test_it_learns_to_serve_whoever_needs_it():
    scenario = rigs.scenario(rigs.plant(np.diag([1.2, -1.1, 0.9]), np.eye(3)), *CHANNELS)
    settings = PaperSettings(
        epochs=6, steps=300, hidden=96, learning_rate=3e-3, epsilon_decay=0.999
    )
    model = train_paper(scenario, 0, settings)
    learned, turns = (
        score(scenario, policy, episodes=8, steps=300, warm_up=20).ratio
        for policy in (ModelPolicy(model.data), baselines.round_robin(scenario))
    )
    assert learned - 1 < 0.6 * (turns - 1)
    training = model.info.training
    assert [point["step"] for point in training["curve"]] == list(range(300, 1801, 300))
    assert [c["loss"][0] for c in training["channels"]] == pytest.approx([0.05, 0.3], abs=0.06)


def test_the_model_keeps_operating_point_trim_limits_and_overrides():
    limits = {"input_min": [4.8, -1.2, -9.0], "input_max": [5.1, -0.5, 9.0]}
    scenario = stable(
        operating_point=[3.0, -2.0, 7.0],
        trim=[5.0, -1.0, 0.0],
        inputs_per_actuator=(2, 1),
        **limits,
    )
    settings = replace(TINY, code="one-hot", epsilon_floor=1.0)
    agent = after_epochs(scenario, settings).agent()
    controller, rest = Controller(export_of(agent, scenario).data), scenario.plant.operating_point
    assert controller.step(rest).control.tolist() == [5.0, -1.0, 0.0]
    assert controller.step(rest + 50, schedule=[0, 1]).control.tolist() == [4.8, -1.2, -9.0]
    moved = rest + np.array([0, 0, 4])
    assert controller.step(moved, setpoint=moved).control.tolist() == [5.0, -1.0, 0.0]
    for up in (0, 1):
        decision = controller.step(rest + 1, actuators=[up == 0, up == 1], channels=[False, True])
        assert decision.schedule.tolist() == [-1, up]


def export_of(agent, scenario):
    return export(AgentStep(agent), scenario, "paper", {}, reference=agent)


def test_units_change_nothing():
    plain, x = stable(), np.array([2.0**10, 1, 2.0**-7])
    p = plain.plant
    scaled = rigs.plant(p.A, x[:, None] * p.B, W=p.W / x**2, noise=p.noise * x**2)
    first, second = (after_epochs(s, TINY) for s in (plain, rigs.scenario(scaled, *CHANNELS)))
    np.testing.assert_allclose(first.network.theta, second.network.theta, atol=1e-5)


def test_fixed_k_stays_at_the_random_agents_rates():
    scenario, p = stable(), stable().plant
    start = Algorithm1(scenario, 0, TINY.sized(3))
    missed = (1 - np.outer(start.acks.delivery, random_agent_weights(p))).prod(axis=0)
    K = solve_lossy_riccati(p.A, p.B, p.W, p.R, p.owner, 1 - missed).K
    fixed = after_epochs(scenario, replace(TINY, adaptive_k=False))
    np.testing.assert_allclose(fixed.k_infinity.K, K, rtol=1e-8)
    assert not np.allclose(after_epochs(scenario, TINY).k_infinity.K, K, rtol=1e-3)


def test_the_floor_keeps_k_from_growing_past_the_random_agents():
    def k(**changes):
        settings = replace(TINY, epsilon_decay=1e-9, **changes)
        return np.trace(after_epochs(stable(), settings).k_infinity.K)

    assert k(floor_rates=True) < min(k(), 1.01 * k(adaptive_k=False))


SWITCHES = [f.name for f in fields(PaperSettings) if f.default is True]
SWITCHES = [s for s in SWITCHES if s not in ("restart_runaways", "keep_last_k", "keep_best")]


@pytest.mark.parametrize("change", [{s: False} for s in SWITCHES] + [{"rate_decay_epochs": 1}])
def test_each_switch_changes_what_is_learned(change):
    on, off = (after_epochs(stable(), s).network.theta for s in (TINY, replace(TINY, **change)))
    assert not on.equal(off)


def test_keep_best_exports_the_best_candidate_and_otherwise_the_last(monkeypatch):
    run_epoch = Algorithm1.run_epoch

    def spoil_the_last(self, epoch):
        cost = run_epoch(self, epoch)
        self.network.c[:] = 0
        self.network.c[1 if epoch == 5 else 0] = 1e3
        return cost

    monkeypatch.setattr(Algorithm1, "run_epoch", spoil_the_last)
    scenario = rigs.scenario(rigs.plant(np.diag([0.9, 0.1]), np.eye(2)), CHANNELS[0])
    for keep_best, epoch, actuator in [(True, 5, 0), (False, 6, 1)]:
        model = train_paper(scenario, 0, replace(TINY, epochs=6, keep_best=keep_best))
        assert model.info.training["chosen"] == f"epoch {epoch}"
        assert Controller(model.data).step([1, 1]).schedule.tolist() == [actuator]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, "test episodes diverged"),
        ({"keep_last_k": False}, "admit no K∞"),
        ({"restart_runaways": False, "steps": 300}, "overflowed"),
    ],
)
def test_a_run_that_does_not_stabilise_says_so(change, cause):
    hopeless = rigs.scenario(rigs.plant(5, 1), rigs.channel(1.0))
    with pytest.raises(RunError, match=f"no stabilising policy was learned: .*{cause}"):
        train_paper(hopeless, 0, replace(TINY, **change))


@pytest.mark.parametrize("feature", [{"delay": 1}, {"hold_steps": 3}])
def test_hold_and_delay_are_sent_to_the_default_method(feature):
    with pytest.raises(InputError, match="use the default method"):
        train_paper(stable(**feature))


SCENARIO = """
[cost]
W = 1.0
R = 0.1

[[channel]]
count = 2
transition = [[0.9, 0.1], [0.1, 0.9]]
loss = [0.0, 0.6]

[plant]
dt = 0.01
noise = 0.1
A = [[0.9, 0.0], [0.1, 0.7]]
B = [[1.0, 0.0], [0.0, 1.0]]
"""


def test_a_killed_run_resumes_to_the_model_of_an_unbroken_one(tmp_path):
    path, checkpoint = tmp_path / "plant.toml", tmp_path / "model.onnx.checkpoint"
    path.write_text(SCENARIO)
    changes = {"epochs": 12, "steps": 50, "hidden": 8, "replay": 150, "epsilon_decay": 0.99}
    words = ["train", path, "-o", tmp_path / "model.onnx", "--method", "paper"]
    words += [f"--set={key}={value}" for key, value in changes.items()]
    with subprocess.Popen([sys.executable, "-m", "dira_cli", *words]) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert checkpoint.exists()

    scenario, settings = load_scenario(path), PaperSettings(**changes)
    unbroken = train_paper(scenario, 0, settings)
    assert train_paper(scenario, 0, settings, checkpoint).data == unbroken.data
    # The checkpoint is now that of the last epoch, with the best policy so far in it.
    assert train_paper(scenario, 0, settings, checkpoint).data == unbroken.data
    with pytest.raises(InputError, match="its seed is 0, not 1"):
        train_paper(scenario, 1, settings, checkpoint)


def test_seeds_differ_and_progress_shows_the_time_left(capsys):
    scenario = rigs.scenario(rigs.plant(0.5, 1), CHANNELS[0])
    curves = [train_paper(scenario, s, TINY, progress=s > 0).info.training["curve"] for s in (0, 1)]
    assert curves[0] != curves[1]
    assert re.search(r"2/2 \[\d\d:\d\d<00:00", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("keys", "feature"),
    [
        ({"channels": [{"loss": 0.1, "carries": "both"}]}, "wireless sensors"),
        ({"keep_max": 9}, "keep_min or keep_max"),
        ({"input_rate": 9}, "input_rate"),
        ({"packet": 1}, "a cost for each packet"),
    ],
)
def test_what_the_paper_lacks_is_refused_by_name(keys, feature):
    scenario = make_scenario(0.5, 1, noise=1, W=1, R=1, **{"channels": [0.1]} | keys)
    with pytest.raises(ValueError, match=f"no design for {feature};"):
        train_paper(scenario, 0, PaperSettings())
