"""A small model written by hand against the file's contract, so that tests need no training.

It sends the LQR control, and gives the free channels to the largest stakes, each raised by the
steps for which that actuator has waited. Those waits are its memory. For a stable plant with
outputs it has a steady Kalman filter of the state and the loads, which takes packets to arrive.
"""

import numpy as np
import scipy.linalg
from onnx import TensorProto, helper, numpy_helper

from dira_plant import stored_plant
from dira_plant.plant import open_sided
from dira_protocol import model_file
from dira_protocol.model_file import Example, ModelInfo
from dira_runtime import Controller

DOUBLE, INT64, BOOL = TensorProto.DOUBLE, TensorProto.INT64, TensorProto.BOOL
LOAD_DRIFT = 1e-4  # the variance that a load gains in a step
FADE = 0.5  # each input of a plan is this much of the one before, about the trim


def build(scenario, gain=1.0, quality=None, padding=0, stored=False) -> bytes:
    """A model's bytes.

    gain: a factor on the LQR gain, to make a different or a bad model.
    quality: a constant for the optional output of that name.
    padding: bytes of description, to make a large file.
    stored: whether it carries its plant's matrices.
    """
    graph = _graph(scenario, gain, quality)
    graph.doc_string = "." * padding
    controller = Controller(_seal(graph, _info(scenario, [])))
    point, examples = scenario.layout.measured_point, []
    for x in np.random.default_rng(0).normal(point, size=(3, len(point))):
        decision = controller.step(x)
        examples.append(Example(x.tolist(), decision.schedule.tolist(), decision.control.tolist()))
    plant = stored_plant.pack(scenario.plant) if stored else {}
    return _seal(graph, _info(scenario, examples), plant)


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

    if plant.C is None:
        u = op("MatMul", op("Sub", "state", "setpoint"), "gain")
    else:
        constants |= _estimator(plant)
        u = _estimate_and_steer(op)
    op("Min", op("Max", op("Add", u, "trim"), "low"), "high", out="control")
    if plant.plan_steps > 1:
        constants["trims"] = np.tile(plant.trim, plant.plan_steps - 1)
        constants["later"] = np.hstack([FADE**k * np.eye(m) for k in range(1, plant.plan_steps)])
        later = op("Add", op("MatMul", op("Sub", "control", "trim"), "later"), "trims")
        op("Concat", "control", later, axis=1, out="plan")
    wait = op("Add", op("Mul", "memory_wait", "observed"), "one")
    stake = op("Mul", op("MatMul", op("Mul", u, u), "weight"), wait)
    order = op("TopK", op("Where", "actuator_up", stake, "minus_one"), "N")
    up = op("Max", op("ReduceSum", op("Cast", "actuator_up", to=INT64)), "1")
    free = op("Equal", "override", "FREE")
    rank = op("Mod", op("Sub", op("CumSum", op("Cast", free, to=INT64), "1"), "1"), up)
    op("Where", free, op("GatherElements", order, rank, axis=1), "override", out="schedule")
    served = op("ReduceMax", op("Cast", op("Equal", "index", "schedule"), to=DOUBLE), axes=[1])
    row = op("Reshape", served, "row")
    op("Mul", wait, op("Sub", "one", row), out="next_memory_wait")
    outputs = [("schedule", INT64, M), ("control", DOUBLE, m), ("next_memory_wait", DOUBLE, N)]
    if plant.plan_steps > 1:
        outputs.append(("plan", DOUBLE, plant.plan_steps * m))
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
    if plant.C is not None:
        p, size = len(plant.C), len(constants["F"])
        sent = op("Mul", op("Sub", "control", "trim"), op("MatMul", row, "owns"))
        op("Add", op("MatMul", "z", "F"), op("MatMul", sent, "G"), out="next_memory_z")
        inputs[0] = ("state", DOUBLE, p)
        inputs += [("sensors", BOOL, p), ("reference", DOUBLE, len(plant.track))]
        inputs += [("memory_z", DOUBLE, size)]
        outputs += [("estimate", DOUBLE, n), ("target", DOUBLE, p), ("innovation", DOUBLE, p)]
        outputs += [("next_memory_z", DOUBLE, size)]
    return helper.make_graph(
        nodes,
        "toy",
        *(
            [helper.make_tensor_value_info(k, t, (1, s)) for k, t, s in x]
            for x in (inputs, outputs)
        ),
        [numpy_helper.from_array(np.array(value), name) for name, value in constants.items()],
    )


def _estimator(plant):
    """The constants, each to multiply a row. z is the state and then the loads."""
    n, d, track = len(plant.A), plant.E.shape[1], list(plant.track)
    F = np.block([[plant.A, plant.E], [np.zeros((d, n)), np.eye(d)]])
    state, load = np.eye(n + d)[:n], np.eye(n + d)[n:]
    H, V = plant.C @ state, plant.sensors.noise
    drift = scipy.linalg.block_diag(plant.noise, LOAD_DRIFT * np.eye(d))
    P = scipy.linalg.solve_discrete_are(F.T, H.T, drift, V)
    S, rest = H @ P @ H.T + V, np.linalg.inv(np.eye(n) - plant.A)
    loaded, inverse = rest @ plant.E @ load, np.linalg.pinv(plant.C[track] @ rest @ plant.B)
    columns = {
        "F": F,
        "G": state.T @ plant.B,
        "H": H,
        "C": plant.C,
        "L": P @ H.T @ np.linalg.inv(S),
        "x": state,
        "driven": rest @ plant.B,
        "loaded": loaded,
        "inverse": inverse,
        "offset": inverse @ plant.C[track] @ loaded,
        "owns": 1.0 * (plant.owner[:, None] == np.arange(plant.actuators)),
    }
    return {name: matrix.T for name, matrix in columns.items()} | {
        "spread": np.sqrt(np.diag(S)),
        "x0": plant.operating_point,
        "y0": plant.sensors.point,
        "r0": plant.sensors.point[track],
    }


def _estimate_and_steer(op):
    """Returns the input less the trim."""
    error = op("Sub", op("Sub", "state", "y0"), op("MatMul", "memory_z", "H"))
    error = op("Mul", error, op("Cast", "sensors", to=DOUBLE))
    op("Div", error, "spread", out="innovation")
    z = op("Add", "memory_z", op("MatMul", error, "L"), out="z")
    op("Add", x := op("MatMul", z, "x"), "x0", out="estimate")
    wanted = op("MatMul", op("Sub", "reference", "r0"), "inverse")
    wanted = op("Add", op("Sub", wanted, op("MatMul", z, "offset")), "trim")
    steady = op("Sub", op("Min", op("Max", wanted, "low"), "high"), "trim")
    rest = op("Add", op("MatMul", steady, "driven"), op("MatMul", z, "loaded"))
    op("Add", op("MatMul", rest, "C"), "y0", out="target")
    return op("Add", steady, op("MatMul", op("Sub", x, rest), "gain"))


def _info(scenario, examples):
    plant, best = scenario.plant, scenario.plant.perfect_network
    scale = best.state_scale
    rests = scipy.linalg.null_space((plant.A - np.eye(len(scale))) * scale / scale[:, None])
    outputs = {}
    if plant.C is not None:
        spread = np.sqrt(np.diag(plant.C @ best.covariance @ plant.C.T + plant.sensors.noise))
        outputs = {"requires": ["estimator"], "estimator": "toy", "output_scale": spread.tolist()}
    return ModelInfo(
        name=scenario.name,
        method="toy",
        layout=scenario.layout,
        state_scale=scale.tolist(),
        equilibria=rests.T.tolist(),
        perfect_network_cost=best.cost,
        training={},
        examples=examples,
        output_min=list(open_sided(plant.output_min)),
        output_max=list(open_sided(plant.output_max)),
        **outputs,
    )


def _seal(graph, info, more=()):
    opset = helper.make_opsetid("", model_file.OPSET)
    model = helper.make_model(graph, ir_version=model_file.IR_VERSION, opset_imports=[opset])
    metadata = {
        **dict(more),
        model_file.FORMAT_KEY: str(model_file.FORMAT),
        model_file.INFO_KEY: info.to_json(),
        model_file.CHECKSUM_KEY: model_file.UNSEALED,
    }
    helper.set_model_props(model, metadata)
    return model_file.seal(model.SerializeToString())
