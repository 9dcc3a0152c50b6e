"""A graph's constants for single precision: their declared twins, and bounds rounded inwards."""

import json

import numpy as np
import onnx
from onnx import numpy_helper

from dira_compiler.loops import Array

# For each operator that bounds a value, by operand: 1 for a floor, and -1 for a ceiling.
_BOUNDS = {"Max": (1, 1), "Min": (-1, -1), "Clip": (0, 1, -1)}


def for_single_precision(graph: onnx.GraphProto) -> onnx.GraphProto:
    fitted = onnx.GraphProto()
    fitted.CopyFrom(graph)
    constants = {constant.name: constant for constant in graph.initializer}
    for number, node in enumerate(fitted.node):
        for position, name in enumerate(node.input):
            if name in constants:
                given = numpy_helper.to_array(constants[name])
                if twin := constants[name].doc_string:  # from the trainer's `by_precision`
                    values = np.reshape(json.loads(twin), given.shape)
                else:
                    values = _undeclared_twin(node.op_type, given)
                if node.op_type in _BOUNDS and given.dtype.kind == "f":
                    values = rounded_inwards(values, _BOUNDS[node.op_type][position])
                if values is not given:  # another node may use the same constant otherwise
                    node.input[position] = own = f"{name}_{number}_{position}"
                    fitted.initializer.append(numpy_helper.from_array(np.asarray(values), own))
    return fitted


def rounded_inwards(bound: Array, side: int) -> Array:
    """The nearest normal single-precision numbers on that side: above for 1, and below for -1."""
    if not side:
        return bound
    floor, tiny = side * np.asarray(bound, float), np.finfo(np.float32).tiny
    with np.errstate(over="ignore"):
        nearest = np.where(np.abs(floor) < tiny, tiny * (floor > 0), floor).astype(np.float32)
    above = np.nextafter(nearest, np.float32(np.inf))
    return np.asarray(side * np.where(nearest < floor, above, nearest).astype(float) + 0.0)


def _undeclared_twin(operator: str, values: Array) -> Array:
    """Models of releases c1543c8 and 33ffd33 declare no twins, and have these three constants.

    Each is known by its operator, its rank and its exact value. A user's limits are vectors.
    """
    match operator, values.shape:
        case "Min", () if values == 1 - 1e-6:  # the surest delivery
            return np.array(1 - 2.0**-12)
        case "Mul", (n, _) if np.array_equal(values, 1 + 2.0**-49 * np.eye(n)):
            return 1 + 2.0**-20 * np.eye(n)  # keeps a covariance positive
        case "Add", (_, _) if np.allclose(values.sum(axis=0), 1e-100, rtol=1e-6, atol=0):
            return np.asarray(values * (1e-30 / values.max()))  # the channel filters' prior
    return values
