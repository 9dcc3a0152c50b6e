"""An emulated actuator enters a late plan or hold part-way, as a real one does."""

import random
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

import wire_rig
from dira_emulator.nodes import datagram_inlet
from dira_emulator.nodes.inlet import StepFilter, hello_of
from dira_emulator.nodes.link import NodeLink
from dira_emulator.true_plant import TruePlant
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.sender import Sender
from dira_protocol.timing.input_queue import InputQueue
from dira_protocol.wire import messages
from dira_protocol.wire.messages import Message, Packet

PLAN, HOLD = 'on_loss = "plan"\nplan_steps = 4', 'on_loss = "hold"\nhold_steps = 3'
PERIOD, VALVES = 20_000, 1


@pytest.mark.parametrize("on_loss", [PLAN, HOLD])
def test_the_plant_feels_what_a_real_actuator_s_queue_gives(on_loss):
    scenario, draw = wire_rig.scenario(on_loss), random.Random(0)
    layout, plant = scenario.layout, TruePlant(scenario.plant, 0, 300)
    link = NodeLink(layout, Mock(pending=lambda: False, sweep=lambda *_: []), None, 1e9)
    link.peer_table.receive(b"valves", hello_of(layout, [VALVES]).encode(), 0)
    real, commands, entered = InputQueue((1, 2), PERIOD, 4), StepFilter(4), set()
    under_way, due = [], 0
    for step in range(300):
        link.tick(1, step, np.zeros(2))
        commands.tick(1, step)
        if draw.random() < 0.3:
            due = max(due, step + draw.randrange(6))
            under_way.append(
                (due, step, tuple(draw.random() for _ in range(2 * layout.plan_steps)))
            )
        while under_way and under_way[0][0] == step:
            _, sent, plan = under_way.pop(0)
            entered.add(real.put(plan, sent * PERIOD, step * PERIOD))
            body = messages.pack_packets([Packet(0, VALVES, plan)])
            commands.offer(Message(messages.COMMAND, 0, 1, sent, body))
        while command := commands.release():
            link._take(link.peer_table.owners[VALVES], command)
        plant.advance(link.control, link.reached, link.late)
        assert plant._actuated.applied[0, 1:3] == pytest.approx(real.inputs(step * PERIOD + 15_000))
    assert entered == {0, 1, 2, 3, None}


@pytest.mark.parametrize(("late", "steps"), [(0, [5]), (2, [5]), (4, []), (18, [])])
def test_a_late_datagram_keeps_its_own_step(late, steps, tmp_path, monkeypatch):
    layout = wire_rig.scenario(PLAN).layout
    (path := tmp_path / "pump.pairing").write_text((pairing := Pairing.new(layout, 0)).to_toml())
    port, clock, sender = Mock(), Mock(), Sender([pairing], 1, 0)
    monkeypatch.setattr("dira_protocol.datagrams.ports.open_port", lambda *_, **__: port)
    monkeypatch.setattr(datagram_inlet, "clocks", clock)
    with closing(datagram_inlet.CommandInlet(layout, [path], ["udp://127.0.0.1:0"])) as inlet:
        for step, arrives in ((0, 0), (1, 1), (2, 2), (5, 5 + late)):
            sender.begin(1, step, step * PERIOD, 0)
            datagram = sender.seal(Packet(0, 0, (1.0, 2.0, 3.0, 4.0)), step * PERIOD)
            port.receive.return_value, clock.now.return_value = [(datagram, None)], arrives * PERIOD
            inlet.tick(Message(messages.TICK, 0, 1, arrives, b""))
            inlet.read()
            arrivals = inlet.release(Mock(passes=lambda *_: True))
    assert [each.step for each in arrivals if each.taken] == steps
