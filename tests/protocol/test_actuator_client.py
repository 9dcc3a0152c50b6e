"""The client on a real socket, against a runtime whose commands the test writes."""

import threading
import time
from contextlib import closing
from dataclasses import replace
from queue import Queue

import pytest

import wire_rig
from dira_protocol import ActuatorClient, InputError, RunError
from dira_protocol.timing import clocks
from dira_protocol.transport.peers import PeerTable
from dira_protocol.transport.sockets import Listener
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Packet
from wire_rig import PATIENCE, until


class Script(threading.Thread):
    def __init__(self, listener, **changes):
        super().__init__()
        self.address, self.acks, self.done = listener.address, [], False
        self._listener, self._outbox = listener, Queue()
        layout = replace(wire_rig.scenario().layout, **changes)
        kinds = {"actuator": frozenset({messages.ACK})}
        self.peer_table = PeerTable(layout, kinds, listener.send, PATIENCE)

    def command(self, step, value, run=1, flags=0, actuator=0):
        body = messages.pack_packets([Packet(1, actuator, (value,))])
        self._outbox.put(messages.encode(messages.COMMAND, body, run, step, flags))

    def plan(self, step, inputs, age):
        """A command that asks for an ACK, whose plant was measured `age` seconds ago."""
        body = messages.pack_packets([Packet(1, 0, inputs)])
        body += messages.TIME.pack(round(1e6 * (clocks.seconds() - age)))
        flags = messages.TIMED | messages.WANTS_ACK
        self._outbox.put(messages.encode(messages.COMMAND, body, 1, step, flags))

    def flush(self):
        self._outbox.join()

    def run(self):
        while not self.done:
            while not self._outbox.empty():
                self.peer_table.send(self.peer_table.owners[0], self._outbox.get())
                self._outbox.task_done()
            got = self._listener.receive()
            if got and (accepted := self.peer_table.receive(*got, clocks.seconds())):
                self.acks.append(accepted[1])


@pytest.fixture
def script(request):
    with closing(Listener(wire_rig.ANY_PORT)) as listener:
        made = Script(listener, **getattr(request, "param", {"period": 1000.0}))
        made.start()
        yield made
        made.done = True
        made.join()


def test_old_repeated_foreign_and_non_finite_commands_are_never_applied(script):
    with ActuatorClient("pump", script.address) as pump:
        script.command(5, 5.0)
        assert pump.receive(PATIENCE) == [5.0]
        script.command(5, -1.0)
        script.command(4, -2.0)
        script.command(6, -3.0, actuator=2)
        script.command(7, float("nan"))
        script.flush()
        assert pump.receive(0.2) is None
        script.command(0, 9.0, run=2, flags=messages.WANTS_ACK)
        assert pump.receive(PATIENCE) == [9.0]
        assert pump.late == 2
        assert until(lambda: script.acks) == [(messages.ACK, 0, 2, 0, b"\1\0")]


def test_of_a_backlog_only_the_newest_is_applied(script):
    with ActuatorClient("pump", script.address) as pump:
        for step in range(20):
            script.command(step, float(step))
        script.flush()
        time.sleep(1)
        assert pump.receive(PATIENCE) == [19.0]


@pytest.mark.parametrize("script", [{"period": 0.2, "hold_steps": 2}], indirect=True)
def test_a_command_is_held_and_then_expires_to_the_trim(script):
    with ActuatorClient("pump", script.address) as pump:
        inputs = iter(pump)
        assert next(inputs) == [0.5]
        for step in range(100):  # a starved process rightly passes a command over
            start = time.monotonic()
            script.command(step, 7.0)
            if pump.receive(1) is not None:
                break
        assert next(inputs) == [0.5]
        assert time.monotonic() - start >= pump.lifetime == pytest.approx(0.65)


@pytest.mark.parametrize("script", [{"period": 0.1}], indirect=True)
def test_a_command_that_aged_while_the_actuator_stalled_is_passed_over(script):
    with ActuatorClient("pump", script.address) as pump:
        script.command(0, 7.0)
        script.flush()
        time.sleep(0.2)
        assert pump.receive(0.3) is None
        steps = iter(range(1, 1000))
        assert until(lambda: script.command(next(steps), 8.0) or pump.receive(0.3)) == [8.0]


@pytest.mark.parametrize("script", [{"period": 1000.0, "plan_steps": 3}], indirect=True)
def test_a_late_plan_is_entered_at_its_place_or_not_at_all_and_the_runtime_hears_of_it(script):
    with ActuatorClient("pump", script.address) as pump:
        script.plan(0, (1.0, 2.0, 3.0), age=3500)
        while not pump.late:
            assert pump.receive(0.05) is None
        script.plan(1, (4.0, 5.0, 6.0), age=1500)
        assert pump.receive(PATIENCE) == [5.0]
        script.plan(2, (7.0, 8.0, 9.0), age=0)
        until(lambda: pump.receive(0.05) == [7.0])
        until(lambda: pump.receive(0.05) is None and script.peer_table.missed == 2)
        assert pump.entered_late == 1 and [ack.step for ack in script.acks] == [2]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("pomp", {}, "no actuator is named 'pomp'"),
        ("valves", {}, "'valves' has 2 inputs in the loop, but 1 in the peer"),
        ("pump", {"trim": [0.4]}, r"trim\[0\] is 0.5 in the loop, but 0.4"),
    ],
)
def test_the_handshake_checks_name_size_and_trim(script, name, options, cause):
    with pytest.raises(InputError, match=cause):
        ActuatorClient(name, script.address, **options)


def test_a_runtime_that_never_answers_is_named():
    with closing(Listener(wire_rig.ANY_PORT)) as mute, pytest.raises(RunError) as raised:
        ActuatorClient("pump", mute.address, timeout=0.2)
    assert f"the runtime at {mute.address} did not answer within 0.2 s" in str(raised.value)
