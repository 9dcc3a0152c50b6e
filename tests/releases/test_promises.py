"""What users wrote and stored with each release still works. `write.py` made the files."""

import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest

from dira_emulator import load_scenario
from dira_protocol import Keys
from dira_trainer import train
from releases import surface


@pytest.fixture(params=[path.parent for path in Path(__file__).parent.glob("*/expected.json")])
def files(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "files")


@pytest.fixture
def expected(files):
    return json.loads((files / "expected.json").read_text())


def test_a_scenario_means_what_it_meant(files, expected):
    now = surface.scenario_values(files / "every-feature.toml")
    assert list(now) == list(expected["scenario"])
    for part, values in expected["scenario"].items():
        for key, value in values.items():
            if np.asarray(value).dtype == float:
                np.testing.assert_allclose(now[part][key], value, rtol=1e-12, atol=1e-15)
            else:
                assert now[part][key] == value, key


@pytest.mark.parametrize("method", ["structured", "paper"])
def test_a_model_decides_as_it_did(files, expected, method):
    now = surface.decisions(files / f"{method}.onnx")
    np.testing.assert_allclose(now, expected["decisions"][method], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "settings"), [("structured", surface.STRUCTURED), ("paper", surface.PAPER)]
)
def test_a_checkpoint_resumes(files, method, settings, caplog):
    path = files / f"{method}.checkpoint"
    saved = json.loads(np.load(path)["dira.checkpoint"].tobytes())["state"]["curve"]
    with caplog.at_level(logging.INFO):
        model = train(
            load_scenario(files / "plain.toml"), method, settings=settings, checkpoint=path
        )
    assert "resuming after" in caplog.text
    curve = model.info.training["curve"]
    assert curve[: len(saved)] == saved
    assert len(curve) > len(saved)


def test_a_recording_replays_whole(files, tmp_path):
    found = surface.dira("replay", files / "recording", "--csv", tmp_path / "now.csv")
    assert (found["steps"], found["differing"], found["unreadable_bytes"]) == (40, 0, 0)
    assert (tmp_path / "now.csv").read_text() == (files / "recording.csv").read_text()


def test_a_benchmark_has_nothing_left_to_do(files, expected):
    now = surface.dira(
        "benchmark", files / "plain.toml", "-o", files / "benchmark", "--set=steps=0"
    )
    assert now["performed"] == 0
    for key in ("summary", "runs"):
        for row, was in zip(now[key], expected["benchmark"][key], strict=True):
            assert was.items() <= row.items()


def test_key_files_open(files):
    keys = Keys.load(files / "example.key", files / "example.pub")
    assert keys.secret in (files / "example.key").read_text()
    assert keys.server in (files / "example.pub").read_text()


def test_a_peer_hears_the_same_bytes(files, expected, tmp_path):
    now = surface.conversation(files / "structured.onnx", tmp_path / "log")
    for frame, was in zip(map(bytes.fromhex, now), expected["conversation"], strict=True):
        was = bytes.fromhex(was)
        if was.endswith(b"}"):  # a layout may gain keys
            at = was.index(b'{"')
            assert frame[:at] == was[:at]
            assert json.loads(was[at:]).items() <= json.loads(frame[at:]).items()
        elif was[5] == 18:  # inputs may round differently, and the rest is tiny when read so
            assert frame[:32] == was[:32]
            np.testing.assert_allclose(np.frombuffer(frame), np.frombuffer(was), rtol=1e-9)
        else:
            assert frame == was


def test_python_calls_still_bind(expected):
    now = surface.python_names()
    for name, parameters in expected["python"].items():
        positional = [p for p, kind, _ in parameters if kind != "KEYWORD_ONLY"]
        assert [p for p, kind, _ in now[name] if kind != "KEYWORD_ONLY"][: len(positional)] == (
            positional
        ), name
        assert {p for p, _, _ in parameters} <= {p for p, _, _ in now[name]}, name
        needed, was_needed = ({p for p, _, must in ps if must} for ps in (now[name], parameters))
        assert needed <= was_needed, name


def test_every_flag_and_choice_remains(expected):
    now = surface.flags()
    for command, flags in expected["flags"].items():
        for flag, choices in flags.items():
            assert not now[command][flag] or set(choices) <= set(now[command][flag]), flag


def test_every_json_key_remains(files, expected, tmp_path):
    now = surface.json_keys(files, tmp_path)
    for command, keys in expected["json"].items():
        assert not set(keys) - set(now[command]), command
