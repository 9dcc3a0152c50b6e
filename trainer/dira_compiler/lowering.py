"""From an ONNX graph to loops: a rule for each operator that a model may use."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from dira_compiler.loops import (
    Array,
    Call,
    Const,
    Expression,
    Kind,
    Load,
    Op,
    Reduction,
    Statement,
    View,
    spread,
    viewed,
)
from dira_compiler.products import product
from dira_compiler.program import Program, op

_ARITHMETIC = {"Add", "Sub", "Mul", "Div", "Neg", "Max", "Min", "Exp", "Log", "Tanh", "Sqrt"}
_COMPARISONS = {"Equal", "Less", "Greater"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf}
_MANY = 24  # values: among more, a tree finds the largest, or sorts, sooner than a plain search


class Unsupported(Exception):
    """The graph is not one that `dira train` writes."""


def kind_of(element_type: int) -> Kind:
    return "real" if helper.tensor_dtype_to_np_dtype(element_type).kind == "f" else "whole"


def lower(graph: onnx.GraphProto, ports: Mapping[str, Load]) -> list[Statement]:
    """The statements that compute the graph's outputs. `ports` places each input and output."""
    program = Program()
    rules = _Rules(program)
    tensors: dict[str, View] = {port.name: ports[port.name] for port in graph.input}
    tensors |= {each.name: Const(numpy_helper.to_array(each)) for each in graph.initializer}
    done: dict[object, list[View]] = {}  # a node that repeats another is computed once
    for node in graph.node:
        operands = [tensors[name] for name in node.input]
        options = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        if (key := (node.op_type, *operands, repr(options))) not in done:
            results = rules.apply(node.op_type, operands, options)
            done[key] = results if isinstance(results, list) else [results]
        tensors |= zip(node.output, done[key], strict=True)
    # The next memory takes the place of the last, so none is written before all are known.
    wanted = [port.name for port in graph.output if port.name in ports]
    finished = {name: program.store(tensors[name]) for name in wanted}
    for name, value in finished.items():
        program.assign(ports[name], value)
    return program.statements


class _Rules:
    """Methods are named after their operators, and keywords after the attributes."""

    def __init__(self, program: Program) -> None:
        self._program = program
        # For a tensor that has been searched, or that differs from one in a single known place.
        self._trees: dict[View, tuple[Load, Load | None]] = {}

    def apply(self, operator: str, operands: list[View], options: dict[str, Any]) -> Any:
        if operator in _ARITHMETIC:
            return self._arithmetic(operator.lower(), *operands)
        if operator in _COMPARISONS:
            return self._program.store(op(operator.lower(), *operands, kind="whole"))
        if not operator[:1].isupper() or not hasattr(self, operator):
            raise Unsupported(f"the operator {operator!r}")
        try:
            return getattr(self, operator)(*operands, **options)
        except TypeError:
            raise Unsupported(f"this use of the operator {operator!r}") from None

    def _arithmetic(self, name: str, x: View, *other: View) -> View:
        if len(other) > 1 or (x.kind == "whole" and name == "div"):
            raise Unsupported(f"this use of the operator {name.title()!r}")
        if name in ("add", "mul") and isinstance(x, Const):
            x, other = other[0], (x,)
        result = op(name, x, *other)
        if other and isinstance(other[0], Const) and (other[0].values == _NEUTRAL[name]).all():
            return spread(x, result.shape)
        return self._program.store(result)

    def Relu(self, x: View) -> View:
        return self._arithmetic("max", x, Const(np.array(0.0)))

    def Clip(self, x: View, low: View, high: View) -> View:
        return self._arithmetic("min", self._arithmetic("max", x, low), high)

    def Mod(self, x: View, divisor: View) -> View:
        return self._program.store(op("mod", x, divisor))

    def Where(self, condition: View, a: View, b: View) -> View:
        return self._program.store(op("where", condition, a, b))

    def Cast(self, x: View, to: int) -> View:
        if to == onnx.TensorProto.BOOL or (x.kind, kind_of(to)) == ("real", "whole"):
            raise Unsupported("a cast that loses digits")
        return x if x.kind == kind_of(to) else self._program.store(op("real", x, kind="real"))

    # Views

    def Identity(self, x: View) -> View:
        return x

    def Reshape(self, x: View, shape: View) -> View:
        return viewed(x, lambda entries: entries.reshape(_known(shape)))

    def Transpose(self, x: View, perm: list[int]) -> View:
        return viewed(x, lambda entries: entries.transpose(perm))

    def Expand(self, x: View, shape: View) -> View:
        return spread(x, np.broadcast_shapes(x.shape, tuple(_known(shape))))

    def Slice(self, x: View, starts: View, ends: View, axes: View) -> View:
        cuts = [slice(None)] * len(x.shape)
        for start, end, axis in zip(*map(_known, (starts, ends, axes)), strict=True):
            cuts[axis] = slice(start, end)
        return viewed(x, lambda entries: entries[tuple(cuts)])

    def Split(self, x: View, sizes: View, axis: int = 0) -> list[View]:
        places = np.split(np.arange(x.shape[axis]), np.cumsum(_known(sizes))[:-1])
        return [viewed(x, partial(np.take, indices=part, axis=axis)) for part in places]

    def Concat(self, *parts: View, axis: int) -> View:
        edges, shape = np.cumsum([part.shape[axis] for part in parts]), list(parts[0].shape)
        shape[axis] = int(edges[-1])
        result = Load.new(parts[0].kind, tuple(shape))
        for part, index in zip(parts, np.split(result.index, edges[:-1], axis), strict=True):
            if index.size:
                self._program.assign(Load(result.buffer, index), part)
        return result

    # Sums and products

    def MatMul(self, left: View, right: View) -> View:
        if min(len(left.shape), len(right.shape)) < 2:
            raise Unsupported("a product with a vector")
        return product(self._program, left, right)

    def Gemm(self, left: View, right: View, bias: View, transB: int = 0) -> View:
        right = viewed(right, np.transpose) if transB else right
        return self._arithmetic("add", self.MatMul(left, right), bias)

    def ReduceSum(self, x: View, axes: View | None = None, keepdims: int = 1) -> View:
        return self._reduce("add", x, None if axes is None else _known(axes), keepdims)

    def ReduceMax(self, x: View, axes: list[int] | None = None, keepdims: int = 1) -> View:
        return self._reduce("max", x, axes, keepdims)

    def ReduceMin(self, x: View, axes: list[int] | None = None, keepdims: int = 1) -> View:
        return self._reduce("min", x, axes, keepdims)

    def _reduce(self, name: Reduction, x: View, axes: list[int] | None, keepdims: int) -> View:
        along = tuple(range(len(x.shape)) if axes is None else axes)
        shape = np.empty(x.shape, bool).any(along, keepdims=bool(keepdims)).shape
        last = range(-len(along), 0)
        terms = viewed(x, lambda entries: np.moveaxis(entries, along, last).reshape(*shape, -1))
        if terms.shape[-1] == 1:
            return viewed(terms, lambda entries: entries[..., 0])
        return self._program.reduce(Load.new(x.kind, shape), name, terms)

    def CumSum(self, x: View, axis: View) -> View:
        length = _row_length(x, _known(axis)[0])
        upper = np.triu(np.ones((length, length), float if x.kind == "real" else int))
        return self.MatMul(x, Const(upper))

    # Indices that are known only as the code runs

    def Gather(self, x: View, indices: View, axis: int = 0) -> View:
        if isinstance(indices, Const):
            return viewed(x, partial(np.take, indices=indices.values, axis=axis))
        table, axis = self._program.contiguous(x), axis % len(x.shape)
        first = table.index.take(np.zeros(indices.shape, int), axis)
        trailing = (1,) * (len(x.shape) - axis - 1)
        indices = viewed(indices, lambda entries: entries.reshape(entries.shape + trailing))
        return self._program.store(_shifted(table, np.asarray(first), indices, axis))

    def GatherElements(self, x: View, indices: View, axis: int = 0) -> View:
        if isinstance(indices, Const):
            return viewed(x, lambda entries: _elements(entries, indices.values, axis))
        return self._program.store(_selected(self._program.contiguous(x), indices, axis))

    def ScatterElements(
        self, x: View, indices: View, updates: View, axis: int = 0, reduction: bytes = b"none"
    ) -> View:
        result = self._program.store(x)
        target = _selected(result, indices, axis)
        value: Expression = updates
        if reduction != b"none":
            value = Op({b"add": "add", b"mul": "mul"}[reduction], (target, updates), x.kind)
        self._program.assign(target, value)
        if x in self._trees and math.prod(indices.shape) == 1:
            tree, changed = self._trees.pop(x)
            if changed is None:
                self._trees[result] = tree, self._program.contiguous(indices)
        return result

    # Choices

    def ArgMax(self, x: View, axis: int = 0, keepdims: int = 1) -> View:
        """A greedy schedule takes the largest, lowers it, and looks again. A tree pays for that."""
        length = _row_length(x, axis)
        values = self._program.contiguous(x)
        best = Load.new("whole", (1,) * (len(x.shape) - (not keepdims)))
        tree, changed = self._trees.pop(x, (None, None))
        if tree and changed:
            call = Call("replay_matches", [best, tree], [values, changed], length)
        elif length > _MANY:
            tree = Load.new("whole", (2 << (length - 1).bit_length(),))
            call = Call("play_matches", [best, tree], [values], length)
        else:
            call = Call("find_largest", [best], [values], length)
        if tree:
            self._trees[x] = tree, None
        self._program.statements.append(call)
        return best

    def TopK(self, x: View, k: View) -> list[View]:
        length = _row_length(x, -1)
        values, order = self._program.contiguous(x), Load.new("whole", x.shape)
        call = Call("sort_descending", [order], [values], length)
        if length > _MANY:
            call = Call("merge_descending", [order, Load.new("whole", x.shape)], [values], length)
        self._program.statements.append(call)
        first = replace(order, index=order.index[..., : _known(k)[0]])
        return [self.GatherElements(values, first, -1), first]


def _known(view: View) -> list[int]:
    if not isinstance(view, Const):
        raise Unsupported("a shape that changes from step to step")
    return [int(value) for value in view.values.ravel()]


def _row_length(x: View, axis: int) -> int:
    if math.prod(x.shape) != x.shape[axis]:
        raise Unsupported("a choice in each of several rows")
    return x.shape[axis]


def _elements(entries: Array, indices: Array, axis: int) -> Array:
    places: list[Array] = list(np.indices(indices.shape, sparse=True))
    places[axis] = indices
    return np.asarray(entries[tuple(places)])


def _selected(table: Load, indices: View, axis: int) -> Load:
    first = _elements(table.index, np.zeros(indices.shape, int), axis)
    return _shifted(table, first, indices, axis % len(table.shape))


def _shifted(table: Load, first: Array, indices: View, axis: int) -> Load:
    """From the addresses `first`, go along the table's axis by `indices`."""
    shift = op("within", spread(indices, first.shape), Const(np.array(table.shape[axis])))
    if (step := math.prod(table.shape[axis + 1 :])) > 1:
        shift = Op("mul", (shift, Const(np.full(first.shape, step))), "whole")
    return Load(table.buffer, first, shift)
