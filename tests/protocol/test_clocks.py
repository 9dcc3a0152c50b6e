"""Dating a command across three clocks that differ and drift."""

import random
import time

import pytest

import wire_rig
from dira_protocol.timing import clocks
from dira_protocol.timing.clocks import RoundTripClock
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello
from server_bench import Bench
from wire_rig import REST

PERIOD = 5000


@pytest.mark.parametrize("rate", [1 - 200e-6, 1 + 200e-6])
@pytest.mark.parametrize(("out", "back"), [(100, 100), (50, 600_000), (600_000, 50)])
def test_no_delay_makes_a_command_look_a_quarter_of_a_period_newer(rate, out, back):
    clock, draw, errors = RoundTripClock(PERIOD), random.Random(0), []

    def remote(now):
        return round(rate * now) - 10**10

    for asked in range(0, 10**9, 200_000):
        answered = asked + round(out * (1 + draw.expovariate(1)))
        now = answered + round(back * (1 + draw.expovariate(1)))
        clock.observe(asked, remote(answered), now)
        errors.append(clock.local(remote(now - PERIOD), now) - (now - PERIOD))
    assert max(errors) <= PERIOD / 4
    assert out > PERIOD or back > PERIOD or min(errors) > -PERIOD / 10


def test_a_state_that_was_held_up_keeps_its_age_in_the_command_and_is_counted():
    bench = Bench(wire_rig.model())
    for who, name, size, timed in ((b"new", "pump", 1, True), (b"old", "valves", 2, False)):
        bench.hello(who, Hello("actuator", actuators=(Claim(name, size),), timed=timed))
    bench.join_plant()
    for step, held_up in enumerate((0, 0, 0.6)):
        bench.now = 100 + 0.02 * step + held_up
        body = messages.pack_floats(REST + 1) + messages.TIME.pack(7_000_000 + 20_000 * step)
        bench.send(b"plant", messages.encode(messages.STATE, body, bench.run, step, messages.TIMED))
    times = [messages.split_time(each)[1] for each in bench.inbox(b"new", messages.COMMAND)]
    assert times == pytest.approx([100e6, 100.02e6, 100.04e6], abs=200)
    assert [each.flags for each in bench.inbox(b"old", messages.COMMAND)] == [0, 0, 0]
    bench.send(b"new", messages.encode(messages.BEAT, messages.MISSES.pack(2)))
    misses = bench.status()["misses"]
    assert (misses["held_up"], misses["at_actuators"]) == (1, 2)


@pytest.mark.parametrize("jump", [6_000_000, -6_000_000], ids=["theirs", "ours"])
def test_after_either_clock_halts_one_round_trip_sets_it_right(jump):
    clock = RoundTripClock(PERIOD)
    clock.observe(10**8, 50, 10**8 + 100)
    clock.observe(asked := 2 * 10**8, answered := 10**8 - jump + 50, now := asked + 100)
    assert clock.local(answered - 3 * PERIOD, now) == asked + 50 - 3 * PERIOD


def test_after_the_plant_s_clock_halts_its_states_seem_old_for_under_a_second():
    bench = Bench(wire_rig.model())
    bench.hello(b"pump", Hello("actuator", actuators=(Claim("pump", 1),), timed=True))
    bench.join_plant()
    for step in range(55):
        bench.now = 100 + 0.02 * step + 0.3 * (step >= 5)
        body = messages.pack_floats(REST + 1) + messages.TIME.pack(20_000 * step)
        bench.send(b"plant", messages.encode(messages.STATE, body, bench.run, step, messages.TIMED))
        bench.send(b"pump", messages.encode(messages.BEAT))
    last = bench.inbox(b"pump", messages.COMMAND)[-1]
    assert messages.split_time(last)[1] == pytest.approx(1e6 * bench.now, abs=200)
    assert 20 < bench.status()["misses"]["held_up"] < 50


@pytest.mark.skipif(not hasattr(time, "CLOCK_MONOTONIC_RAW"), reason="there is no such clock")
def test_the_clock_that_peers_compare_is_one_that_is_not_slewed(monkeypatch):
    monkeypatch.setattr(time, "clock_gettime_ns", {time.CLOCK_MONOTONIC_RAW: 7 * 10**9}.get)
    assert (clocks.now(), clocks.seconds()) == (7_000_000, 7)
