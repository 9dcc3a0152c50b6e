import json
import math
import socket
from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster
from matplotlib.image import imread

import rigs
from dira_cli.main import main
from dira_emulator import make_scenario
from dira_protocol import InputError
from dira_runtime import Controller
from dira_trainer import workers
from dira_trainer.benchmark import figures, jobs, runner
from dira_trainer.benchmark.folder import Folder
from dira_trainer.benchmark.jobs import Result
from dira_trainer.benchmark.summary import summarise

SCENARIO = """
name = "{name}"

[cost]
W = 1.0
R = 0.1

[[channel]]
transition = [[1.0]]
loss = [{loss}]

[plant]
dt = 0.01
noise = 0.1
A = [[{pole}]]
B = [[1.0]]
{more}
"""
TINY = ["--set=epochs=2", "--set=steps=10", "--set=hidden=4"]
PAPER = ["--method", "paper", *TINY]


@pytest.fixture
def write(tmp_path):
    def write(name, pole=0.9, loss=0.2, more=""):
        path = tmp_path / f"{len(list(tmp_path.glob('*.toml')))}.toml"
        path.write_text(SCENARIO.format(name=name, pole=pole, loss=loss, more=more))
        return path

    return write


@pytest.fixture
def benchmark(tmp_path, capsys):
    def benchmark(*words, status=0):
        assert main(["benchmark", "-o", f"{tmp_path}/out", "--json", *map(str, words)]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return benchmark


def test_failures_are_results_and_no_run_is_done_twice(write, benchmark, tmp_path):
    scenarios = write("../$easy^$"), write("hopeless", 3, 0.9), write("late", more="delay = 1")
    report = benchmark(*scenarios, *PAPER, "--jobs", 1, "--figures")
    runs = {run["scenario"]: run for run in report["runs"] if run["method"] == "paper"}
    assert report["performed"] == 9
    assert "no stabilising policy" in runs["hopeless"]["failure"]
    assert len(runs["hopeless"]["curve"]) == 2
    assert "use the default method" in runs["late"]["failure"]

    # With one actuator the schedule is forced, so the cost is the lossy Riccati equation's.
    K, P = (np.roots([0.19 + 0.81 * q, 0.019 - 1, -0.1]).max() for q in (0.8, 1))
    easy = runs["../$easy^$"]
    assert easy["ratio"] == pytest.approx(K / P, abs=4 * easy["standard_error"])
    assert Controller.load(tmp_path / "out/_easy_/paper-0.onnx").info.method == "paper"
    assert [imread(path).ndim for path in report["figures"]] == [3, 3]
    assert not list(tmp_path.glob("out/*/*.checkpoint"))

    again = benchmark(scenarios[1], *PAPER, "--jobs", 1, "--seeds", 2)
    assert (again["performed"], len(again["runs"])) == (1, 10)
    row = {"scenario": "hopeless", "method": "paper", "seeds": 2, "median": None, "failed": 2}
    assert row in again["summary"]
    assert "choose a new folder" in benchmark(scenarios[1], "--method", "paper", status=2)
    assert "another version" in benchmark(write("hopeless", 4), *PAPER, status=2)


def test_local_processes_and_a_cluster_agree(write, benchmark, tmp_path):
    words = write("easy"), "--method", "paper-fixed-k", *TINY
    local = benchmark(*words, "--jobs", 2)
    (tmp_path / "out").rename(tmp_path / "local")
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **options) as cluster:
        remote = benchmark(*words, "--cluster", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count == 3
    assert remote["summary"] == local["summary"]
    here, there = (tmp_path / k / "easy/paper-fixed-k-0.onnx" for k in ("local", "out"))
    assert here.read_bytes() == there.read_bytes()
    assert Controller.load(here).info.training["settings"]["adaptive_k"] is False


def test_a_cluster_that_is_not_there_is_named(write, benchmark, monkeypatch):
    monkeypatch.setattr(workers, "CLUSTER_TIMEOUT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        message = benchmark(write("easy"), "--cluster", address, status=1)
    assert f"no Dask scheduler answered at {address}" in message


def test_a_setting_goes_to_the_methods_that_have_it():
    scenario = rigs.scenario(rigs.plant(0.5, 1), rigs.channel(0.1))
    planned = runner.plan([scenario], ["structured", "paper"], 1, {"code": "one-hot"})
    assert [job.settings for job in planned[2:]] == [{}, {"code": "one-hot"}]
    with pytest.raises(InputError, match="did you mean epochs"):
        runner.plan([scenario], ["paper"], 1, {"epoch": 3})


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"format": 2}', "too new"), ("[", "delete it"), ('{"format": 1}', "delete")],
)
def test_an_unreadable_result_is_refused(tmp_path, text, cause):
    (tmp_path / "easy").mkdir()
    (tmp_path / "easy/paper-0.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        Folder(tmp_path).results()


def test_a_failed_seed_is_never_averaged_away():
    curve = [{"step": 1, "ratio": 2.0}, {"step": 2, "ratio": 1.5}]
    good = Result("s", "", "paper", 0, {}, ratio=1.1, curve=curve)
    runs = [good, replace(good, seed=1, ratio=1.3), replace(good, seed=2, unrecovered=1, curve=[])]
    (row,) = summarise(runs)
    assert (row.ratios, row.median, row.failed) == ([1.1, 1.3, math.inf], 1.3, 1)
    assert np.isnan(figures.curves(row)[1].mean(axis=0)).all()


def test_wireless_sensors_get_the_superframe_and_packets_their_price(monkeypatch):
    monkeypatch.setattr(jobs, "_STEPS", 50)
    channels = [{"loss": 0.1, "carries": "both"}]
    ratios = []
    for packet in (0, 0.5):
        scenario = make_scenario(0.9, 1, noise=1, W=1, R=1, channels=channels, packet=packet)
        _, baseline = runner.plan([scenario], [], 1, {})
        assert baseline.method == "superframe"
        ratios.append(jobs.perform(baseline, None)[0].ratio)
    assert ratios[1] - ratios[0] == pytest.approx(0.5 / scenario.plant.perfect_network.cost)
