"""States that do not come, and commands that do not get through."""

from pathlib import Path

import numpy as np
import pytest

import toy_model
from dira_emulator import load_scenario, make_scenario
from dira_protocol.wire import messages
from server_bench import Bench, ClosedLoop
from structured_policies import untrained_model
from wire_rig import REST, raised

NOISE = np.random.default_rng(0).normal(size=(500, 3)) * 0.1


def rig(pole=0.9, **keys):
    """Two loops, with a channel each."""
    given = {"noise": 0.01, "W": 1, "R": 0.1, "actuator_names": ["pump", "valve"]} | keys
    case = make_scenario(pole * np.eye(2), np.eye(2), dt=0.02, channels=[0.05, 0.05], **given)
    loop = ClosedLoop(case, toy_model.build(case, stored=True))
    loop.loss[:] = 0.05
    return loop


@pytest.mark.parametrize("pole", [0.9, 1.05])
@pytest.mark.parametrize(
    ("loss", "alarm"), [([1, 1], ("outage", None)), ([0, 1], ("actuator", "valve"))]
)
def test_commands_that_have_no_effect_raise_one_alarm_until_they_have(pole, loss, alarm):
    loop = rig(pole)
    loop.go(100)
    loop.loss[:] = loss
    for _ in range(24):
        loop.go(25 * (alarm not in loop.standing()))
    assert alarm in loop.standing()
    assert loop.status()["alarms"][alarm[0]] == 1
    assert loop.standing() == [alarm] or pole > 1
    loop.loss[:] = 0
    assert loop.go(300)["alarm"] is None


def test_a_cut_on_a_gentle_loop_is_found_by_the_models_own_test():
    room = load_scenario(Path(__file__).parents[1] / "faults/room.toml")
    loop = ClosedLoop(room, untrained_model(room))
    loop.go(100)
    loop.loss[:] = 1
    for _ in range(40):
        loop.go(25 * (not loop.standing()))
    assert loop.standing() == [("outage", None)]
    loop.loss[:] = 0
    assert loop.go(100)["alarm"] is None


@pytest.mark.parametrize("gain", [0.6, 1.5])
def test_a_plant_that_differs_from_its_model_and_bears_a_moving_load_raises_none(gain):
    loop = rig(C=np.eye(2), measurement_noise=1e-3, loads=np.eye(2), track=[0, 1])
    loop.A, loop.B = 0.95 * loop.A, gain * loop.B
    for k in range(600):
        loop.load[:] = 0.3 * np.sin(k / 20), k > 300
        loop.go(1)
    assert raised(loop.status()) == {}


def test_an_actuator_that_stays_away_is_named_and_so_are_channels_that_are_all_out():
    bench = Bench().join_all()
    bench.send(b"pump", messages.encode(messages.BYE))
    bench.alive.remove(b"pump")
    for x in REST + NOISE[:120]:
        bench.ask(x)
        bench.now += 0.02 - 0.1
        bench.wait(0.1)
    assert bench.standing() == [("actuator", "pump")]
    for name in ("near", "far"):
        bench.request("channel", name=name, in_service=False)
    bench.wait(0.1)
    assert [a["text"] for a in bench.status()["standing_alarms"]] == ["no channel is in service"]


@pytest.mark.parametrize(("spacing", "slow"), [(0.024, False), (0.2, True)])
def test_states_that_come_far_too_slowly_raise_one_alarm(spacing, slow):
    bench = Bench(peer_timeout=100).join_all()
    for x in REST + NOISE[:200]:
        bench.now += spacing
        bench.ask(x)
    assert raised(bench.status()) == ({"slow": 1} if slow else {})
    texts = [alarm["text"] for alarm in bench.status()["standing_alarms"]]
    assert texts == ["states come every 0.2 s, but the period is 0.02 s"] * slow


@pytest.mark.parametrize("goodbye", [True, False])
def test_a_plant_that_falls_silent_without_a_goodbye_is_an_alarm(goodbye):
    bench = Bench().join_all()
    bench.ask(REST)
    bench.alive.remove(b"plant")
    if goodbye:
        bench.send(b"plant", messages.encode(messages.BYE))
    bench.wait(5)
    assert bench.standing() == ([] if goodbye else [("slow", None)])


def test_a_plant_that_is_lost_with_an_input_at_its_limit_has_that_input_named():
    loop = rig(1.0, input_min=[-np.inf, -0.01], input_max=[np.inf, 0.01])
    loop.go(5)
    loop.x[1] = 100
    (alarm,) = loop.go(2)["standing_alarms"]
    assert alarm["kind"] == "runaway" and alarm["text"].endswith("without effect: 'valve'")
