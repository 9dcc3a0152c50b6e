"""Learning mode and model swaps, on a fake clock."""

import threading

import numpy as np
import pytest

import wire_rig
from dira_protocol import Experience, model_file
from dira_protocol.wire import messages as m
from dira_protocol.wire.experience import unpack_rows
from dira_protocol.wire.handshake import Hello
from dira_runtime import Controller
from dira_runtime.server.models import loaded_model, model_files
from server_bench import Bench
from wire_rig import REST, model

STATES = REST + np.random.default_rng(0).normal(size=(2500, 3)) * 0.1


def learning(**settings):
    bench = Bench(**{"learning": True} | settings).join_all()
    bench.hello(b"learner", Hello("learner", experience=True))
    return bench


def acknowledge(bench, channels=(0, 1)):
    for who, command in bench.commands():
        assert command.flags == m.WANTS_ACK
        taken = [p.channel for p in m.unpack_packets(command.body) if p.channel in channels]
        bench.send(who, m.encode(m.ACK, m.pack_indices(taken), command.run, command.step))


def experience(bench):
    bench.wait(0.6)
    body = b"".join(message.body for message in bench.inbox(b"learner", m.EXPERIENCE))
    return Experience.from_rows(unpack_rows(body, bench.layout), (0, -1))


def checksum(data):
    return model_file.read_metadata(data, "")[model_file.CHECKSUM_KEY]


def test_experience_holds_each_step_with_its_acks_and_shows_gaps():
    bench, controller, decisions = learning(), Controller(model()), []
    for k, x in enumerate(STATES[:40]):
        bench.step += k == 30
        bench.ask(x)
        decisions.append(controller.step(x, skipped=int(k == 30)))
        acknowledge(bench, (0, 1) if k % 4 == 0 else (0,))
    got = experience(bench)
    assert np.flatnonzero(~got.follows).tolist() == [0, 30]
    assert np.array_equal(got.state, STATES[:40]) and (got.setpoint == REST).all()
    assert np.array_equal(got.schedule, [d.schedule for d in decisions])
    assert np.array_equal(got.control, [d.control for d in decisions])
    assert got.delivered.tolist() == [[True, k % 4 == 0] for k in range(40)]
    assert got.known.all() and not got.explored.any()
    assert [c["ack_rate"] for c in bench.status()["channels"]] == [1, 0.25]
    assert bench.status()["acks"] == 50


def test_a_silent_actuator_s_packets_are_unknown_and_not_lost():
    bench = learning()
    bench.alive.remove(b"pump")
    for x in STATES[:20]:
        bench.ask(x)
    got = experience(bench)
    assert np.array_equal(got.known, got.schedule != 0) and not got.known.all()
    assert sum(c["sent"] for c in bench.status()["channels"]) == got.known.sum()


def test_missing_acks_change_no_decision():
    bench, controller = learning(), Controller(model())
    for x in STATES[:200]:
        assert bench.ask(x) == controller.step(x).schedule.tolist()
        bench.wait(0.1)
    assert [c["ack_rate"] for c in bench.status()["channels"]] == [0, 0]


def test_an_ack_counts_once_and_only_from_the_actuator_that_was_sent_the_packet():
    bench = learning()
    first, second = (bench.layout.actuators[i].encode() for i in bench.ask(STATES[0]))
    ack = m.encode(m.ACK, m.pack_indices([0]), bench.run, 0)
    for who in (second, first, first):
        bench.send(who, ack)
    assert (bench.status()["acks"], bench.refused()) == (1, {"role": 1, "stale": 1})


def test_a_slow_or_lost_learner_changes_no_decision_and_nothing_piles_up():
    bench, controller = learning(), Controller(model())
    bench.full.add(b"learner")
    for k, x in enumerate(np.tile(STATES, (5, 1))):  # the clock stands still, so nothing ages
        assert bench.ask(x) == controller.step(x).schedule.tolist()
        if k == 10_000:
            bench.closed.add(b"learner")
    status = bench.status()
    assert status["unsent"] > 0 and status["unsettled"] < 10_000


def test_modes_switch_while_running_and_exploration_must_be_asked_for():
    bench = learning(learning=False)
    assert "needs learning" in bench.request("mode", learning=False, explore=0.5)["error"]
    bench.request("mode", learning=True, explore=0.5)
    bench.request("channel", name="far", in_service=False)
    for x in STATES[:400]:
        bench.ask(x)
    got = experience(bench)
    assert 0.35 < got.explored.mean() < 0.65
    assert set(got.schedule[got.explored, 0]) == {0, 1, 2}
    assert (got.schedule[:, 1] == -1).all() and not got.known[:, 1].any()
    bench.commands()
    bench.request("mode", learning=False)
    bench.ask(STATES[0])
    assert [command.flags for _, command in bench.commands()] == [0]
    assert bench.status()["explore"] == bench.status()["unsettled"] == 0


def test_a_swap_resets_the_memory_is_saved_and_can_be_undone(tmp_path):
    bench, new = learning(save_to=tmp_path / "live.onnx"), model(gain=0.5, padding=200_000)
    for data, change in (
        (new, lambda: bench.swap(new)),
        (model(), lambda: bench.request("rollback")),
    ):
        assert change()["model"]["checksum"] == checksum(data)
        controller = Controller(data)
        for x in STATES[:20]:
            assert bench.ask(x) == controller.step(x).schedule.tolist()
        wire_rig.until(lambda: bench.status()["model"]["saved_to"])
        assert (tmp_path / "live.onnx").read_bytes() == data
    assert "no earlier model" in bench.request("rollback")["error"]


def test_control_goes_on_while_a_model_loads_and_while_the_disk_hangs(tmp_path, monkeypatch):
    bench, new = learning(save_to=tmp_path / "live.onnx"), model(gain=0.5)
    loading, saving = threading.Event(), threading.Event()
    monkeypatch.setattr(
        loaded_model, "Controller", lambda *a, **k: loading.wait(30) and Controller(*a, **k)
    )
    monkeypatch.setattr(model_files, "write_atomically", lambda *a: saving.wait(30))
    bench.request("upload", size=len(new))
    bench.send(b"operator", m.encode(m.CHUNK, new))
    bench.request("swap")
    assert -1 not in bench.ask(STATES[0]) and bench.status()["model"]["swaps"] == 0
    assert "another model" in bench.swap(new, b"learner")["error"]
    loading.set()
    wire_rig.until(lambda: bench.wait(0.1) or bench.status()["model"]["swaps"])
    assert -1 not in bench.ask(STATES[1]) and bench.status()["model"]["saved_to"] is None
    saving.set()


@pytest.mark.parametrize(
    ("data", "fields", "cause"),
    [
        (lambda: model(gain=0.5).replace(b"toy", b"Toy"), {}, "damaged"),
        (lambda: b"junk", {}, "not an ONNX file"),
        (lambda: model('on_loss = "hold"\nhold_steps = 3'), {}, "but 3 in the new one"),
        (lambda: model(), {}, "in service already"),
        (lambda: model(gain=0.5), {"replaces": "0" * 64}, "has changed meanwhile"),
    ],
)
def test_a_model_that_cannot_take_over_is_refused_with_the_cause(data, fields, cause):
    bench = learning()
    assert cause in bench.swap(data(), b"learner", **fields)["error"]
    assert bench.status()["model"]["checksum"] == checksum(model())


def test_a_learner_can_only_offer_models_and_only_in_learning_mode():
    bench = learning(learning=False)
    assert "learning mode only" in bench.swap(model(gain=0.5), b"learner")["error"]
    for verb in ("stop", "mode", "rollback"):
        assert "not open to this role" in bench.request(verb, b"learner", learning=True)["error"]
    assert bench.status()["mode"] == "deployment"


@pytest.mark.parametrize(("spread", "rollbacks"), [(1.2, 0), (2.5, 1)])
def test_a_swap_is_undone_if_the_deviation_passes_the_threshold(spread, rollbacks):
    bench = learning()
    for x in STATES[:500]:
        bench.ask(x)
    assert bench.swap(model(gain=0.5), b"learner")["model"]["on_trial"]
    for x in STATES[:2000]:
        bench.ask(REST + spread * (x - REST))
    status = bench.status()["model"]
    assert (status["rollbacks"], status["on_trial"]) == (rollbacks, False)
    if rollbacks:
        assert status["checksum"] == checksum(model())
        assert "failed its trial" in bench.swap(model(gain=0.5), b"learner")["error"]


def test_a_set_point_move_is_not_blamed_on_the_model_on_trial():
    bench = learning()
    bench.swap(model(gain=0.5))
    bench.request("setpoint", states={"level": 55})
    for k, x in enumerate(STATES[:400]):
        bench.ask(x + np.array([50 * (1 - 0.9**k), 0, 0]))
    assert bench.status()["model"]["on_trial"]
