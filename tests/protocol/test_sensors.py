"""Sensors at a listener: the handshake with no socket, and the client on a real one."""

import math
import threading
from collections import defaultdict
from contextlib import closing
from dataclasses import replace

import pytest

import wire_rig
from dira_protocol import InputError, SensorClient
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import Grant
from dira_protocol.transport.peers import PeerTable
from dira_protocol.transport.sockets import Listener
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello, Refusal, SensorClaim
from dira_protocol.wire.messages import Malformed, Reading
from wire_rig import PATIENCE

LAYOUT = wire_rig.wireless_tanks().layout
KINDS = dict.fromkeys(("plant", "actuator", "sensor"), frozenset({messages.READING}))
LEFT, RIGHT, PUMP = SensorClaim("left", 1), SensorClaim("right", 1), Claim("pump", 1)


class Table(PeerTable):
    def __init__(self, layout=LAYOUT, grants=None):
        self.sent = defaultdict(list)
        super().__init__(layout, KINDS, self._keep, 1.0, grants)

    def _keep(self, who, frame):
        self.sent[who].append(messages.decode(frame))
        return True

    def join(self, who, hello):
        """None, or the text of the refusal."""
        self.receive(who, hello.encode(), 0.0)
        refusals = [m for m in self.sent[who] if m.kind == messages.REFUSE]
        return Refusal.decode(refusals[-1].body).reason if refusals else None


def test_a_gateway_stands_for_both_kinds_and_only_a_plant_that_asks_hears_of_sensors():
    old_layout = replace(LAYOUT, sensors=(), outputs_per_sensor=(), wireless=(), carries=())
    for hello, absent in [
        (Hello("plant", LAYOUT.outputs, layout=LAYOUT, polls=True), (1, 2)),
        (Hello("plant", LAYOUT.outputs, layout=old_layout), (1,)),
    ]:
        table = Table()
        assert table.join(b"plant", hello) is None
        assert table.join(b"both", Hello("actuator", actuators=(PUMP,), sensors=(RIGHT,))) is None
        assert messages.unpack_indices(table.sent[b"plant"][-1].body, 0, 4) == absent
    taken = table.join(b"second", Hello("sensor", sensors=(LEFT, RIGHT)))
    assert taken == "actuator 'pump' and sensor 'right' is already connected, and live"
    table.closed([b"both"])
    assert table.absent() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("hello", "cause"),
    [
        (Hello("sensor"), "must name one sensor or more"),
        (Hello("sensor", sensors=(LEFT, LEFT)), "each once"),
        (Hello("sensor", sensors=(RIGHT,)), "no wireless sensor is named 'right'"),
        (Hello("sensor", sensors=(SensorClaim("left", 2),)), "1 outputs in the loop, but 2"),
        (Hello("sensor", actuators=(PUMP,), sensors=(LEFT,)), "role is not open"),
        (Hello("plant", LAYOUT.outputs, sensors=(LEFT,)), "role is not open"),
    ],
)
def test_a_sensor_that_does_not_fit_is_refused(hello, cause):
    assert cause in Table(replace(LAYOUT, wireless=(0,))).join(b"it", hello)


def test_a_key_stands_only_for_its_own_sensors():
    grants = {"k" * 40: Grant("actuator", frozenset({"pump"}), frozenset({"left"}))}
    table = Table(grants=grants)
    assert "not open" in table.join(b"k" * 40 + b"1", Hello("sensor", sensors=(RIGHT,)))
    both = Hello("actuator", actuators=(PUMP,), sensors=(RIGHT,))
    assert "not open" in table.join(b"k" * 40 + b"2", both)
    assert table.join(b"k" * 40 + b"3", Hello("sensor", sensors=(LEFT,))) is None


def test_a_reading_may_lack_an_output_but_not_be_infinite():
    (got,) = messages.unpack_readings(messages.pack_packets([Reading(1, 0, (math.nan, 2.0))]))
    assert got[:2] == (1, 0) and math.isnan(got.values[0]) and got.values[1] == 2
    with pytest.raises(Malformed, match="non_finite"):
        messages.unpack_readings(messages.pack_packets([Reading(1, 0, (math.inf,))]))


def test_the_client_reads_a_period_after_the_polls_step_began_or_not_at_all():
    period, readings, done = 1000.0, [], threading.Event()

    def poll(step, age, sensor=1):
        body = messages.pack_packets([Reading(0, sensor), Reading(1, sensor)])
        body += messages.TIME.pack(clocks.microseconds(clocks.seconds() - age))
        return messages.encode(messages.POLL, body, 7, step, messages.TIMED)

    def runtime():
        while not done.is_set():
            while outbox:
                table.send(table.node_owners[3], outbox.pop(0))
            if (got := listener.receive()) and (taken := table.receive(*got, clocks.seconds())):
                readings.append(taken[1])

    with closing(Listener(wire_rig.ANY_PORT)) as listener:
        table = PeerTable(replace(LAYOUT, period=period), KINDS, listener.send, PATIENCE)
        outbox, thread = [], threading.Thread(target=runtime)
        thread.start()
        try:
            with SensorClient("right", listener.address) as sensor:
                outbox += [poll(0, 1.6 * period), poll(1, period, sensor=0)]
                while not sensor.late:
                    assert not sensor.wait(0.01)
                due = clocks.seconds() + 0.1
                outbox.append(poll(2, period - 0.1))
                assert sensor.wait(PATIENCE) and clocks.seconds() > due - 0.01
                with pytest.raises(InputError, match="1 finite numbers or NaN"):
                    sensor.send([1, 2])
                assert sensor.send(12.5) and not sensor.send(12.5)
                (reading,) = wire_rig.until(lambda: readings)
        finally:
            done.set()
            thread.join()
    assert (reading.run, reading.step) == (7, 2)
    assert messages.unpack_readings(reading.body) == [(0, 1, (12.5,)), (1, 1, (12.5,))]
