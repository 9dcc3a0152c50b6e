"""A real server as its operator and its learner meet it."""

import http.client
import io
import json
import resource
import time
from contextlib import redirect_stdout

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import rigs
import wire_rig
from dira_cli.main import main
from dira_protocol import ActuatorClient, LearnerClient, PlantClient, Verdict
from dira_protocol.transport.sockets import MAX_FRAME_BYTES
from dira_protocol.wire import messages
from wire_rig import PATIENCE, REST, model, until


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with wire_rig.Rig(tmp_path_factory.mktemp("live")) as made:
        made.model.write_bytes(model(quality=0.75))
        made.serve()
        made.loop("--realtime")
        made.advance()
        yield made


def operate(live, *words):
    common = ("--connect", live.address, "--timeout", PATIENCE, "--json")
    with redirect_stdout(io.StringIO()) as out:
        assert main(["operate", *map(str, words + common)]) == 0
    return json.loads(out.getvalue())


def test_every_action_of_operate(live):
    assert operate(live, "learning", "--explore", 0.1)["explore"] == 0.1
    live.advance("acks")
    assert operate(live, "deployment")["mode"] == "deployment"
    assert not operate(live, "channel-out", "far")["channels"][1]["in_service"]
    assert operate(live, "channel-in", "far")["channels"][1]["in_service"]
    assert operate(live, "setpoint", "level=-6")["setpoint"] == {
        "level": -6,
        "flow": -1,
        "heat": 20,
    }
    (other := live.folder / "other.onnx").write_bytes(model(gain=0.9))
    first = operate(live, "swap", other)["model"]["previous"]
    assert operate(live, "rollback")["model"]["checksum"] == first
    assert operate(live, "limit", "level=-50:", "heat=:99")["outputs"][0]["min"] == -50
    assert operate(live, "limit", "level=default")["outputs"][0]["min"] is None
    assert operate(live, "stop")["stopped"] == "operator"
    assert operate(live, "manual", "heater=3.25")["manual"]["heater"] == 3.25
    assert operate(live, "resume")["stopped"] is None
    assert operate(live, "on-alarm", "stop")["on_alarm"] == "stop"
    until(lambda: live.operator.status()["model"]["saved_to"])
    assert (live.folder / "rig.live.onnx").read_bytes() == live.model.read_bytes()
    refused = rigs.dira("operate", "setpoint", "heat=1", "--connect", live.address)
    assert refused.returncode == 2 and "'heat' would not stay there" in refused.stderr
    live.operator.set_stop_on_alarm(False)


def test_status_in_words(live):
    text = rigs.dira("status", "--connect", live.address, "--timeout", PATIENCE).stdout
    for words in ("plant 1, actuator 1", "p99", "Misses", "from ACKs", "0.750", "Since served"):
        assert words in text


def test_prometheus_gets_the_same_figures(live):
    exporter = live.start(
        "status", "--connect", live.address, "--timeout", PATIENCE, "--prometheus", 0
    )
    port = int(exporter.said(r"http://127.0.0.1:(\d+)/")[1])
    before, web = live.operator.status(), http.client.HTTPConnection("127.0.0.1", port)
    web.request("GET", "/metrics")
    families = text_string_to_metric_families(web.getresponse().read().decode())
    got = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert before["steps"] <= got["dira_steps_total",] <= live.operator.status()["steps"]
    assert got["dira_channel_quality", "far"] == 0.75
    assert got["dira_latency_seconds", "0.99"] > 0
    assert ("dira_actuator_since_served_seconds", "pump") in got
    assert exporter.stop() == {"port": port}


def test_bad_frames_on_a_real_socket_are_counted_and_service_goes_on(live):
    before = live.operator.status()["refused"]
    with zmq.Context() as context, context.socket(zmq.DEALER) as noisy:
        noisy.linger = 0
        noisy.connect(live.address)
        noisy.send(bytes(messages.MAX_MESSAGE_BYTES + 1))
        noisy.send_multipart([messages.encode(messages.BEAT)] * 3)
        for _ in range(5000):
            noisy.send(b"not a message, though long enough")

        def counted():
            now = live.operator.status()["refused"]
            return [now[k] - before[k] for k in ("oversized", "truncated", "unknown", "flood")]

        until(lambda: sum(counted()) == 5002)
        assert counted()[:2] == [1, 1] and counted()[3] > 0
        noisy.send(bytes(MAX_FRAME_BYTES + 1))
        live.advance(by=10)
        assert sum(counted()) == 5002


def test_a_learner_gets_experience_trades_large_models_and_outlives_a_restart(rig):
    rig.serve("--learning", "--bind", *wire_rig.free_addresses(1), "--rollback-at", 1e6)
    rig.loop("--realtime")
    with LearnerClient(rig.address) as learner:
        assert learner.layout == wire_rig.scenario().layout
        first = until(lambda: (got := learner.receive(1)) and got.delivered.any() and got)
        assert first.state.shape == (len(first), 3) and np.abs(first.state - REST).max() < 10
        assert learner.model() == rig.model.read_bytes()
        incumbent, large = learner.status()["model"]["checksum"], model(gain=0.9, padding=5 * 2**20)
        assert "not an ONNX file" in learner.offer(large[:-100]).cause
        assert learner.offer(large, replaces=incumbent) == Verdict(True)
        assert learner.model() == large
        assert rig.server.stop()["model"]["swaps"] == 1
        assert (rig.folder / "rig.live.onnx").read_bytes() == large
        rig.start(*rig.server.words)
        run = until(lambda: rig.operator.status()["run"])
        later = until(lambda: (got := learner.receive(1)) and run in got.run and got)
        assert not later.follows[later.run.tolist().index(run)]


def test_a_bad_model_is_rolled_back_on_a_live_loop(rig):
    rig.serve()
    rig.loop()
    first = rig.advance(by=250)["model"]["checksum"]
    rig.operator.swap(model(gain=3.0))
    status = until(lambda: (s := rig.operator.status())["model"]["rollbacks"] and s)
    assert status["model"]["checksum"] == first
    rig.advance(by=100)
    assert rig.operator.status()["alarm"] is None and not rig.plant.stop()["diverged"]


def test_on_a_full_disk_recording_and_saving_stop_and_control_goes_on(rig):
    def fill():  # no file may pass 20 kB
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    (kept := rig.folder / "kept.onnx").write_bytes(b"before")
    rig.serve("--record", rig.folder / "log", "--save", kept, preexec_fn=fill)
    rig.loop()
    until(lambda: rig.operator.status()["recording_error"])
    rig.operator.swap(model(gain=0.9, padding=50_000))
    until(lambda: rig.operator.status()["model"]["save_error"])
    status = rig.advance("packets")
    assert (status["recording"], status["model"]["swaps"], kept.read_bytes()) == (
        False,
        1,
        b"before",
    )


def test_alarms_and_a_non_finite_state_from_a_user_s_plant(rig):
    rig.serve("--on-alarm", "stop", "--frozen-steps", 5, "--peer-timeout", PATIENCE)
    with (
        PlantClient(["level", "flow", "heat"], rig.address) as plant,
        ActuatorClient("pump", rig.address),
    ):

        def ask(x):
            assert plant.send(x)
            return plant.schedule(PATIENCE)

        assert ask([np.nan, 0, 0]) == (-1, -1) and plant.absent == (1, 2)
        assert [ask(REST + 0.1) for _ in range(6)] == [(0, 0)] * 5 + [(-1, -1)]
        assert rig.operator.status()["stopped"] == "frozen"
        rig.operator.resume()
        assert [ask(REST + 1e3**k) for k in range(3)] == [(0, 0)] * 2 + [(-1, -1)]
    assert {k: n for k, n in rig.server.stop()["alarms"].items() if n} == {
        "runaway": 1,
        "frozen": 1,
    }
    assert "ALARM at step 5: frozen" in rig.server.log


def test_a_plant_that_pauses_past_the_time_out_is_served_in_a_new_run(rig):
    rig.serve("--peer-timeout", 0.5)
    with PlantClient(["level", "flow", "heat"], rig.address) as plant:
        run = plant.run

        def served():
            time.sleep(0.8)
            return plant.send(REST) and plant.schedule(0.4)

        until(served)
        assert plant.run != run


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda data: data.replace(b"toy", b"Toy"), "damaged"), (lambda _: b"", "not a DIRA model")],
)
def test_serve_refuses_a_bad_model_with_the_cause(rig, change, cause):
    rig.model.write_bytes(change(model()))
    result = rigs.dira("serve", rig.model, "--bind", wire_rig.ANY_PORT)
    assert result.returncode == 2 and f"rig.onnx: {cause}" in result.stderr
