"""Which model a server comes back with."""

import logging

import numpy as np
import pytest

from dira_cli.main import main
from dira_protocol.model_file import checksum
from dira_runtime.server.monitoring import trial
from server_bench import Bench
from wire_rig import PATIENCE, REST, model, until

A, B, C, D = (model(gain=gain) for gain in (1.0, 0.9, 0.8, 0.7))
NAMES = {checksum(data): name for name, data in zip("ABCD", (A, B, C, D), strict=True)}


def served(status):
    """The model in service, the previous one, and a ? while there is a trial."""
    about = status["model"]
    return NAMES[about["checksum"]] + NAMES.get(about["previous"], "") + "?" * about["on_trial"]


@pytest.fixture
def start(tmp_path):
    """Each call is a restart, in which the last server gets no chance to write anything."""

    def start(replaced_by=None, save="live.onnx"):
        if replaced_by:
            (tmp_path / "rig.onnx").write_bytes(replaced_by)
        data = (tmp_path / "rig.onnx").read_bytes()
        bench = Bench(data, tmp_path / save, state=tmp_path / "state").join_all()
        until(lambda: bench.state_file.saved)
        return bench

    return start


def test_a_killed_server_goes_on_with_the_swapped_model_until_its_file_is_replaced(rig):
    rig.model.write_bytes(A)
    rig.serve()
    rig.operator.swap(B)
    rig.operator.swap(C)
    rig.server.kill()
    assert f"model {checksum(C):.12} from the saved file: it was in service" in rig.serve().log
    assert served(rig.operator.status()) == "CB?"
    rig.server.kill()
    rig.model.write_bytes(D)
    assert "it has been replaced since" in rig.serve().log
    assert served(rig.operator.status()) == "D"

    (live := rig.folder / "rig.live.onnx").unlink()
    live.mkdir()
    (other := rig.folder / "other.onnx").write_bytes(B)
    assert (
        main(["operate", "swap", str(other), f"--connect={rig.address}", f"--timeout={PATIENCE}"])
        == 1
    )


def test_two_servers_of_one_file_each_come_back_with_their_own_model(rig):
    rig.model.write_bytes(A)
    servers = []
    for data in (B, C):
        servers.append(rig.serve())
        rig.operator.swap(data)
    for server in servers:
        server.kill()
    assert (rig.folder / "rig.live.onnx").read_bytes() == B
    rig.serve()  # at the second one's address
    assert served(rig.operator.status()) == "CA?"


@pytest.mark.parametrize("save", ["live.onnx", "rig.onnx"])
def test_a_rollback_is_possible_after_a_restart_and_outlasts_the_next(start, save):
    bench = start(A, save)
    bench.swap(B)
    bench.swap(C)
    assert served(start(save=save).request("rollback")) == "B"
    assert served(start(save=save).status()) == "B"


@pytest.mark.parametrize(("noise", "then"), [(0.01, "BA"), (1e3, "A")])
def test_a_trial_begins_again_and_its_verdict_lasts(start, monkeypatch, noise, then):
    monkeypatch.setattr(trial, "TRIAL_STEPS", 20)
    start(A).swap(B)
    bench = start()
    assert served(bench.status()) == "BA?"
    for k, x in enumerate(np.random.default_rng(0).normal(size=(250, 3))):
        bench.ask(REST + x * (noise if k > 205 else 0.01))
    until(lambda: bench.state_file.saved and not bench.models.files.busy)
    assert served(bench.status()) == served(start().status()) == then


def test_a_file_that_was_replaced_before_the_swap_does_not_undo_a_rollback(start, tmp_path):
    bench = start(A)
    (tmp_path / "rig.onnx").write_bytes(B)
    bench.swap(B)
    bench.request("rollback")
    assert served(start().status()) == "A"


def test_a_swap_that_a_new_file_has_overruled_does_not_come_back(start):
    start(A).swap(B)
    assert [served(start(data).status()) for data in (A, C, A)] == ["BA?", "C", "A"]


def test_the_first_model_wins_if_it_is_copied_back_over_one_saved_in_place(start):
    start(A, "rig.onnx").swap(B)
    assert served(start(A, "rig.onnx").status()) == "A"


@pytest.mark.parametrize("contents", [None, C[:-9], D], ids=["missing", "cut", "another"])
@pytest.mark.parametrize(
    ("lost", "then"),
    [(["onnx"], "BA"), (["onnx.previous"], "CA?"), (["onnx", "onnx.previous"], "A")],
)
def test_the_model_before_stands_in_for_a_lost_one(start, tmp_path, caplog, contents, lost, then):
    bench = start(A)
    bench.swap(B)
    bench.swap(C)
    for ending in lost:
        (path := tmp_path / f"live.{ending}").unlink()
        if contents:
            path.write_bytes(contents)
    status = start().status()
    assert served(status) == then and "cannot load model" in caplog.text
    assert bool(status["model"]["save_error"]) == ("onnx" in lost)


def test_a_saved_model_with_no_swap_on_record_is_not_served(start, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (tmp_path / "live.onnx").write_bytes(B)
    assert served(start(A).status()) == "A" and "live.onnx is not served" in caplog.text


def test_an_alarm_limit_that_the_swapped_model_leaves_open_outlasts_a_restart(start):
    start(model("output_max = [90, 90, 90]")).swap(B)
    status = start().status()
    assert (status["model"]["checksum"], status["outputs"][0]["max"]) == (checksum(B), 90)
