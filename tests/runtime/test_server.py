"""Service, handshakes, refusals and alarms, on a fake clock."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wire_rig
from dira_protocol.wire import messages as m
from dira_protocol.wire.handshake import Claim, Hello
from dira_runtime import Controller
from server_bench import Bench
from wire_rig import REST

X = REST + np.array([3.0, 2.0, 0.1])
IDLE = [-1, -1]


def noise(count, scale=0.1):
    return REST + np.random.default_rng(0).normal(size=(count, 3)) * scale


def packets(bench):
    return sorted(p for _, command in bench.commands() for p in m.unpack_packets(command.body))


def test_each_channel_carries_its_actuator_s_inputs_and_nobody_is_asked_for_an_ack():
    bench, controller = Bench().join_all(), Controller(wire_rig.model())
    for step, x in enumerate(noise(20)):
        expected = controller.step(x)
        assert bench.ask(x) == expected.schedule.tolist()
        commands = bench.commands()
        assert len(commands) == 2
        for who, command in commands:
            assert command[1:4] == (0, bench.run, step)
            ((j, i, inputs),) = m.unpack_packets(command.body)
            assert (who.decode(), expected.schedule[j]) == (bench.layout.actuators[i], i)
            assert list(inputs) == expected.control[bench.layout.inputs_of(i)].tolist()


def test_only_the_newest_state_is_answered_and_the_controller_hears_of_the_gap():
    bench, controller = Bench().join_all(), Controller(wire_rig.model())
    states = noise(400)
    for turn in states.reshape(-1, 4, 3):
        for x in turn[:3]:
            bench.server.receive(b"plant", bench.state(x))
        skipped = 3 if bench.step > 3 else 0
        assert bench.ask(turn[3]) == controller.step(turn[3], skipped=skipped).schedule.tolist()
        assert {command.step for _, command in bench.commands()} == {bench.step - 1}
    assert (bench.status()["steps"], bench.status()["misses"]["skipped"]) == (100, 297)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (lambda b: b.state(X, step=0), "stale"),
        (lambda b: b.state(X, run=b.run + 1), "stale"),
        (lambda b: b.state([0, math.nan, 0]), "non_finite"),
        (lambda b: b.state(X)[:-1], "truncated"),
        (lambda b: b"DIRA", "truncated"),
        (lambda b: b.state([1, 2, 3, 4]), "oversized"),
        (lambda b: b.state(np.zeros(2**15)), "oversized"),
        (lambda b: b.state(X, step=2**63), "malformed"),
        (lambda b: m.encode(200), "unknown"),
        (lambda b: b"GET / HTTP/1.1 and so on and on", "unknown"),
        (lambda b: b"DIRA\2" + b.state(X)[5:], "version"),
        (lambda b: m.encode(m.REQUEST, b'{"do":"stop"}'), "role"),
    ],
)
def test_a_bad_message_is_refused_and_counted_and_service_goes_on(frame, cause):
    bench = Bench().join_all()
    bench.ask(X)
    bench.commands()
    bench.send(b"plant", frame(bench))
    assert (bench.commands(), bench.refused()) == ([], {cause: 1})
    assert bench.ask(X) != IDLE


def test_a_non_finite_control_is_counted_and_not_sent():
    bench = Bench(wire_rig.model(gain=10.0)).join_all()
    with np.errstate(over="ignore"):
        assert bench.ask([1e308, 0, 0]) == IDLE
    assert (bench.commands(), bench.status()["misses"]["non_finite"]) == ([], 1)
    assert bench.ask(X) != IDLE


def test_a_flood_is_counted_and_holds_no_state_up():
    bench = Bench().join_all()
    bench.server.receive(b"plant", bench.state(X))
    due = [bench.server.receive(b"noisy", b"junk") or bench.server.due for _ in range(1000)]
    assert due.index(True) < 20
    assert bench.refused() == {"truncated": 100, "flood": 900}
    assert bench.ask(X) != IDLE


def test_a_flood_of_states_is_still_answered():
    bench = Bench().join_all()
    while not bench.server.due:
        bench.server.receive(b"plant", bench.state(X))
        bench.now += 1e-5
        assert bench.now < 100.1


VERBS = ["status", "upload", "swap", "mode", "channel", "setpoint", "on_alarm", "rollback", "?"]
KEYS = ["size", "replaces", "learning", "explore", "name", "in_service", "states", "stop"]
REQUESTS = st.fixed_dictionaries(
    {"do": st.sampled_from(VERBS)}, optional=dict.fromkeys(KEYS, wire_rig.JSON_VALUES)
)
FRAMES = st.tuples(
    st.sampled_from([b"plant", b"pump", b"operator", b"nobody"]),
    st.sampled_from([*range(7), *range(16, 21), *range(32, 37), *[m.REQUEST, m.STATE] * 6]),
    st.binary(max_size=12) | st.binary(min_size=24, max_size=24) | REQUESTS.map(m.pack_json),
    st.integers(0, 20) | st.integers(0, 2**64 - 1),
)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.lists(FRAMES, max_size=15), st.lists(REQUESTS, max_size=5))
def test_no_run_of_messages_breaks_the_server(frames, requests):
    bench = Bench(learning=True).join_all()
    with np.errstate(over="ignore"):
        for fields in requests:
            bench.send(b"operator", m.encode(m.REQUEST, m.pack_json(fields)))
        for who, kind, body, step in frames:
            bench.send(who, m.encode(kind, body, bench.run, step))
    bench.alive.clear()
    bench.wait(1.2)
    assert m.pack_json(bench.status())
    bench.join_all()
    for name in bench.layout.channels:
        bench.request("channel", name=name, in_service=True)
    bench.request("resume")
    assert bench.ask(X) != IDLE


LAYOUT = wire_rig.scenario().layout


@pytest.mark.parametrize(
    ("hello", "reason"),
    [
        (Hello("plant", ("level", "flow")), "3 states in the loop, but 2 in the peer"),
        (Hello("plant", ("flow", "level", "heat")), "states[0] is named 'level' in the loop"),
        (Hello("learner", layout=replace(LAYOUT, channels=("a", "b"))), "channels[0] is named"),
        (Hello("learner", layout=replace(LAYOUT, trim=(0.0,) * 4)), "trim[0] is 0.5 in the loop"),
        (Hello("actuator"), "must name one actuator or more"),
        (Hello("actuator", actuators=(Claim("pump", 1),) * 2), "each once"),
        (Hello("admin"), "role is not open"),
    ],
)
def test_a_peer_that_does_not_fit_is_told_why(hello, reason):
    bench = Bench()
    assert reason in bench.hello(b"new", hello)
    assert not any(bench.status()["peers"].values())


def test_another_version_is_told_both():
    bench = Bench()
    bench.send(b"new", b"DIRA\7" + Hello("operator").encode()[5:])
    assert b"version 1 in the loop, but 7 in the peer" in bench.inbox(b"new", m.REFUSE)[0].body


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_a_second_plant_waits_until_the_first_is_gone_and_starts_afresh(fault):
    bench = Bench().join_all()
    first = [bench.ask(x) for x in noise(20)]
    assert "the plant is already connected" in bench.hello(b"next", Hello("plant", LAYOUT.states))
    old_run = bench.run
    if fault == "killed":
        bench.closed.add(b"plant")
    else:
        bench.alive.remove(b"plant")
        bench.wait(1.2)
    bench.join_plant(b"next")
    assert bench.run != old_run
    for step, (x, schedule) in enumerate(zip(noise(20), first, strict=True)):
        bench.send(b"next", bench.state(x, step))
        assert bench.inbox(b"next", m.SCHEDULE)[0].body == m.pack_indices(schedule)


def test_states_that_queued_while_the_server_stalled_are_not_answered():
    bench = Bench().join_all()
    bench.now += 5
    bench.send(b"plant", bench.state(X))
    assert bench.commands() == []
    assert bench.inbox(b"plant")[-1].kind == m.WHO


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_no_channel_is_wasted_on_an_actuator_that_is_gone(fault):
    bench = Bench().join_all()
    assert 0 in bench.ask(X)
    bench.alive.remove(b"pump")
    if fault == "killed":
        bench.closed.add(b"pump")
        bench.ask(X)
    else:
        bench.wait(1.2)
        assert bench.inbox(b"plant", m.BEAT)[-1].body == b"\0\0"
    assert sorted(bench.ask(X)) == [1, 2]
    assert [a["connected"] for a in bench.status()["actuators"]] == [False, True, True]
    bench.closed.clear()
    bench.hello(b"pump", Hello("actuator", actuators=(Claim("pump", 1),)))
    assert 0 in bench.ask(X)


def test_a_channel_goes_out_of_service_and_back():
    bench = Bench().join_all()
    bench.request("channel", name="near", in_service=False)
    assert bench.ask(X) == [-1, 0]
    assert [p.channel for p in packets(bench)] == [1]
    bench.request("channel", name="near", in_service=True)
    assert -1 not in bench.ask(X)
    assert "no channel is named" in bench.request("channel", name="x", in_service=True)["error"]


def test_the_set_point_moves_only_to_an_equilibrium_and_the_plant_is_told():
    bench = Bench().join_all()
    assert "no equilibrium" in bench.request("setpoint", states={"heat": 25})["error"]
    assert "no state is named" in bench.request("setpoint", states={"hot": 25})["error"]
    bench.request("setpoint", states={"level": 8})
    assert bench.inbox(b"plant", m.SETPOINT)[-1].body == m.pack_floats([8, -1, 20])
    bench.ask([8, -1, 20])
    assert [p.inputs for p in packets(bench)] == [(0.5,), (1.0, 2.0)]


@pytest.mark.parametrize("stop", [False, True])
@pytest.mark.parametrize(
    ("alarm", "states"),
    [("runaway", REST + np.outer(1.2 ** np.arange(60), [0.1, 0, 0])), ("frozen", [X] * 101)],
)
def test_an_alarm_stops_the_commands_only_if_so_set(alarm, states, stop):
    bench = Bench(stop_on_alarm=stop).join_all()
    assert all(bench.ask(x) != IDLE for x in noise(300))
    assert bench.status()["alarm"] is None
    schedules = [bench.ask(x) for x in states]
    assert (bench.status()["alarm"], bench.status()["alarms"][alarm]) == (alarm, 1)
    assert (schedules[-1] == IDLE) == (bench.ask(REST) == IDLE) == stop
    assert bench.status()["stopped"] == (alarm if stop else None)
    bench.request("resume")
    assert bench.ask(states[-1]) != IDLE != bench.ask(states[-1])


@pytest.mark.parametrize("stop", [False, True])
def test_a_sensor_that_stays_at_nan_raises_an_alarm(stop):
    bench, dead = Bench(stop_on_alarm=stop).join_all(), [0, math.nan, 0]
    for x in [*[dead] * 9, X, *[dead] * 9]:
        bench.ask(x)
    assert bench.status()["alarm"] is None
    bench.ask(dead)
    assert (bench.status()["alarm"], bench.status()["alarms"]["non_finite"]) == ("non_finite", 1)
    assert (bench.ask(X) == IDLE) == stop


def test_a_server_that_starts_stopped_waits_for_the_operator():
    bench = Bench(start_stopped=True).join_all()
    assert bench.ask(X) == IDLE
    bench.request("resume")
    assert bench.ask(X) != IDLE


def test_a_far_start_and_a_far_set_point_raise_no_alarm():
    bench = Bench().join_all()
    for k in range(100):
        bench.ask(REST + np.array([1e4 * 0.8**k, 0, 0]))
    bench.request("setpoint", states={"level": 1e6})
    bench.ask(REST)
    assert not any(bench.status()["alarms"].values())


def test_the_status_has_the_rate_the_estimate_and_the_waits():
    bench = Bench(wire_rig.model(quality=0.75)).join_all()
    for _ in range(5):
        bench.wait(0.1)
        bench.ask(REST + np.array([300.0, 200.0, 0.0]))
    status = bench.request("status")
    assert status["rate"] == pytest.approx(10)
    assert [(c["quality"], c["ack_rate"]) for c in status["channels"]] == [(0.75, None)] * 2
    bench.wait(3)
    assert bench.status()["actuators"][0]["since_served"] == pytest.approx(3)
    assert bench.status()["rate"] == 0


def test_memory_does_not_grow_with_the_steps():
    bench, sizes = Bench(learning=True).join_all(), []
    tracemalloc.start()
    for _ in range(3):
        for k, x in enumerate(noise(1000)):
            bench.ask(x)
            if k % 100 == 0:
                bench.wait(0.1)
            bench.commands()
            bench.inbox(b"operator")
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 8 * 1000
