"""`dira identify` around its mathematics: files, the scenario that it writes, and its page."""

import base64
import csv
import json
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.signal

from dira_cli.main import main
from dira_emulator import load_plant, load_scenario
from dira_plant.plant import Variant
from dira_trainer import identify
from dira_trainer.identification import procedure
from dira_trainer.identification.report import render
from dira_trainer.identification.scenario_text import scenario_text

HEADER = ["time (min)", 'heater "A", 50%\\', "<script>\nout", "T", "T"]
NAMES = ['heater "A", 50%\\'], ["<script> out"], ["T", "T 2"]
COLUMNS = {"time": 0, "inputs": HEADER[1], "loads": 2, "outputs": [3, 4]}
FLAGS = ["--time=0", '--inputs="heater ""A"", 50%\\"', "--loads=2", "--outputs=3,4"]


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Two rooms behind one heater. Each rests at `gain × heater + outdoor`."""
    rng = np.random.default_rng(0)
    heater, outdoor = rng.choice([0, 80], 40).repeat(10), rng.uniform(-5, 5, 16).repeat(25)
    rooms = [
        scipy.signal.lfilter([0, 1 - pole], [1, -pole], gain * heater + outdoor)
        for gain, pole in ((0.3, 0.8), (0.1, 0.9))
    ]
    rows = np.column_stack([np.arange(400), heater, outdoor, *rng.normal(rooms, 0.05)])
    path = tmp_path_factory.mktemp("log") / "step test.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([HEADER, *rows.tolist()])
    return path


@pytest.fixture(scope="module")
def found(log):
    return identify(log, **COLUMNS)


@pytest.fixture
def quickly(found, monkeypatch):
    monkeypatch.setattr(procedure, "identify", lambda run: found.model)


def gains(plant, inputs):
    return plant.C @ np.linalg.solve(np.eye(len(plant.A)) - plant.A, inputs)


def test_the_scenario_is_the_plant_in_the_logs_own_names_and_units(found, tmp_path):
    found.save(tmp_path / "rig.toml")
    plant = load_plant(tmp_path / "rig.toml")
    names = plant.actuator_names, plant.named_loads, plant.output_names
    assert (tuple(map(list, names)), plant.dt) == (NAMES, 60)
    np.testing.assert_allclose(gains(plant, plant.B).ravel(), [0.3, 0.1], rtol=0.03)
    load, larger = (plant.loads_in_units(np.array([d])) for d in (0.0, 1.0))
    np.testing.assert_allclose(gains(plant, plant.E) / (larger - load), 1, rtol=0.03)
    np.testing.assert_allclose(plant.output_point, [0.3, 0.1] * plant.trim + load, atol=0.1)
    assert (plant.input_min, plant.input_max, plant.measured_loads) == (0, 80, (0,))
    assert len(plant.variants) == len(found.model.variants)


@pytest.mark.parametrize(("resting", "trim"), [(10, 70), (0, 35)])
def test_the_trim_is_where_the_plant_had_been_left(tmp_path, resting, trim):
    rng = np.random.default_rng(1)
    cooler = np.concatenate([np.full(resting, 70), np.tile([0, 70], 5).repeat(20)])
    heat = 50 - 0.5 * 70 + scipy.signal.lfilter([0, -0.1], [1, -0.8], cooler - 70)
    rows = np.column_stack([np.arange(len(heat)), cooler, rng.normal(heat, 0.05)])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",")
    plant = identify(tmp_path / "log.csv", time=0, inputs=1, outputs=2).plant
    assert plant.trim == pytest.approx(trim, abs=0.01 * (not resting))
    assert plant.sensors.point == pytest.approx(50 - 0.5 * trim, abs=0.05)


def test_a_noisy_load_does_not_hide_that_rest(tmp_path):
    rng = np.random.default_rng(1)
    cooler = np.concatenate([np.full(30, 70), np.tile([0, 70], 5).repeat(20)])
    sun = 5.0 * (np.arange(len(cooler)) % 90 > 45)
    heat = scipy.signal.lfilter([0, 0.1], [1, -0.8], sun + 70 - cooler)
    rows = [np.arange(len(heat)), cooler, rng.normal(sun, 0.02), rng.normal(heat, 0.05)]
    np.savetxt(tmp_path / "log.csv", np.transpose(rows), delimiter=",")
    assert identify(tmp_path / "log.csv", time=0, inputs=1, loads=2, outputs=3).plant.trim == 70


def test_each_commented_setting_works_in_its_place(found, tmp_path):
    text = re.sub(r"^(trim|output_point) = .*\n", "", found.scenario, flags=re.M)
    text = re.sub(r"^# ((?!keep_|output_m)\w+ = |\[\[)", r"\1", text, flags=re.M)
    (tmp_path / "rig.toml").write_text(text)
    plant = load_scenario(tmp_path / "rig.toml").plant
    assert (plant.trim, plant.track, plant.input_rate) == (0, (0,), pytest.approx(80 / 60, 1e-5))
    np.testing.assert_allclose(plant.output_point, found.run.loads.mean(), atol=0.3)
    (tmp_path / "rig.toml").write_text(re.sub(r"# (keep_m|output_m)", r"\1", found.scenario))
    assert load_plant(tmp_path / "rig.toml").keep_max == pytest.approx(found.run.outputs.max(0))


@pytest.mark.parametrize(
    ("A", "B", "doubt", "track", "plan_steps"),
    [
        (0.9, [[1, 0], [0, 1]], 1.2, (0, 1), 1),
        (1.0, [[1, 0], [0, 1]], 1.2, (0, 1), 1),
        (1.1, [[1, 0], [0, 1]], 1.2, (0, 1), 10),
        (0.9, [[1, 1], [1, 1.001]], 1.2, (), 1),  # both inputs do the same
        (0.9, [[1, 0], [0, 1]], -0.2, (), 1),  # a sign is in doubt
    ],
)
def test_it_tracks_what_the_inputs_can_hold(found, A, B, doubt, track, plan_steps):
    A, B, eye = A * np.eye(2), 0.1 * np.array(B), np.eye(2)
    signals = np.random.default_rng(0).normal(size=(2, 100, 2))
    run = replace(found.run, inputs=signals[0], outputs=signals[1], input_names=("a", "b"))
    parts = {"A": A, "B": B, "C": eye, "noise": eye, "trim": np.zeros(2)}
    model = replace(found.model, **parts, variants=(Variant("v", A, B * [1, doubt], None),))
    _, plant = scenario_text(model, replace(run, load_names=()), [])
    assert (plant.track, plant.plan_steps, plant.packet_life > 1) == (track, plan_steps, True)


def test_it_needs_no_training_library_and_takes_fitted_channels(log, found, tmp_path, capsys):
    code = "import sys; from dira_cli.main import main; main()\n"
    code += "assert not {'torch', 'matplotlib', 'jinja2', 'onnx'} & set(sys.modules)"
    command = [sys.executable, "-c", code, "identify", log, *FLAGS, "-o", tmp_path / "rig.toml"]
    printed = json.loads(subprocess.check_output([*command, "--json"]))
    assert printed["fit"] == pytest.approx(found.to_dict()["fit"])
    assert min(printed["fit"]) > 90
    (tmp_path / "packets.csv").write_text("delivered\n" + "1\n1\n1\n0\n1\n" * 10)
    assert main(["fit", str(tmp_path / "packets.csv")]) == 0
    with (tmp_path / "rig.toml").open("a") as file:
        file.write(capsys.readouterr().out)
    assert len(load_scenario(tmp_path / "rig.toml").channels) == 1


def test_no_file_of_the_users_is_lost(log, quickly, tmp_path, capsys):
    (mine := tmp_path / "mine.toml").write_text("mine")
    (link := tmp_path / "link.html").hardlink_to(log)
    before, new = log.read_bytes(), tmp_path / "new.html"
    for words, cause in [
        (["-o", mine], "already exists"),
        (["-o", new, "--report", mine], "already exists"),
        (["-o", log, "--force"], "overwrite"),
        (["-o", new, "--report", link, "--force"], "overwrite"),
        (["-o", new, "--report", new], "overwrite the scenario"),
        (["-o", mine, "--force", "--dt=1"], "show nothing of a period of 1 s"),
    ]:
        assert main(["identify", str(log), *FLAGS, *map(str, words)]) == 2
        assert cause in capsys.readouterr().err
    assert (mine.read_text(), log.read_bytes(), new.exists()) == ("mine", before, False)
    assert main(["identify", str(log), *FLAGS, "-o", str(mine), "--force"]) == 0
    assert load_plant(mine).dt == 60
    assert re.search(r"Order \d.*T 2 +9\d\.\d%.*dira train", capsys.readouterr().out, re.S)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.images, self.words = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            data = dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,")
            self.images.append("".join(ElementTree.fromstring(base64.b64decode(data)).itertext()))

    def handle_data(self, data):
        self.words += data


def test_the_page_of_a_long_run_is_small_and_names_stay_text(found):
    def long(values):
        return np.concatenate([values] * 100)

    evidence, run = found.model.evidence, found.run
    run = replace(run, inputs=long(run.inputs), loads=long(run.loads), outputs=long(run.outputs))
    traces = {key: long(getattr(evidence, key)) for key in ("simulated", "residuals")}
    rows = np.arange(len(traces["simulated"]))
    evidence = replace(evidence, **traces, rows=rows, held_out=rows > 30_000)
    text = render("<b>.csv", run, replace(found.model, evidence=evidence), ["<u>"])
    page = Page(text)
    assert len(text) < 600_000
    assert not page.tags & {"script", "b", "u", "link"}
    assert all(name in page.words for names in NAMES for name in names)
    assert [NAMES[1][0] in image for image in page.images] == [False, True, False, True]
