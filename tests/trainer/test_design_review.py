"""Step responses, variants, and what differs from the plant trained on."""

import base64
import re
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import rigs
import toy_model
from dira_cli.main import main
from dira_plant import load_scenario
from dira_plant.dynamics import LinearDynamics
from dira_plant.plant import Variant
from dira_runtime import Controller
from dira_trainer import evaluate
from dira_trainer.evidence import evaluation
from dira_trainer.evidence.differences import differences
from dira_trainer.evidence.report import signal_figures, signal_tables
from dira_trainer.evidence.report.page import render
from dira_trainer.evidence.responses import step_responses
from dira_trainer.evidence.results import Evaluation
from dira_trainer.simulation import baselines, scoring
from dira_trainer.simulation.moves import make_moves
from dira_trainer.simulation.scoring import score
from dira_trainer.stabilisability.model_check import ModelCheck


class Proportional:
    def __init__(self, gain):
        self.gain = gain

    def reset(self, episodes):
        pass

    def step(self, y, reference=0):
        return np.zeros((len(y), 1), int), self.gain * (reference - y)


def test_step_responses_are_those_of_a_first_order_loop():
    plant = rigs.plant(1, 1, C=[[1]], measurement_noise=[[0.1]], track=(0,), loads=[[0.3]])
    case = rigs.scenario(plant, rigs.channel(0))
    reference, load = step_responses(case, Proportional(0.2), seed=0, dynamics=LinearDynamics)
    rise = 1 - 0.8 ** np.arange(len(load.outputs))
    assert reference.outputs[:, 0] == pytest.approx(reference.size * rise, abs=1e-3)
    assert reference.settled_after == np.ceil(np.log(0.05) / np.log(0.8))
    assert load.outputs[:, 0] == pytest.approx(0.3 / 0.2 * rise, abs=1e-3)
    assert (load.peak, load.settled_after) == (pytest.approx(1.5, abs=1e-3), None)


@pytest.mark.parametrize(("trim", "sign"), [(0, 1), (100, -1)])
def test_a_trim_on_a_limit_is_stepped_and_scored_the_other_way(trim, sign):
    keys = {"C": [[1]], "measurement_noise": [[0.01]], "track": (0,)}
    plant = rigs.plant(0.9, 0.1, trim=[trim], input_min=[0], input_max=[100], **keys)
    case, policy = baselines.perfect_network(plant)
    (response,) = step_responses(case, policy, seed=0, dynamics=LinearDynamics)
    ((_, size, _, peak, *_),) = signal_tables.response_rows(plant, [response])
    assert (np.sign(float(size)), peak) == (sign, "0% overshoot")
    scored = score(case, policy, steps=100, warm_up=20, signals=True)
    assert sign * scored.trace.target[0] > 1 > scored.signals.offset


def test_a_model_says_what_differs_from_its_plant():
    plant = rigs.plant([[1.1, 0.3], [0, 0.7]], np.eye(2), input_max=[5, 5])
    controller = Controller(toy_model.build(rigs.scenario(plant, rigs.channel(0.1))))

    def noted(**changes):
        other = rigs.scenario(replace(plant, **changes), rigs.channel(0.3))
        return " ".join(differences(controller, other))

    rounded = plant.A.astype(np.float32).astype(float)
    for signature, expected in (({}, "cost was"), (plant.signature, "A, B differ")):
        controller.info = replace(controller.info, plant=signature)
        assert noted(A=rounded) == ""
        assert expected in noted(A=plant.A.T, B=0.99 * plant.B)
    assert "input_max[1] is 5 in the model, but 4" in noted(input_max=np.array([5, 4.0]))
    assert "output_min differs" in noted(output_min=np.array([-9, -np.inf]))
    for loss, expected in ((0.28, ""), (0.1, "other channels: 'c0' delivered 90% there, and 70%")):
        trained_on = {"channels": [rigs.channel(loss).table]}
        controller.info = replace(controller.info, training=trained_on)
        assert expected in noted() and bool(expected) == bool(noted())


def test_a_rigs_report_shows_every_watched_output_and_every_variant(tmp_path, monkeypatch):
    monkeypatch.setattr(signal_figures, "MOST_PANELS", 1)
    monkeypatch.setattr(evaluation, "_untrained", baselines.random_agent)  # it is slow to build
    monkeypatch.setattr(scoring, "unrecovered", partial(scoring.unrecovered, steps=20))
    A, B, names = np.diag([0.8, 0.7, 0.6]), np.eye(3, 1) + 0.1, ("<i>level", "$\\hot$", "spare")
    variants = Variant("<u>weak", A, 0.8 * B), Variant("reversed", 1.5 * A, -B)
    keys = {"C": np.eye(3), "measurement_noise": 0.01 * np.eye(3), "output_names": names}
    keys |= {"track": (0,), "loads": B, "settle": 0.3, "output_max": [np.inf, 0.1, np.inf]}
    case = rigs.scenario(rigs.plant(A, B, variants=variants, **keys), rigs.channel(0.1))
    model, made = SimpleNamespace(data=toy_model.build(case)), []

    def own_plant(plant, episodes, seed):
        made.append(plant.B)
        return LinearDynamics(plant, episodes, seed)

    result = evaluate(
        case, model, episodes=2, steps=40, warm_up=0, dynamics=own_plant, margins=False
    )
    assert len(made) == 2 * len(result.results) + 1  # each score and far starts; the failures
    assert all(np.array_equal(each, B) for each in made)
    figures = result.to_dict()
    assert [v["diverged"] for v in figures["variants"].values()] == [0, 2]
    assert [row["output"] for row in figures["variants"]["<u>weak"]["outputs"]] == list(names)
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<u>" not in page and "<i>level" not in page
    for words in (figures["checksum"], "episodes on the variant", "passed an alarm", "pulses"):
        assert words in page
    for title in ("over time", "after a step in each reference", "after a step in each load"):
        image = base64.b64decode(re.search(f'base64,([^"]*)" alt="Outputs {title}', page)[1])
        assert [word in image for word in (b"level", b"hot$", b"spare")] == [True, True, False]


def test_large_moves_are_those_of_a_first_order_loop():
    keys = {"C": [[1]], "noise": [[1e-12]], "track": (0,), "settle": 0.3}
    plant = rigs.plant(1, 1, keep_min=[-2], keep_max=[1], input_rate=[50], **keys)
    case = rigs.scenario(plant, rigs.channel(0))
    moves = make_moves(case, Proportional(0.2), episodes=8, seed=0, dynamics=LinearDynamics)
    assert sorted(moves.targets[0, ::30, 0]) == pytest.approx([-0.85, 0, 0.85], abs=1e-4)
    y = 0.0
    for seen, target in zip(moves.outputs[0, :, 0], moves.targets[0, :, 0], strict=True):
        assert seen == pytest.approx(y, abs=1e-4)
        y += 0.2 * (target - y)
    assert (moves.limits.crossed, moves.limits.worst.reach) == pytest.approx((0, 0.85), abs=0.01)
    assert moves.limits.rates[0].fastest == pytest.approx(0.2 * 1.7 / plant.dt, rel=0.01)
    wild = make_moves(case, Proportional(0.9), episodes=8, seed=0, dynamics=LinearDynamics)
    assert wild.limits.crossed > 0.01 and wild.limits.rates[0].fastest == pytest.approx(50)


def test_a_report_names_the_bounds_rates_and_nodes(tmp_path, capsys, monkeypatch):
    (rig := tmp_path / "rig.toml").write_text(
        """
        [plant]
        A = [[0.8, 0], [0, 0.7]]
        B = [[1, 0], [0, 1]]
        noise = 0.01
        state_names = ["<i>near", "far"]
        wired_sensors = "far"
        keep_max = { "<i>near" = 0.1 }
        input_rate = [30, inf]
        settle = 0.2
        [cost]
        W = 1
        R = 1
        packet = 0.01
        [[channel]]
        loss = 0.1
        carries = "both"
        [[variant]]
        name = "weak"
        B = [[0.8, 0], [0, 1]]
        """
    )
    case, seen = load_scenario(rig), []
    # A thinned superframe stands in for the model, whose file only gives the report its names.
    data = toy_model.build(rigs.scenario(case.plant.wired, rigs.channel(0.1)))
    (tmp_path / "m.onnx").write_bytes(data)
    controller = Controller(data)
    controller.info = replace(controller.info, layout=case.layout)
    monkeypatch.setattr(evaluation, "Controller", lambda *_, **__: controller)
    monkeypatch.setattr(evaluation, "check_model", lambda *_: ModelCheck("unknown", ""))
    monkeypatch.setattr(evaluation, "quickest", lambda *_: baselines.superframe(case, 0.6))
    monkeypatch.setattr(evaluation, "_untrained", lambda *_: baselines.superframe(case))
    monkeypatch.setattr(scoring, "unrecovered", lambda *_, **__: 0)
    monkeypatch.setattr(Evaluation, "write_report", lambda self, _: seen.append(self))
    words = f"evaluate {rig} {tmp_path}/m.onnx --episodes 4 --steps 100 --warm-up 0 --no-margins"
    assert main([*words.split(), "--report", str(tmp_path / "r.html")]) == 0
    text, figures, page = capsys.readouterr().out, seen[0].to_dict(), render(seen[0])

    assert list(figures["baselines"])[2:] == ["superframe", "thinned superframe"]
    assert figures["packets"] == pytest.approx(0.6)
    assert figures["baselines"]["thinned superframe"]["packets"] == pytest.approx(0.6, abs=0.02)
    price = 0.6 * 0.01 / figures["perfect_network_cost"]
    assert figures["priced_ratio"] == pytest.approx(figures["ratio"] + price)
    assert [(row["sensor"], row["slots"]) for row in figures["polling"]] == [
        ("<i>near", pytest.approx(0.2))
    ]
    for each in (figures, figures["variants"]["weak"]):
        (bound,), (rate,) = each["large_moves"]["bounds"], each["large_moves"]["rates"]
        assert (bound["output"], bound["side"], rate["input"]) == ("<i>near", "keep_max", "a0")
        assert bound["reach"] == pytest.approx(bound["furthest"] / 0.1)
        assert each["limits"]["bounds"][0]["furthest"] == pytest.approx(
            each["outputs"][0]["highest"]
        )
    for words in ("past its keep_max of 0.1", "60% of the slots", "30/s", "polled", "with price"):
        assert words in " ".join(text.split()) and words in page
    assert "<i>near" not in page and "headline failed" in page
    assert "Outputs in large moves" in page and "their rates in large moves" in page
