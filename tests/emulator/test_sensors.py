"""Wireless sensors, slow actuators and kept bounds in the emulators, against the simulator."""

import json
import re
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

from dira_cli import plant_run
from dira_cli.main import main
from dira_emulator import Event, Simulator, emulate, load_scenario
from dira_emulator.examples import example_path
from dira_emulator.nodes import datagram_inlet
from dira_plant.nonlinear.sources import dynamics_factory
from dira_protocol.datagrams.pairing import SensorPairing
from dira_protocol.datagrams.poller import Answer, Poller
from dira_protocol.gateway.pair import pair
from dira_protocol.wire.messages import TICK, Message, Reading
from dira_runtime import Controller
from structured_policies import untrained_model

SCENARIO = """
[plant]
dt = 0.02
A = [[0.9, 0, 0.05], [0.02, 0.9, 0], [0, 0, 0.5]]
B = [[0.2, 0], [0, 0.2], [0, 0.1]]
C = [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]]
loads = [[0.1, 0], [0, 0.1], [0, 0]]
noise = 1e-4
measurement_noise = 1e-4
output_names = ["left", "pipe", "right", "sum"]
outputs_per_sensor = [1, 1, 2]
sensor_names = ["float", "meter", "gauges"]
wired_sensors = ["meter"]
actuator_names = ["pump", "valve"]
track = ["left", "right"]
input_min = -1
input_max = 1
input_rate = [2, inf]
keep_max = [0.5, inf, inf, inf]
on_loss = "plan"
plan_steps = 3
[cost]
W = 1
R = 1
packet = 1e-4
[[channel]]
carries = "both"
loss = 0.2
reach = [0.5, 1]
[[channel]]
carries = "both"
loss = 0.3
[[channel]]
carries = "readings"
loss = 0.1
"""
# The load is more than the pump can take out, so the bound has to give way.
SCRIPT = [Event(10, loads=[3, 0.3]), Event(50, loads=[0, 0]), Event(30, reference={"right": 0.2})]
SCRIPT += [Event(60, sensors={"sum": "missing"}), Event(70, sensors={"gauges": "missing"})]
SCRIPT += [Event(80, sensors={"gauges": "ok"})]
STEPS = 100


class Leaky:
    def step(self, x, u, loads):
        return [0.9, 0.88, 0.5] * x - 0.02 * x**2 + np.r_[0.2 * u + 0.1 * loads, 0.1 * u[1]]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    (path := tmp_path_factory.mktemp("wireless") / "rig.toml").write_text(SCENARIO)
    return path


@pytest.fixture(scope="module")
def files(scenario):
    (model := scenario.with_suffix(".onnx")).write_bytes(untrained_model(load_scenario(scenario)))
    return scenario, model


@pytest.fixture(scope="module")
def simulated(files):
    """For each step: the state, the nodes served, whether they were reached, and the inputs."""
    scenario, controller, rows = load_scenario(files[0]), Controller.load(files[1]), []
    simulator = Simulator(scenario, 1, 3, dynamics=dynamics_factory(Leaky)(scenario.plant, 1, 3))
    for k in range(STEPS):
        simulator.disturb([3, 0.3] if 10 <= k < 50 else 0, reference := [0, 0.2 * (k >= 30)])
        working, state = [True, True, not 70 <= k < 80, not 60 <= k < 80], simulator.state[0]
        came = simulator.came[0] & working
        decision = controller.step(simulator.outputs[0], reference=reference, sensors=came)
        outcome = simulator.step(decision.nodes(2)[None], decision.plan[None])
        rows.append((state, decision.nodes(2), outcome.delivered[0], outcome.applied[0]))
    return list(map(np.array, zip(*rows, strict=True)))


@pytest.mark.parametrize("link", ["zeromq", "udp"])
def test_the_emulation_follows_the_simulator(files, simulated, link):
    options = {"link": link, "learning": link == "udp", "processes": 1, "dynamics": Leaky}
    result = emulate(*files, steps=STEPS, seed=3, events=SCRIPT, **options)
    states, nodes, delivered, inputs = simulated
    np.testing.assert_allclose(result.states, states, rtol=1e-12)
    assert (result.missed, result.delivered) == (0, delivered.sum())
    assert result.acks == options["learning"] * delivered[nodes < 2].sum()
    answered = (delivered & (nodes == 4))[np.r_[:69, 79 : STEPS - 1]]  # the last is not awaited
    assert result.status["sensors"][-1]["readings"] == answered.sum()
    assert not delivered[nodes >= 2].all() and (nodes < 0).any()
    args = Mock(states=None, outputs=None)
    report = json.loads((said := plant_run.finish(args, result)).to_json())
    names = {"pump": 0, "valve": 1, "float": 2, "gauges": 4}
    assert report["slots"] == pytest.approx({k: (nodes == i).mean() for k, i in names.items()})
    (bound,), (rate,) = report["limits"]["bounds"], report["limits"]["rates"]
    assert 0 < bound["crossed"] == pytest.approx((states[:, 0] > 0.5).mean())
    assert (bound["output"], bound["furthest"]) == ("left", pytest.approx(states[:, 0].max()))
    assert rate["fastest"] == pytest.approx(2) == np.abs(np.diff(inputs[:, 0])).max() / 0.02
    assert re.search(rf"left +keep_max 0.5 +{bound['crossed']:.2%}", said.text)
    assert re.search(rf"\(idle\) +{(nodes < 0).mean():.3f}", said.text)


@pytest.mark.parametrize(
    ("ticks", "passes", "answers"),
    [([4], True, []), ([4, 5], True, [(7.0, 8.0)]), ([4, 5], False, []), ([4, 6], True, [])],
    ids=["its step goes on", "it has ended", "the poll is lost", "the next has ended too"],
)
def test_in_real_time_a_poll_is_answered_only_as_its_step_ends(
    ticks, passes, answers, scenario, monkeypatch
):
    layout, port = load_scenario(scenario).layout, Mock()
    *paths, _ = pair(layout, [0, 4], scenario.parent / f"{ticks}{passes}", for_c=False)
    gateway = Poller([SensorPairing.load(paths[1])], 1, 0, 20_000)
    gateway.begin(1, 5, 100_000, 0)
    port.receive.side_effect = [[(gateway.seal(Reading(1, 2), 100_000), None)], []]
    monkeypatch.setattr("dira_protocol.datagrams.ports.open_port", lambda *_, **__: port)
    with closing(datagram_inlet.PollInlet(layout, paths, ["udp://127.0.0.1:0"])) as inlet:
        for step in ticks:
            inlet.tick(Message(TICK, 0, 1, step, b""))
            inlet.read()
            inlet.release(Mock(passes=lambda *_: passes, reading=lambda node: (7.0, 4 + node)))
    sent = [gateway.take(call.args[0], 120_000) for call in port.send.call_args_list]
    assert sent == [Answer(Reading(1, 2, values), timely=True) for values in answers]
    assert inlet.late == (6 in ticks)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--name", "meter"], "no wireless sensor is named 'meter'; it has 'float', 'gauges'"),
        (["--index", "1"], "no wireless sensor has the index 1"),
        (["--index", "3"], "--index runs from 0 to 2"),
        (["--listen", "udp://127.0.0.1:0", "--pairing", "pump.pairing"], "for the actuator 'pump'"),
    ],
)
def test_what_is_no_wireless_sensor_is_refused(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.toml").write_text(SCENARIO)
    pair(load_scenario("rig.toml").layout, [0], tmp_path, for_c=False)
    assert main(["sensor", "rig.toml", *words]) == 2
    assert message in capsys.readouterr().err


def test_a_scenario_with_no_wireless_sensor_is_refused(capsys):
    assert main(["sensor", str(example_path("batch-reactor"))]) == 2
    assert "has no wireless sensor" in capsys.readouterr().err
