"""A small model written by hand against the file's contract, so that tests need no training.

It sends the LQR control, and gives the free channels to the largest stakes, each raised by the
steps for which that actuator has waited. Those waits are its memory.
"""

import numpy as np
import scipy.linalg
from onnx import TensorProto, helper, numpy_helper

from dira_protocol import model_file
from dira_protocol.model_file import Example, ModelInfo
from dira_runtime import Controller

DOUBLE, INT64, BOOL = TensorProto.DOUBLE, TensorProto.INT64, TensorProto.BOOL


def build(scenario, gain=1.0, quality=None, padding=0) -> bytes:
    """A model's bytes.

    gain: a factor on the LQR gain, to make a different or a bad model.
    quality: a constant for the optional output of that name.
    padding: bytes of description, to make a large file.
    """
    graph = _graph(scenario, gain, quality)
    graph.doc_string = "." * padding
    controller = Controller(_seal(graph, _info(scenario, [])))
    plant, examples = scenario.plant, []
    for x in np.random.default_rng(0).normal(plant.operating_point, size=(3, len(plant.A))):
        decision = controller.step(x)
        examples.append(Example(x.tolist(), decision.schedule.tolist(), decision.control.tolist()))
    return _seal(graph, _info(scenario, examples))


def _graph(scenario, gain, quality):
    plant, best = scenario.plant, scenario.plant.perfect_network
    (n, m), N, M = plant.B.shape, plant.actuators, len(scenario.channels)
    constants = {
        "gain": -gain * best.gain.T,
        "weight": np.diag(best.H)[:, None] * (plant.owner[:, None] == np.arange(N)),
        "trim": plant.trim,
        "low": plant.input_min,
        "high": plant.input_max,
        "one": 1.0,
        "minus_one": -1.0,
        "N": [N],
        "1": 1,
        "FREE": model_file.FREE,
        "index": np.arange(N)[:, None],
        "row": [1, N],
    }
    nodes = []

    def op(kind, *inputs, out=None, **attributes):
        out = out or f"t{len(nodes)}"
        outputs = [f"{out}_values", out] if kind == "TopK" else [out]
        nodes.append(helper.make_node(kind, inputs, outputs, **attributes))
        return out

    u = op("MatMul", op("Sub", "state", "setpoint"), "gain")
    op("Min", op("Max", op("Add", u, "trim"), "low"), "high", out="control")
    wait = op("Add", op("Mul", "memory_wait", "observed"), "one")
    stake = op("Mul", op("MatMul", op("Mul", u, u), "weight"), wait)
    order = op("TopK", op("Where", "actuator_up", stake, "minus_one"), "N")
    up = op("Max", op("ReduceSum", op("Cast", "actuator_up", to=INT64)), "1")
    free = op("Equal", "override", "FREE")
    rank = op("Mod", op("Sub", op("CumSum", op("Cast", free, to=INT64), "1"), "1"), up)
    op("Where", free, op("GatherElements", order, rank, axis=1), "override", out="schedule")
    served = op("ReduceMax", op("Cast", op("Equal", "index", "schedule"), to=DOUBLE), axes=[1])
    op("Mul", wait, op("Sub", "one", op("Reshape", served, "row")), out="next_memory_wait")
    outputs = [("schedule", INT64, M), ("control", DOUBLE, m), ("next_memory_wait", DOUBLE, N)]
    if quality is not None:
        constants["chance"] = np.full((1, M), quality)
        outputs.append((op("Identity", "chance", out="quality"), DOUBLE, M))
    inputs = [
        ("state", DOUBLE, n),
        ("setpoint", DOUBLE, n),
        ("override", INT64, M),
        ("actuator_up", BOOL, N),
        ("observed", DOUBLE, 1),
        ("memory_wait", DOUBLE, N),
    ]
    return helper.make_graph(
        nodes,
        "toy",
        *(
            [helper.make_tensor_value_info(k, t, (1, s)) for k, t, s in x]
            for x in (inputs, outputs)
        ),
        [numpy_helper.from_array(np.array(value), name) for name, value in constants.items()],
    )


def _info(scenario, examples):
    plant, best = scenario.plant, scenario.plant.perfect_network
    scale = best.state_scale
    rests = scipy.linalg.null_space((plant.A - np.eye(len(scale))) * scale / scale[:, None])
    return ModelInfo(
        name=scenario.name,
        method="toy",
        layout=scenario.layout,
        state_scale=scale.tolist(),
        equilibria=rests.T.tolist(),
        perfect_network_cost=best.cost,
        training={},
        examples=examples,
    )


def _seal(graph, info):
    opset = helper.make_opsetid("", model_file.OPSET)
    model = helper.make_model(graph, ir_version=model_file.IR_VERSION, opset_imports=[opset])
    metadata = {
        model_file.FORMAT_KEY: str(model_file.FORMAT),
        model_file.INFO_KEY: info.to_json(),
        model_file.CHECKSUM_KEY: model_file.UNSEALED,
    }
    helper.set_model_props(model, metadata)
    return model_file.seal(model.SerializeToString())
