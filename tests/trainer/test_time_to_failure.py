"""The mean time to failure against exact answers and plain counts, and how it is reported."""

import functools
import html
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import LocalCluster
from scipy.stats import poisson

import compiled
import guarded
from dira_cli.main import main
from dira_emulator import load_scenario
from dira_trainer import evaluate
from dira_trainer.evidence import evaluation
from dira_trainer.evidence.failure import counting
from dira_trainer.evidence.failure.study import times_to_failure
from dira_trainer.evidence.report.answers import duration
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import quickest
from exact_failures import LOOPS, counted, limited, run_time

pytestmark = compiled.needs_compiler

STEPS = 150_000
TANK = """
[plant]
dt = 2
A = [[0.9]]
B = [[0.1]]
C = [[1]]
noise = 1e-4
measurement_noise = 1e-4
output_names = ["<b>level"]
track = ["<b>level"]
output_max = 0.5
settle = 40
on_loss = "hold"
[cost]
outputs = 1
R = 0.01
[[channel]]
loss = 0.1
[[variant]]
name = "weak"
B = [[0.07]]
"""


@functools.cache
def loop(name):
    data = compiled.model_bytes(LOOPS[name][0])
    return data, quickest(data, STEPS)


def case_of(name, wanted):
    scenario, exact = LOOPS[name]
    return exact(scenario, loop(name)[0], wanted)


def estimate(case, policy, steps=STEPS):
    return times_to_failure(case, lambda: policy, steps, seed=0)[0]


@pytest.fixture
def quick_baselines(monkeypatch):
    monkeypatch.setattr(evaluation, "_untrained", baselines.random_agent)


@pytest.mark.parametrize("name", LOOPS)
def test_a_mean_of_a_hundred_million_steps_is_found_in_a_five_hundredth_of_them(name):
    case, truth = case_of(name, 1e8)
    found = estimate(case, loop(name)[1])
    assert truth / 3 < found.low < truth < found.high < 3 * truth
    assert found.steps < truth / 500
    if name == "bursts":
        (losses,) = found.pattern.losses
        assert run_time(case.channels[0], losses.in_a_row) == truth
    else:
        assert bool(found.pattern.losses) == (name == "both")


def test_frequent_failures_are_counted():
    case, truth = case_of("both", 300)
    found = estimate(case, loop("both")[1])
    assert found.method == "count"
    assert truth / 2 < found.low < truth < found.high < 2 * truth


def test_past_its_reach_there_is_only_a_lower_bound():
    case, truth = case_of("bursts", 1e13)
    found = estimate(case, loop("bursts")[1])
    assert (found.estimate, found.high, found.pattern) == (None, None, None)
    assert 1000 * found.steps < found.low < truth


@pytest.mark.parametrize("failures", [1, 7, 200])
def test_a_count_has_the_poisson_interval(failures):
    count = SimpleNamespace(failures=failures, exposure=1000)
    low, _, high = counting.mean_time([count], 0.05)
    assert poisson.cdf(failures, 1000 / low) == pytest.approx(0.025)
    assert poisson.sf(failures - 1, 1000 / high) == pytest.approx(0.025)


def test_splitting_agrees_with_plain_runs_of_pendulums_with_plans_and_weak_motors():
    case = limited(guarded.pendulums(variants=None, input_min=-1, input_max=1), 0.028)
    policy = quickest(compiled.model_bytes(case), STEPS)
    truth = counted(case, policy, failures=60, runs=256) * case.plant.dt
    found = estimate(case, policy)
    assert found.method == "splitting"
    assert truth / 2 < found.estimate < 2 * truth


def test_a_cluster_gives_what_one_process_does(quick_baselines):
    case, model = case_of("both", 1e6)[0], SimpleNamespace(data=loop("both")[0])
    sizes = {"episodes": 2, "steps": 10, "margins": False, "failure_steps": STEPS}
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **options) as cluster:
        remote = evaluate(case, model, **sizes, cluster=cluster.scheduler_address).time_to_failure
        assert cluster.workers[0].state.executed_count == 2  # the count and the splitting
    local = estimate(case, loop("both")[1])
    assert (remote.low, remote.estimate, remote.high) == (local.low, local.estimate, local.high)


def test_the_report_opens_with_both_answers(tmp_path, capsys, quick_baselines):
    scenario, model, report = (tmp_path / name for name in ("tank.toml", "tank.onnx", "tank.html"))
    scenario.write_text(TANK)
    model.write_bytes(compiled.model_bytes(load_scenario(scenario)))
    words = ["evaluate", str(scenario), str(model), "--episodes=2", "--steps=10", "--no-margins"]
    near = "--failure-steps=2e4", "--reference=<b>level=0.46"
    assert main([*words, *near, "--json", f"--report={report}"]) == 0
    figures = json.loads(capsys.readouterr().out)
    worst = figures["time_to_failure"]
    assert [each["variant"] for each in worst["plants"]] == [None, "weak"]
    assert worst["estimate"] == min(each["estimate"] for each in worst["plants"])
    assert worst["low"] < worst["estimate"] < worst["high"]
    assert worst["reference"] == {"<b>level": pytest.approx(0.46)}
    assert figures["certificate"]["verdict"] == "unknown"
    page = report.read_text(encoding="utf-8")
    opening = html.unescape(page[: page.index("<table")])
    assert "No proof was found" in opening
    assert f"About once in {duration(worst['estimate'])}" in opening
    assert "<b>level" not in page

    assert main([*words, "--reference=depth=1"]) == 2
    assert "'depth'" in capsys.readouterr().err


def test_without_alarm_limits_there_is_no_time(quick_baselines):
    case, model = LOOPS["noise"][0], SimpleNamespace(data=loop("noise")[0])
    result = evaluate(case, model, episodes=2, steps=10, margins=False)
    assert result.to_dict()["time_to_failure"] is None


def test_a_loop_that_runs_away_fails_within_its_settling():
    case, _ = case_of("both", 1e8)
    reversed_input = replace(case, plant=replace(case.plant, B=-np.ones((1, 1))))
    assert estimate(reversed_input, loop("both")[1]).high < case.plant.settle_steps


@pytest.mark.parametrize(
    ("seconds", "down", "text"),
    [
        (0.0123, False, "12 ms"),
        (119, True, "110 s"),
        (7_300, False, "2 h"),
        (4e9, True, "120 years"),
    ],
)
def test_durations_have_two_digits(seconds, down, text):
    assert duration(seconds, down) == text
