"""The same graph in fewer nodes. On small tensors, a node costs ONNX Runtime more than its sums.

A step is written for a batch, and traced for one episode. So most of its reshapes only add or
remove leading axes of length 1. Here tensors lose those, down to a matrix, and so does the memory.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from dira_protocol.model_file import IR_VERSION, OPSET

Shape = tuple[int, ...]

_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1, "Max": -np.inf, "Min": np.inf}
_UNARY = {"Exp", "Log", "Tanh", "Relu", "Neg", "Sqrt", "Cast"}
_BROADCASTING = {*_NEUTRAL, *_UNARY, "Equal", "Less", "Greater", "Where", "MatMul", "Gemm"}
# The operators that act along one axis, and how many of their first operands have it.
_ALONG = {"Concat": None, "GatherElements": 2, "ScatterElements": 3} | dict.fromkeys(
    ("Gather", "Split", "Slice", "ArgMax", "ReduceSum", "ReduceMax", "ReduceMin"), 1
)
_AXIS_LAST = {"ReduceSum", "Slice"}  # among their operands. The others have it as an attribute.


def simplified(graph: onnx.GraphProto) -> onnx.GraphProto:
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION
    )
    rewriter = _Rewriter(onnx.shape_inference.infer_shapes(model, strict_mode=True).graph)
    for node in graph.node:
        rewriter.add(node)
    outputs = {port.name: rewriter.lean(port.name) for port in graph.output}
    nodes = _needed(rewriter.nodes, outputs)
    read = {name for node in nodes for name in node.input}
    constants = [constant for name, constant in rewriter.constants.items() if name in read]
    inputs, results = ([_lean_port(port) for port in side] for side in (graph.input, graph.output))
    return helper.make_graph(nodes, graph.name, inputs, results, constants)


class _Rewriter:
    """Each old tensor has its entries in a new one, which is reshaped only where that matters."""

    def __init__(self, old: onnx.GraphProto) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, TensorProto] = {
            constant.name: constant for constant in old.initializer
        }
        self._shapes = {t.name: _shape(t) for t in (*old.input, *old.value_info, *old.output)}
        self._shapes |= {name: tuple(constant.dims) for name, constant in self.constants.items()}
        self._new = {name: (name, self._shapes[name]) for name in self.constants}
        self._new |= {port.name: (port.name, _lean(_shape(port))) for port in old.input}
        self._readers = Counter(name for node in old.node for name in node.input)
        self._products: dict[tuple[str, Shape], list[str]] = {}  # of two matrices: their names
        self._made: dict[object, onnx.NodeProto] = {}
        self._names: dict[object, str] = {}  # of the constants that are made here, by their values

    def add(self, node: onnx.NodeProto) -> None:
        op, options = node.op_type, {a.name: helper.get_attribute_value(a) for a in node.attribute}
        shapes = [self._shapes[name] for name in node.output]
        if op in ("Reshape", "Identity") or self._changes_nothing(node):
            self._new[node.output[0]] = self._new[node.input[0]]
            self._readers[node.output[0]] += self._readers[node.input[0]] - 1
            return
        if op in _BROADCASTING and (op != "MatMul" or all(map(self._has_rows, node.input))):
            operands, shapes = list(map(self.lean, node.input)), list(map(_lean, shapes))
            if op in ("Max", "Min") and operands[1] in self.constants:
                op, operands = self._clip(op, *operands)
            elif op == "Add" and (factors := self._product_and_rest(node)):
                op, operands = "Gemm", factors
        elif op in _ALONG:
            operands, shapes = self._along_axis(node, options)
        else:
            operands = [self._shaped(name, self._shapes[name]) for name in node.input]
        made = self._node(op, operands, len(shapes), **options)
        if op == "MatMul" and all(len(_lean(self._shapes[name])) == 2 for name in node.input):
            self._products[made.output[0], shapes[0]] = operands
        self._new |= zip(node.output, zip(made.output, shapes, strict=True), strict=True)

    def lean(self, old: str) -> str:
        return self._shaped(old, _lean(self._shapes[old]))

    def _has_rows(self, old: str) -> bool:
        return len(self._shapes[old]) > 1

    def _changes_nothing(self, node: onnx.NodeProto) -> bool:
        if node.op_type not in _NEUTRAL or not (other := self.constants.get(node.input[1])):
            return False
        return (
            not other.doc_string  # it differs in single precision
            and bool((numpy_helper.to_array(other) == _NEUTRAL[node.op_type]).all())
            and np.prod(self._shapes[node.input[0]]) == np.prod(self._shapes[node.output[0]])
        )

    def _product_and_rest(self, node: onnx.NodeProto) -> list[str] | None:
        """Gemm's operands, for a sum with a product of its own shape that nothing else reads."""
        shape = _lean(self._shapes[node.output[0]])
        for product, rest in (node.input, reversed(node.input)):
            factors = self._products.get((self.lean(product), shape))
            if factors and self._readers[product] == 1:
                return [*factors, self.lean(rest)]
        return None

    def _clip(self, op: str, x: str, bound: str) -> tuple[str, list[str]]:
        """For a single number, Clip is quicker than Max or Min, and does both at once."""
        if self.constants[bound].dims or self.constants[bound].data_type != TensorProto.DOUBLE:
            return op, [x, bound]
        unbounded = self._constant(np.array(np.inf))
        if op == "Max":
            return "Clip", [x, bound, unbounded]
        last = self.nodes[-1] if self.nodes else onnx.NodeProto()
        if last.op_type == "Clip" and (last.output[0], last.input[2]) == (x, unbounded):
            return "Clip", [last.input[0], last.input[1], bound]
        return "Clip", [x, self._constant(np.array(-np.inf)), bound]

    def _along_axis(
        self, node: onnx.NodeProto, options: dict[str, Any]
    ) -> tuple[list[str], list[Shape]]:
        """Its operands and its results' shapes, with fewer axes. `options` are changed to suit."""
        op, shape = node.op_type, self._shapes[node.input[0]]
        tensors, results = node.input[: _ALONG[op]], [self._shapes[name] for name in node.output]
        others = [self._shaped(name, self._shapes[name]) for name in node.input[len(tensors) :]]
        if op in _AXIS_LAST:
            axis = numpy_helper.to_array(self.constants[others.pop()]).item() % len(shape)
        else:
            axis = np.ravel(options.get("axes", options.get("axis", 0))).item() % len(shape)
        if "keepdims" in options:  # so that a sum of rows is still a matrix
            options["keepdims"], results = 1, [(*shape[:axis], 1, *shape[axis + 1 :])]
        shapes = [self._shapes[name] for name in tensors] + results
        dropped = min(axis, *(len(each) - len(_lean(each)) for each in shapes))
        if op in _AXIS_LAST:
            others.append(self._constant(np.array([axis - dropped])))
        else:
            options |= {"axes": [axis - dropped]} if "axes" in options else {"axis": axis - dropped}
        operands = [self._shaped(name, self._shapes[name][dropped:]) for name in tensors]
        return operands + others, [each[dropped:] for each in results]

    def _shaped(self, old: str, shape: Shape) -> str:
        name, present = self._new[old]
        if present == shape:
            return name
        if constant := self.constants.get(name):
            values = numpy_helper.to_array(constant).reshape(shape)
            return self._constant(values, constant.doc_string)
        return str(self._node("Reshape", [name, self._constant(np.array(shape, "i8"))]).output[0])

    def _constant(self, values: Any, twin: str = "") -> str:
        new = numpy_helper.from_array(values, f"constant{len(self.constants)}_")
        if twin:
            new.doc_string = twin
        key = values.dtype, values.shape, values.tobytes(), twin
        name = self._names.setdefault(key, new.name)
        self.constants.setdefault(name, new)
        return name

    def _node(self, op: str, inputs: list[str], outputs: int = 1, **options: Any) -> onnx.NodeProto:
        """One that repeats another is made once."""
        if (key := (op, *inputs, repr(options))) not in self._made:
            names = [f"{op.lower()}{len(self.nodes)}_{k}" for k in range(outputs)]
            self.nodes.append(
                self._made.setdefault(key, helper.make_node(op, inputs, names, **options))
            )
        return self._made[key]


def _needed(nodes: list[onnx.NodeProto], outputs: Mapping[str, str]) -> list[onnx.NodeProto]:
    """Those that the outputs depend on, with each output's tensor under the output's name."""
    computed, renamed = {name for node in nodes for name in node.output}, dict[str, str]()
    for name, source in outputs.items():
        if source in computed and source not in renamed:
            renamed[source] = name
        else:  # a copy takes time, but a tensor has only one name
            nodes = [*nodes, helper.make_node("Identity", [source], [name])]
    needed, kept = set(outputs), []
    for node in reversed(nodes):
        node.input[:] = [renamed.get(name, name) for name in node.input]
        node.output[:] = [renamed.get(name, name) for name in node.output]
        if needed.intersection(node.output):
            needed.update(node.input)
            kept.append(node)
    return kept[::-1]


def _lean(shape: Shape) -> Shape:
    return _lean(shape[1:]) if len(shape) > 2 and shape[0] == 1 else shape


def _shape(tensor: onnx.ValueInfoProto) -> Shape:
    return tuple(axis.dim_value for axis in tensor.type.tensor_type.shape.dim)


def _lean_port(port: onnx.ValueInfoProto) -> onnx.ValueInfoProto:
    kind = port.type.tensor_type.elem_type
    return helper.make_tensor_value_info(port.name, kind, _lean(_shape(port)))
