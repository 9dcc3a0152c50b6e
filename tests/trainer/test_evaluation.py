import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

import rigs
import toy_model
from dira_emulator import Simulator
from dira_protocol import InputError
from dira_runtime import Controller
from dira_trainer import evaluate
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.scoring import score

NAMES = ("<script>alert(1)</script>", r"$\oops$ & 泵")
PLANT = rigs.plant(np.diag([1.2, 0.8]), np.eye(2), actuator_names=NAMES, state_names=NAMES)
CASE = replace(rigs.scenario(PLANT, rigs.channel(0.1)), name="<b>rig</b>")
SHORT = {"episodes": 6, "steps": 120, "warm_up": 10}
BRIEF = SHORT | {"margins": False}


def model(case=CASE, gain=1.0):
    return SimpleNamespace(data=toy_model.build(case, gain))


@pytest.fixture(scope="module")
def evaluation():
    return evaluate(CASE, model(), **BRIEF)


class Page(HTMLParser):
    def __init__(self, evaluation, folder):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        evaluation.write_report(folder / "report.html")
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_each_episode_has_a_controller_with_its_own_memory():
    simulator, controller, regret = Simulator(CASE, 3), Controller(model().data), 0
    for _ in range(50):
        decision = controller.step(simulator.state[2])
        rows = np.tile(decision.schedule, (3, 1)), np.tile(decision.control, (3, 1))
        regret += simulator.step(*rows).regret[2] / 50
    policy = ModelPolicy(model().data)
    for _ in range(2):
        result = score(CASE, policy, episodes=3, steps=50, warm_up=0)
        assert result.ratios[2] == pytest.approx(1 + regret)


def test_every_method_runs_on_the_same_draws(evaluation):
    figures = evaluation.to_dict()
    assert list(figures["baselines"]) == [
        "perfect network",
        "untrained look-ahead",
        "greedy",
        "round robin",
        "Random Agent",
        "uniform random",
    ]
    assert (
        figures["ratio"]
        == evaluation.ratio
        == score(CASE, ModelPolicy(model().data), **SHORT).ratio
    )
    assert figures["baselines"]["perfect network"]["standing"] == "better"
    assert figures["baselines"]["uniform random"]["standing"] == "worse"
    assert [row["actuator"] for row in figures["service"]] == list(NAMES)
    assert sum(row["scheduled"] for row in figures["service"]) == pytest.approx(1)


def test_a_model_for_another_rig_is_refused():
    other = rigs.scenario(PLANT, rigs.channel(0.1), rigs.channel(0.1))
    with pytest.raises(
        InputError, match="1 channels in the model, but 2 in the scenario; train a model"
    ):
        evaluate(other, model())


@pytest.mark.parametrize(
    "sizes", [{"episodes": 1}, {"steps": 0}, {"steps": 1.5}, {"seed": -1}, {"steps": 10**9}]
)
def test_senseless_sizes_are_refused(sizes):
    with pytest.raises(InputError, match=next(iter(sizes))):
        evaluate(CASE, model(), **sizes)


def test_the_page_stands_alone_and_names_stay_text(evaluation, tmp_path):
    training = {
        "curve": [
            {"step": 0, "ratio": None},
            {"step": 5, "ratio": 90.0},
            {"step": 9, "ratio": 1.2},
        ],
        "candidates": [
            {"name": "start", "ratio": None, "standard_error": None},
            {"name": "learned", "ratio": 1.25, "standard_error": 0.01},
        ],
        "chosen": "learned",
    }
    page = Page(replace(evaluation, info=replace(evaluation.info, training=training)), tmp_path)
    assert not page.tags & {"script", "b", "link"}
    assert all(name in page.text for name in (*NAMES, CASE.name))
    assert re.search(r"start diverged.*learned 1.2500 0.0100 exported", page.text, re.S)
    drawn = []
    for address in page.addresses:
        kind, image = address.split(",")
        assert kind == "data:image/svg+xml;base64"
        drawn.append("".join(ElementTree.fromstring(base64.b64decode(image)).itertext()))
    assert [NAMES[1] in text for text in drawn] == [True, True, False, False, True]


def test_a_model_that_diverges_is_reported_so_with_what_differs_from_its_plant(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("dira_trainer.evidence.evaluation._untrained", baselines.random_agent)
    late = replace(CASE, plant=replace(PLANT, delay=1))
    result = evaluate(late, model(gain=-50), **SHORT)
    assert (result.ratio, result.diverged, result.unrecovered) == (np.inf, 6, 8)
    assert result.results["greedy"].standing == "better"
    text = Page(result, tmp_path).text
    assert "diverged in 6 of 6" in text
    assert "delay is 0 in the model, but 1 in the scenario" in text
