"""Dating a command across three clocks that differ and drift."""

import random

import pytest

import wire_rig
from dira_protocol.timing.clocks import RoundTripClock
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello
from wire_rig import REST, Bench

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
