"""What users wrote and stored with each release still works. `write.py` made the files."""

import csv
import json
import logging
import shutil
import socket
import time
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest

import brief
from dira_cli.main import main
from dira_emulator import load_scenario
from dira_protocol import DatagramActuator, Keys, OperatorClient, Pairing, Receiver
from dira_protocol.datagrams.counters import next_epoch
from dira_protocol.gateway.routes import Routes
from dira_runtime import Controller
from dira_trainer import train
from dira_trainer.simulation import scoring
from dira_trainer.structured import candidates
from releases import surface

HERE = Path(__file__).parent
RELEASES = ("c1543c8", "33ffd33")  # oldest first
EXPECTED = {name: json.loads((HERE / name / "expected.json").read_text()) for name in RELEASES}
NEWEST = RELEASES[-1]


def stored(pattern):
    """Run a test on each such file of each release."""
    found = [(r, path.stem) for r in RELEASES for path in sorted((HERE / r).glob(pattern))]
    assert found
    return pytest.mark.parametrize(("release", "name"), found)


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def files(release, tmp_path):
    return shutil.copytree(HERE / release, tmp_path / "files")


@pytest.fixture
def expected(release):
    return EXPECTED[release]


@pytest.fixture
def dira(capsys):
    """Run a command with --json in this process, which has loaded torch already."""

    def run(*words):
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def no_far_starts(monkeypatch):
    """Runs from far off take much of a brief training or evaluation. No promise rests on them."""
    for module in (candidates, scoring):
        monkeypatch.setattr(module, "unrecovered", lambda *_, **__: 0)


def test_a_scenario_means_what_it_meant(files, expected):
    scenarios = {"every-feature": expected["scenario"]} | expected.get("scenarios", {})
    for name, was in scenarios.items():
        now = surface.scenario_values(files / f"{name}.toml")
        assert list(now) == list(was)
        for part, values in was.items():
            for key, value in values.items():
                if np.asarray(value).dtype == float:
                    np.testing.assert_allclose(now[part][key], value, rtol=1e-12, atol=1e-15)
                else:
                    assert now[part][key] == value, key


@pytest.mark.parametrize("method", ["structured", "paper"])
def test_a_model_decides_as_it_did(files, expected, method):
    now = surface.decisions(files / f"{method}.onnx")
    np.testing.assert_allclose(now, expected["decisions"][method], rtol=1e-7, atol=1e-9)


@stored("*.snapshot")
def test_a_model_with_an_estimator_decides_as_it_did(files, expected, name):
    now = surface.estimates(Controller.load(files / f"{name}.onnx"), range(30))
    np.testing.assert_allclose(now, expected["estimates"][name], rtol=1e-7, atol=1e-9)


@stored("*.snapshot")
def test_a_snapshot_goes_on_where_it_was_taken(files, expected, name):
    controller = Controller.load(files / f"{name}.onnx")
    controller.restore((files / f"{name}.snapshot").read_bytes())
    now = surface.estimates(controller, range(15, 30))
    np.testing.assert_allclose(now, expected["estimates"][name][15:], rtol=1e-7, atol=1e-9)


@stored("*.checkpoint")
@brief.training()
def test_a_checkpoint_resumes(files, name, caplog, no_far_starts):
    scenario, method, settings = surface.CHECKPOINTS[name]
    path = files / f"{name}.checkpoint"
    saved = json.loads(np.load(path)["dira.checkpoint"].tobytes())["state"]["curve"]
    with caplog.at_level(logging.INFO):
        model = train(
            load_scenario(files / f"{scenario}.toml"), method, settings=settings, checkpoint=path
        )
    assert "resuming after" in caplog.text
    curve = model.info.training["curve"]
    assert curve[: len(saved)] == saved
    assert len(curve) > len(saved)


@stored("*recording")
def test_a_recording_replays_whole(files, name, tmp_path, dira):
    found = dira("replay", files / name, "--csv", tmp_path / "now.csv")
    assert (found["steps"], found["differing"], found["unreadable_bytes"]) == (40, 0, 0)
    now, was = (
        csv.DictReader(path.read_text().splitlines())
        for path in (tmp_path / "now.csv", files / f"{name}.csv")
    )
    for row, old in zip(now, was, strict=True):
        assert old.items() <= row.items()


@stored("*.state")
def test_a_server_goes_on_from_a_state_file(files, expected, name, tmp_path):
    state = f"--state={files / name}.state"
    with surface.served(files / f"{name}.onnx", tmp_path / "log", state) as address:
        assert surface.operated(OperatorClient(address).status()) == expected["states"][name]


@pytest.fixture
def paired(files, expected, name):
    """The path of an actuator's pairing, and the run that was made with it."""
    run = expected["datagrams"][name.removesuffix("-keys")]
    return files / name / f"{run['actuator']}.pairing", run


@stored("*-keys")
def test_datagrams_give_the_same_inputs_and_acks(paired):
    path, run = paired
    now = surface.reception(Receiver(Pairing.load(path), 0), run["sent"])
    # How many datagrams it takes to learn the gateway's clock is no part of the format.
    assert now[3:] == run["received"][3:]
    assert {verdict for verdict, _, _ in now[3:]} == {"timely"}


@stored("*-keys")
def test_a_mark_still_keeps_old_datagrams_out(paired):
    path, run = paired
    with (
        DatagramActuator(path, "udp://127.0.0.1:0") as actuator,
        socket.socket(type=socket.SOCK_DGRAM) as gateway,
    ):
        port = urlsplit(actuator.addresses[0]).port
        for _, datagram in run["sent"]:
            gateway.sendto(bytes.fromhex(datagram), ("127.0.0.1", port))
        deadline = time.monotonic() + 30
        while sum(actuator.counts.values()) < len(run["sent"]) and time.monotonic() < deadline:
            actuator.receive(0.01)
        assert actuator.counts["replayed"] == len(run["sent"])


@stored("*-keys")
def test_a_gateway_goes_on_from_its_files(files, paired, name):
    path, run = paired
    routes = Routes.load(path.with_name("gateway.toml"))
    routes.check(Controller.load(files / f"{name.removesuffix('-keys')}.onnx").info.layout)
    assert Pairing.load(path) in routes.pairings
    assert next_epoch(path.with_name("gateway.epoch")) > run["epoch"]


def test_a_benchmark_has_nothing_left_to_do(files, expected, dira):
    now = dira("benchmark", files / "plain.toml", "-o", files / "benchmark", "--set=steps=0")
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
    now = {name: surface.parameters(name) for name in EXPECTED[NEWEST]["python"]}
    for name in now.keys() & expected["python"].keys():  # the older list has undocumented names too
        parameters = expected["python"][name]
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


@pytest.mark.parametrize("release", [NEWEST])
@brief.training()
def test_every_json_key_remains(files, tmp_path, dira, no_far_starts):
    now = surface.json_keys(files, tmp_path, dira)
    for expected in EXPECTED.values():
        for command, keys in expected["json"].items():
            assert not set(keys) - set(now[command]), command
