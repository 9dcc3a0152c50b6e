"""A model that sends plans, served on a fake clock."""

import csv
from contextlib import closing

import numpy as np
import pytest

import wire_rig
from dira_protocol.wire import experience, messages
from dira_protocol.wire.handshake import Claim, Hello
from dira_runtime import Controller
from dira_runtime.recording.recorder import Recorder
from rigs import dira_json
from server_bench import Bench
from wire_rig import REST

PLANS = 'on_loss = "plan"\nplan_steps = 4'
STATES = REST + np.random.default_rng(0).normal(size=(20, 3))


@pytest.fixture
def bench():
    return Bench(wire_rig.model(PLANS)).join_all()


def test_a_packet_holds_its_actuator_s_inputs_step_by_step(bench):
    controller, served = Controller(wire_rig.model(PLANS)), set()
    for x in STATES:
        bench.ask(x)
        plan = controller.step(x).plan
        for _, command in bench.commands():
            for _, i, inputs in messages.unpack_packets(command.body):
                assert list(inputs) == plan[:, bench.layout.inputs_of(i)].ravel().tolist()
                served.add(i)
    assert served == {0, 1, 2}


def test_an_actuator_that_cannot_take_plans_is_refused_by_name():
    older = Hello("actuator", actuators=(Claim("pump", 1),))
    assert "actuator 'pump' cannot take plans" in Bench(wire_rig.model(PLANS)).hello(b"a", older)
    assert Bench().hello(b"a", older).plan_steps == 1


def test_a_swap_keeps_the_length_of_the_plans(bench):
    for other, steps in (("", '1 (on_loss is not "plan")'), (PLANS.replace("4", "5"), 5)):
        error = bench.swap(wire_rig.model(other))["error"]
        assert f"plan_steps is 4 in the model in service, but {steps} in the new one" in error
    assert bench.swap(wire_rig.model(PLANS, gain=0.5))["model"]["swaps"] == 1


def test_a_learner_gets_whole_plans():
    bench = Bench(wire_rig.model(PLANS), learning=True).join_all()
    bench.hello(b"learner", Hello("learner", experience=True))
    bench.ask(STATES[0])
    bench.wait(0.7)
    (message,) = bench.inbox(b"learner", messages.EXPERIENCE)
    (row,) = experience.unpack_rows(message.body, bench.layout)
    plan = Controller(wire_rig.model(PLANS)).step(STATES[0]).plan
    np.testing.assert_array_equal([row["control"], *row["later"]], plan)


def test_a_recording_keeps_whole_plans(tmp_path):
    with closing(Recorder(tmp_path / "log", 2**20)) as recorder:
        bench = Bench(wire_rig.model(PLANS), recorder=recorder).join_all()
        for x in STATES:
            bench.ask(x)
    found = dira_json("replay", tmp_path / "log", "--csv", tmp_path / "log.csv")
    assert (found["steps"], found["differing"]) == (20, 0)
    with (tmp_path / "log.csv").open(encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))
    columns = [f"{kind}:valves[1]" for kind in ("control", "plan1", "plan2", "plan3")]
    plan = Controller(wire_rig.model(PLANS)).step(STATES[0]).plan
    assert [float(first[name]) for name in columns] == plan[:, 2].tolist()
