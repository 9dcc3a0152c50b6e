"""The server with wireless sensors, on a fake clock."""

import csv
import itertools
from functools import cache

import numpy as np
import pytest
from prometheus_client import generate_latest

from dira_cli import summaries
from dira_protocol import Experience
from dira_protocol.wire import messages as m
from dira_protocol.wire.experience import unpack_rows
from dira_protocol.wire.handshake import Hello
from dira_runtime.delivery import Chain, Delivery
from dira_runtime.recording.recorder import Recorder
from dira_runtime.recording.replay import replay
from dira_runtime.server.metrics import StatusCollector
from dira_runtime.server.monitoring.silence import SilenceCheck
from server_bench import Bench, ClosedLoop
from structured_policies import untrained_model
from wire_rig import raised, wireless_tanks

PERIOD, REST, FAR = 0.02, [10.0, 12.0], [1e6, 1e6]
HOLD = {"on_loss": "hold", "hold_steps": 30, "loss": 0.1}
CASES = {
    "shared": {"carries": ("both",)},
    "split": {"carries": ("commands", "readings", "readings")},
    "mixed": {"carries": ("commands", "readings"), "wired_sensors": ("right",)},
    "ample": {},
    "priced": {"packet": 0.003},
}


@cache
def rig(case):
    scenario = wireless_tanks(**HOLD, **CASES[case])
    return scenario, untrained_model(scenario)


def closed(case, steps=100, **options):
    """At rest under a load, with both inputs near -0.5."""
    loop = ClosedLoop(*rig(case), **options)
    loop.load[:], loop.loss[:] = 1, 0.1
    loop.go(steps)
    return loop


def polled(case="split", **options):
    """A bench whose next state has been sent, and the polls that it waits for."""
    bench = Bench(rig(case)[1], **options).join_all()
    bench.ask(REST)
    bench.now += PERIOD
    bench.send(b"plant", bench.state(FAR))
    return bench, bench.polls()


def values(bench):
    return [output["value"] for output in bench.status()["outputs"]]


def passes(bench, seconds):
    bench.now += seconds
    bench.server.work()


def test_a_step_is_decided_when_its_last_poll_is_answered_and_never_from_the_plants_word():
    bench, (left, right) = polled()
    bench.answer(*left, [10.5])
    assert bench.status()["steps"] == 1
    bench.answer(*right, ())
    assert bench.status()["steps"] == 2 and values(bench) == [10.5, None]
    assert bench.status()["estimate"]["right"] == pytest.approx(12, abs=0.5)
    assert sorted(m.unpack_indices(bench.inbox(b"plant")[-1].body, -1, 4)[1:]) == [2, 3]


def test_wired_and_polled_readings_are_joined():
    bench = Bench(rig("mixed")[1]).join_all()
    bench.ask([1e6, 12.1])
    bench.answer(*bench.polls()[0], [10.1])
    bench.ask([1e6, 12.2])
    assert values(bench) == [10.1, 12.2]


def test_late_unasked_repeated_and_foreign_readings_are_dropped_and_counted():
    bench, (left, right) = polled()
    who, (run, step), poll = left
    bench.answer(b"right", (run, step), poll, [1])
    bench.answer(who, (run, step + 1), poll, [2])
    bench.answer(who, (run, step), poll._replace(channel=0), [3])
    bench.answer(*left, [4, 4])
    bench.answer(*left, [np.inf])
    bench.answer(*left, [10.5])
    bench.answer(*left, [5])
    assert bench.refused() == {"role": 1, "stale": 3, "malformed": 1, "non_finite": 1}
    assert bench.server.pause == pytest.approx(PERIOD / 2)
    passes(bench, 0.51 * PERIOD)
    bench.answer(*right, [6])
    status = bench.status()
    assert status["steps"] == 2 and values(bench) == [10.5, None]
    assert status["misses"]["late_readings"] == status["sensors"][1]["late"] == 1


def test_the_deadline_follows_the_readings_delay_and_a_late_one_moves_it():
    bench, polls = polled()
    passes(bench, 0.001)
    for poll in polls:
        bench.answer(*poll, [11])
    bench.now += PERIOD
    bench.send(b"plant", bench.state(FAR))
    late = bench.polls()[0]
    assert bench.server.pause == pytest.approx(0.002)
    passes(bench, 0.004)
    bench.answer(*late, [11])
    assert bench.status()["steps"] == 3
    assert bench.status()["reading_deadline"] == pytest.approx(0.008)


def test_a_reading_is_not_used_for_a_later_step_than_its_own():
    bench = Bench(rig("split")[1]).join_all()
    bench.join_sensor(0, timed=True)
    for skipped, stall, seen in [(1, 0, [None, None]), (0, 5 * PERIOD, [None, 11])]:
        bench.ask(FAR)
        for poll in bench.polls():
            bench.answer(*poll, [11])
        bench.step, bench.now = bench.step + skipped, bench.now + stall
        bench.ask(FAR)
        assert values(bench) == seen
        for poll in bench.polls():
            bench.answer(*poll, ())


def test_lockstep_waits_for_a_reading_until_its_sensor_is_gone():
    bench = Bench(rig("mixed")[1]).join_all()
    for step in range(2):
        bench.send(b"plant", m.encode(m.STATE, m.pack_floats(REST), bench.run, step, m.LOCKSTEP))
    bench.wait(0.5)
    assert bench.status()["steps"] == 1
    bench.send(b"left", m.encode(m.BYE))
    assert bench.status()["steps"] == 2


@pytest.mark.parametrize(("case", "steps"), [("split", 9), ("mixed", 0)])
def test_with_no_wired_sensor_and_no_plant_the_server_keeps_the_time(case, steps):
    bench = Bench(rig(case)[1]).join_all()
    bench.send(b"plant", m.encode(m.BYE))
    bench.alive.remove(b"plant")
    bench.wait(1.5)
    assert bench.status()["steps"] == 0  # no sensor has a clock
    for s in bench.layout.wireless:
        bench.join_sensor(s, timed=True)
    start = bench.now
    for k in [*range(1, 8), 11]:  # with a stall at the end
        bench.now = start + (k + 0.01) * PERIOD
        for poll in bench.polls():
            bench.answer(*poll, [11])
        bench.server.work()
    status = bench.status()
    assert status["steps"] == steps
    if steps:
        assert (status["step"], status["misses"]["skipped"]) == (11, 3)
        assert bench.server.pause == pytest.approx(0.99 * PERIOD)
        (poll, *_) = bench.inbox(b"left", m.POLL) + bench.inbox(b"right", m.POLL)
        began = m.split_time(poll)[1]
        assert began == pytest.approx(1e6 * (start + 11 * PERIOD), abs=1)
        bench.join_plant()
        passes(bench, 3 * PERIOD)
        assert bench.status()["steps"] == steps


def test_the_chance_of_a_silence_is_that_of_every_path_of_the_chain():
    chain = Chain.of([[0.98, 0.02], [0.1, 0.9]], [0.3, 0.99])
    delivery, steps = Delivery(np.ones(1), np.ones((1, 1)), (chain,)), [0, 1, 2, 5, 8]
    check, expected = SilenceCheck(0), 0.0
    for step in steps:
        check.see_loss(step, 0, 0, delivery)
    for path in map(np.array, itertools.product((0, 1), repeat=9)):
        chance = [5 / 6, 1 / 6][path[0]] * chain.transition[path[:-1], path[1:]].prod()
        expected += chance * chain.loss[path[steps]].prod()
    assert check._silences[0].chance == pytest.approx(expected)

    def polls_to_alarm(spacing):
        check = SilenceCheck(0)
        return next(
            k
            for k in itertools.count(1)
            if check.see_loss(k * spacing, 0, 0, delivery) or check.findings
        )

    assert polls_to_alarm(1) > 150 and polls_to_alarm(200) == 24  # 0.415²⁴ < 1e-9 < 0.415²³


def test_a_silent_sensor_is_one_alarm_until_it_answers():
    loop = closed("split", 25)
    loop.loss[2] = 1
    assert raised(loop.go(90)) == {}
    status = loop.go(110)
    assert raised(status) == {"sensor": 1} and loop.standing() == [("sensor", "left")]
    assert "'left' has not answered its last" in summaries.headline(status)
    metrics = generate_latest(StatusCollector(loop.status)).decode()
    assert f'dira_sensor_polls_total{{sensor="left"}} {status["sensors"][0]["polls"]}' in metrics
    assert "Wireless sensor" in summaries.tables(status)
    loop.loss[2] = 0
    loop.go(40)
    assert loop.standing() == []


def test_a_sensor_goes_out_of_service_with_all_its_outputs_and_its_alarm():
    keys = {"C": ((1, 0, 0), (0, 1, 0), (1, 0, 0), (0, 0, 1)), "outputs_per_sensor": (1, 1, 2)}
    names = {"output_names": ("left", "right", "twin", "flow"), "sensor_names": ("a", "b", "spare")}
    bench = Bench(untrained_model(wireless_tanks(**keys, **names))).join_all()
    bench.ask(np.zeros(4))
    bench.send(b"spare", m.encode(m.BYE))
    bench.wait(2.2)
    assert ("sensor", "spare") in bench.standing()
    assert "must stay in service" in bench.request("sensor", name="b", in_service=False)["error"]
    status = bench.request("sensor", name="spare", in_service=False)
    assert [output["in_service"] for output in status["outputs"]] == [True, True, False, False]
    bench.wait(0.1)
    assert ("sensor", "spare") not in bench.standing()


def test_a_sensor_that_is_gone_or_has_no_channel_is_named():
    bench = Bench(rig("mixed")[1]).join_all()
    bench.ask(REST)
    bench.send(b"left", m.encode(m.BYE))
    bench.wait(2.2)
    assert ("sensor", "left") in bench.standing()
    bench.request("channel", name="c1", in_service=False)
    bench.wait(0.1)
    assert "no channel for readings" in summaries.headline(bench.status())


def test_channels_are_not_blamed_while_nothing_is_connected_to_them():
    loop = closed("ample", 30)
    for name in loop.layout.nodes:
        loop.send(name.encode(), m.encode(m.BYE))
    assert min(channel["quality"] for channel in loop.go(30)["channels"]) > 0.85


def test_nodes_that_rightly_hear_nothing_for_long_raise_no_alarm():
    scenario = wireless_tanks(**HOLD, packet=10.0, loads=None, track=None)
    loop = ClosedLoop(scenario, untrained_model(scenario))
    status = loop.go(350)
    assert raised(status) == {} and status["packets"] == 0 and status["polls"] <= 4


def test_a_sensor_that_repeats_itself_is_stuck_after_as_many_readings():
    loop = closed("mixed", 100)
    loop.go(175, read=lambda y: np.array([10.001, y[1]]))
    assert loop.standing() == [("stuck", "left")]


@pytest.mark.parametrize("dead", [False, True])
def test_sparse_readings_tell_a_dead_actuator_from_one_that_bears_a_load(dead):
    loop = closed("ample", 0, misfit=0, off_target=0)
    loop.loss[0], loop.load[0] = (1, 0) if dead else (0.1, 1)
    loop.go(540, reference=lambda k: [10 + dead * (k // 6 % 2 - 0.5), 12])
    assert loop.standing() == [("actuator", "pump")] * dead


def test_manual_mode_and_a_stop_share_one_channel_with_the_polls(tmp_path):
    loop = closed("shared", recorder=(recorder := Recorder(tmp_path / "log", 2**22)))
    for verb, inputs in [("manual", [-0.3, -0.4]), ("stop", [0, 0])]:
        before = loop.request(verb, inputs=dict(zip(("pump", "valve"), inputs, strict=True)))
        status = loop.go(70)
        assert (
            np.all(np.array(loop.applied[-60:]) == inputs)
            and status["polls"] > before["polls"] + 30
        )
        assert status["estimate"]["left"] == pytest.approx(loop.y[0], abs=0.05)
    loop.request("resume")
    loop.request("mode", learning=True, explore=0.2)
    assert raised(loop.go(100)) == {} and loop.y == pytest.approx(REST, abs=0.15)
    recorder.close()
    found = replay(tmp_path / "log", export=tmp_path / "log.csv")
    assert (found.steps, found.differing) == (340, 0)
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    read = [before["poll:c0"] for before, row in itertools.pairwise(rows) if row["output:right"]]
    assert set(read) == {"1"} and len(read) == loop.status()["sensors"][1]["readings"]


def test_manual_mode_is_refused_if_it_would_leave_no_slot_for_a_poll():
    bench = Bench(untrained_model(wireless_tanks())).join_all()
    assert "can keep only 1" in bench.request("manual", inputs={"pump": 1, "valve": 1})["error"]


def test_another_model_is_replayed_with_the_recorded_polls(tmp_path):
    closed("priced", 40, recorder=(recorder := Recorder(tmp_path / "log", 2**22)))
    recorder.close()
    (tmp_path / "free.onnx").write_bytes(rig("ample")[1])
    found = replay(tmp_path / "log", tmp_path / "free.onnx")
    assert found.differing_schedules > 0 and found.largest_control_difference < 1
    assert {"left", "right"} & {name for each in found.differences for name in each.replayed}


def test_readings_are_the_acks_of_polls_and_exploring_keeps_to_what_a_channel_carries():
    loop = closed("split", 0, learning=True, explore=0.5)
    loop.hello(b"learner", Hello("learner", experience=True))
    loop.go(61)
    loop.wait(0.7)
    body = b"".join(message.body for message in loop.inbox(b"learner", m.OUTPUT_EXPERIENCE))
    batch = Experience.from_rows(unpack_rows(body, loop.layout), (0, -1))
    assert len(batch) == 60 and batch.explored.any()  # the last step's readings are yet to come
    assert batch.schedule[:, 0].max() < 2 <= batch.schedule[:, 1:].min()
    arrived = (batch.delivered & (batch.schedule == 2)).any(axis=1)
    assert np.array_equal(arrived[:-1], ~np.isnan(batch.state[1:, 0])) and not arrived.all()


@pytest.mark.parametrize("change", ["restart", "swap"])
def test_a_restart_or_a_swap_with_no_first_reading_gives_no_jolt(change, tmp_path):
    loop = closed("shared", 0, state=tmp_path / "state")
    loop.request("reference", outputs={"left": 11})
    loop.go(200)
    if change == "restart":
        loop.restart()
    else:
        other = wireless_tanks(**HOLD, **CASES["shared"], noise=2e-4)
        assert loop.swap(untrained_model(other))["model"]["swaps"] == 1
    levels = [loop.go(1) and loop.y for _ in range(60)]
    assert np.abs(np.array(levels) - [11, 12]).max() < 0.1 and raised(loop.status()) == {}
