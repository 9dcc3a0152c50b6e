"""A model with an estimator on the wire: outputs, missing readings and references."""

import math
from dataclasses import replace

import numpy as np
import pytest

from dira_protocol import Experience, InputError, OperatorClient, PlantClient
from dira_protocol.wire import messages as m
from dira_protocol.wire.experience import unpack_rows
from dira_protocol.wire.handshake import Hello
from dira_runtime import Controller
from server_bench import Bench
from wire_rig import PATIENCE, tanks, tanks_model, until

LAYOUT = tanks().layout
Y = np.array([10.2, 11.9])


def test_the_whole_layout_crosses_the_wire_and_a_plant_names_the_outputs():
    bench = Bench(tanks_model())
    assert "2 outputs in the loop, but 3 in" in bench.hello(b"a", Hello("plant", LAYOUT.states))
    other = replace(LAYOUT, tracked=("right", "left"))
    assert "tracked[0] is named" in bench.hello(b"a", Hello("learner", layout=other))
    assert bench.hello(b"a", Hello("plant", LAYOUT.outputs, layout=LAYOUT)).layout == LAYOUT


def test_a_peer_from_before_outputs_joins_again_with_the_layout_as_it_knows_it():
    known = replace(LAYOUT, outputs=(), output_point=(), tracked=(), input_min=(), input_max=())
    assert Bench(tanks_model()).hello(b"a", Hello("plant", LAYOUT.outputs, layout=known)).run


def test_missing_readings_and_references_reach_the_controller_and_the_learner():
    bench, controller = Bench(tanks_model(), learning=True).join_all(), Controller(tanks_model())
    bench.hello(b"learner", Hello("learner", experience=True))
    bench.ask([math.nan, 12.1])
    assert [u for (u,) in bench.packets().values()] == controller.step(
        [0, 12.1], sensors=[0, 1]
    ).control.tolist()
    bench.request("reference", outputs={"right": 13})
    bench.request("sensor", name="right", in_service=False)
    bench.ask([10.1, math.inf])
    expected = controller.step([10.1, 0], sensors=[1, 0], reference=[10, 13])
    assert [u for (u,) in bench.packets().values()] == expected.control.tolist()
    bench.wait(0.6)
    (rows,) = bench.inbox(b"learner", m.OUTPUT_EXPERIENCE)
    got = Experience.from_rows(unpack_rows(rows.body, LAYOUT), (0, -1))
    np.testing.assert_array_equal(got.state, [[math.nan, 12.1], [10.1, math.nan]])
    assert (got.reference.tolist(), bench.refused()) == ([[10, 12], [10, 13]], {})


def test_the_last_move_of_the_reference_holds_but_an_operator_cannot_fight_the_plant():
    bench = Bench(tanks_model()).join_all()
    bench.server.receive(b"plant", bench.state(Y, reference=[11, 12]))
    assert "the plant sends a reference" in bench.request("reference", outputs={"left": 9})["error"]
    bench.ask(Y)  # it overtakes the state with the reference
    assert bench.request("reference", outputs={"right": 9})["reference"] == {"left": 11, "right": 9}
    (told,) = bench.inbox(b"plant", m.REFERENCE)
    assert (told.step, told.body) == (2, m.pack_floats([11, 9]))
    bench.send(b"plant", bench.state(Y, reference=[math.nan, 1]))
    assert bench.refused() == {"non_finite": 1}


def test_a_model_with_no_estimator_has_no_reference_and_needs_every_sensor():
    bench = Bench().join_all()
    assert "tracks no output" in bench.request("reference", outputs={"level": 1})["error"]
    assert "no estimator" in bench.request("sensor", name="level", in_service=False)["error"]


def test_the_clients_move_the_reference_on_real_sockets(rig):
    rig.model.write_bytes(tanks_model())
    rig.serve("--peer-timeout", PATIENCE)
    with (
        PlantClient(["left", "right"], rig.address) as plant,
        OperatorClient(rig.address, timeout=PATIENCE) as operator,
    ):
        operator.set_reference({"left": 11})
        until(lambda: plant.wait(0.01) or plant.reference.tolist() == [11, 12])
        assert plant.send([math.nan, 12], reference=[9, 8]) and plant.schedule(PATIENCE)
        assert plant.reference.tolist() == list(operator.status()["reference"].values()) == [9, 8]
        with pytest.raises(InputError, match="each tracked output"):
            plant.send(Y, reference=[1])
