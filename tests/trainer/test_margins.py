"""Margins against closed forms and against long runs, and the compiled step that they run on."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

import rigs
import toy_model
from dira_plant.dynamics import LinearDynamics
from dira_trainer import evaluate
from dira_trainer.evidence import evaluation
from dira_trainer.evidence.margins import GOAL, Effort, margins
from dira_trainer.evidence.report import wording
from dira_trainer.evidence.stress import StressTest
from dira_trainer.simulation import model_policy
from dira_trainer.simulation.scoring import score


def proportional(gain, bias=0.0):
    return SimpleNamespace(
        reset=lambda episodes: None, step=lambda y: (np.zeros((len(y), 1), int), bias - gain * y)
    )


def margins_of(plant, policy, loss=0.0, episodes=32, steps=1000):
    case = rigs.scenario(plant, rigs.channel(loss))
    usual = score(case, policy, steps=100, warm_up=20, signals=True).signals.outputs.rms
    effort = Effort.of(plant, episodes, steps, own_plant=False)
    return margins(StressTest(case, policy, usual, LinearDynamics), effort, seed=0)


def test_margins_bracket_those_of_a_scalar_loop():
    a, k = 1.2, 0.58
    found = margins_of(rigs.plant(a, 1, dt=1), proportional(k)).found
    assert found["more_gain"].survived < (a + 1) / k < found["more_gain"].failed
    assert (a - 1) / k < found["less_gain"].survived <= 0.5  # nearer, the noise grows too much
    # With a delay of d steps, the poles are the roots of z^(d + 1) − a z^d + k.
    stable = [np.abs(np.roots([1, -a, *[0] * (d - 1), k])).max() < 1 for d in range(1, 5)]
    assert (found["delay"].survived, found["delay"].failed) == (sum(stable), sum(stable) + 1)
    critical = (1 - (a - k) ** 2) / (a**2 - (a - k) ** 2)
    assert 0.3 < found["loss"].survived < critical
    assert 1 < a ** found["outage"].survived < 50
    assert found["outage"].failure_chance <= 0.05


def test_a_margin_holds_for_as_long_as_it_says_and_says_less_from_fewer_runs():
    # The output is the gain plus noise of deviation 1, so each step fails with a known chance.
    plant = rigs.plant(0, 1, noise=[[1]], dt=0.1, output_max=[6.5])
    ample, few = (margins_of(plant, proportional(0, 1), episodes=2, steps=n) for n in (10**5, 1))

    def time_to_failure(gain):
        return plant.dt / norm.sf(6.5 - gain)

    for result in (ample, few):
        margin = result.found["more_gain"]
        assert time_to_failure(margin.survived) > margin.holds_for > 0
        assert time_to_failure(margin.failed) < 200 * margin.holds_for
        assert result.found["less_gain"].failed is None
    assert ample.found["more_gain"].holds_for >= GOAL > 100 * few.found["more_gain"].holds_for
    assert ["too few" in wording.margin_method(m, plant.dt) for m in (ample, few)] == [False, True]


def test_the_loss_margin_of_a_weak_motor_is_borne_out_by_ten_minute_runs():
    a, k, lost, limit = 1.3, 0.9, 0.05, 1.5
    plant = rigs.plant(
        a, 1, noise=[[0.01]], dt=0.1, input_min=[-0.6], input_max=[0.6], output_max=[limit]
    )
    margin = margins_of(plant, proportional(k), lost).found["loss"]

    def share_that_fails(more):
        rng, x, highest = np.random.default_rng(0), np.zeros(200), np.zeros(200)
        for _ in range(6000):
            came = rng.random(200) < (1 - lost) * (1 - more)
            x = (a * x - came * (k * x).clip(-0.6, 0.6) + rng.normal(0, 0.1, 200)).clip(-9, 9)
            highest = np.maximum(highest, x)
        return (highest > limit).mean()

    assert margin.survived > 0
    assert share_that_fails(margin.survived) <= 0.1 < share_that_fails(margin.failed + 0.1)


def test_a_loop_that_passes_an_alarm_limit_as_it_is_has_no_margin():
    plant = rigs.plant(0, 1, noise=[[1]], dt=1, output_min=[-3.5])  # once in 4,300 steps
    result = margins_of(plant, proportional(0))
    assert result.fails_unchanged
    assert result.found["loss"].holds_for == 0
    assert {row[1] for row in wording.margin_rows(result, plant.dt)} == {"none"}


def test_results_do_not_depend_on_a_c_compiler(monkeypatch, caplog):
    plant = rigs.plant(np.diag([1.2, 0.8]), np.eye(2))
    case = rigs.scenario(plant, rigs.channel(0.1))
    model = SimpleNamespace(data=toy_model.build(case))
    monkeypatch.setattr(model_policy, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(evaluation, "_compare", only_the_model)
    monkeypatch.setattr(Effort, "of", lambda *_, **__: Effort(steps=500, runs=1))
    ours = evaluate(case, model, episodes=3, steps=100, warm_up=0)
    assert "uncompiled" not in caplog.text
    monkeypatch.setenv("CC", "no-such-compiler")
    theirs = evaluate(case, model, episodes=3, steps=100, warm_up=0)
    assert "uncompiled" in caplog.text
    assert ours.ratio == pytest.approx(theirs.ratio, rel=1e-9)
    assert ours.margins == theirs.margins


def only_the_model(case, policy, trial, _):
    return {"model": trial.run("model", case, policy)}, []
