"""Turn torch code into an ONNX graph by watching it run, so that a step is written only once.

Whatever does not depend on an input becomes a constant, and each other operation becomes one node
or two. `torch.onnx.export` would add source paths, a side file, a dependency and many nodes that
each cost the edge device time. An operation without a rule here fails loudly.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor
from torch.overrides import TorchFunctionMode, has_torch_function

from dira_trainer.export.peepholes import simplified
from dira_trainer.export.precision import describe_twin, set_twin, twin_of

_UNARY = {"exp": "Exp", "log": "Log", "tanh": "Tanh", "relu": "Relu", "neg": "Neg", "sqrt": "Sqrt"}
_BINARY = {
    "add": "Add",
    "sub": "Sub",
    "mul": "Mul",
    "div": "Div",
    "matmul": "MatMul",
    "eq": "Equal",
    "lt": "Less",
    "gt": "Greater",
    "maximum": "Max",
    "minimum": "Min",
}
_REFLECTED = {"rsub": "Sub", "rdiv": "Div", "rtruediv": "Div"}
_RESHAPES = {"reshape", "view", "flatten", "unflatten", "unsqueeze", "squeeze"}
_IN_PLACE = r"[a-z_]*[a-z]_|__i(add|sub|mul|div|truediv)__|__setitem__"
# From this many entries, and with at most this share in each column, gathering beats multiplying.
_LARGE, _SPARSE = 4096, 0.1
_CASTS = {"to", "float", "double", "long"}


def trace(
    function: Callable[[], Mapping[str, Tensor]], inputs: Mapping[str, Tensor]
) -> onnx.GraphProto:
    """The graph from `inputs`, which `function` reads, to the named tensors that it returns."""
    tracer = _Tracer(inputs)
    with torch.no_grad(), tracer:
        outputs = function()
    return simplified(tracer.graph(inputs, outputs))


def surely(test: Callable[[], object]) -> bool:
    """A test of values, to skip work that would change nothing. A graph does that work anyway."""
    return not has_torch_function((torch.empty(0),)) and bool(test())


class _Tracer(TorchFunctionMode):
    def __init__(self, inputs: Mapping[str, Tensor]) -> None:
        # Each tensor is kept alive beside its name, or its id could come to mean another.
        self._traced = {id(value): (name, value) for name, value in inputs.items()}
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[tuple[object, ...], onnx.TensorProto] = {}

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        depends = any(id(value) in self._traced for value in _tensors([*args, *kwargs.values()]))
        if depends and (re.fullmatch(_IN_PLACE, func.__name__) or "out" in kwargs):
            # It would also change every alias and view, and a constant before it is stored.
            raise NotImplementedError(f"no ONNX rule for {func.__name__} in place: write a = a + b")
        result, name = func(*args, **kwargs), func.__name__.strip("_")
        asks_shape = name in ("get", "len", "size", "dim") and not isinstance(result, Tensor)
        if depends and not asks_shape:
            names = self._translate(name, result, args, kwargs)
            for value, known_as in zip(_tensors([result]), names, strict=True):
                self._traced[id(value)] = (known_as, value)
        elif any(twin_of(value) is not None for value in _tensors([*args, *kwargs.values()])):
            twins = func(*_twins(args), **dict(zip(kwargs, _twins(kwargs.values()), strict=True)))
            for value, twin in zip(_tensors([result]), _tensors([twins]), strict=True):
                set_twin(value, twin)
        return result

    def graph(self, inputs: Mapping[str, Tensor], outputs: Mapping[str, Tensor]) -> onnx.GraphProto:
        for name, value in outputs.items():
            self._nodes.append(helper.make_node("Identity", [self._name(value)], [name]))
        constants = list(self._constants.values())
        return helper.make_graph(self._nodes, "dira", _ports(inputs), _ports(outputs), constants)

    def _translate(self, name: str, out: Any, args: Any, kwargs: dict[str, Any]) -> list[str]:
        if name in _UNARY:
            return self._node(_UNARY[name], args[0])
        if name == "matmul" and (sparse := self._sparse_product(*args)):
            return sparse
        if name in _BINARY and not kwargs:
            return self._node(_BINARY[name], *_same_type(*args))
        if name in _REFLECTED:
            return self._node(_REFLECTED[name], *_same_type(*args)[::-1])
        if name in _RESHAPES:
            return self._node("Reshape", args[0], torch.tensor(out.shape))
        if name in _CASTS and out.dtype != args[0].dtype:
            return self._node("Cast", args[0], to=_element_type(out))
        if name in (*_CASTS, "detach", "clone", "contiguous"):
            return [self._name(args[0])]
        if not hasattr(self, f"_op_{name}"):
            raise NotImplementedError(f"no ONNX rule for torch's {name}")
        names: list[str] = getattr(self, f"_op_{name}")(*args, **kwargs)
        return names

    def _op_addmm(self, bias: Tensor, x: Tensor, matrix: Tensor) -> list[str]:
        if sparse := self._sparse_product(x, matrix):
            return self._node("Add", *sparse, bias)
        return self._node("Gemm", x, matrix, bias)

    def _sparse_product(self, row: Tensor, matrix: Tensor) -> list[str] | None:
        """A row times a large constant of mostly zeros, from each column's few other entries."""
        if id(matrix) in self._traced or row.shape != (1, len(matrix)) or matrix.dim() != 2:
            return None
        if twin_of(matrix) is not None:
            return None
        width = max(1, int(matrix.count_nonzero(0).max()))
        if matrix.numel() < _LARGE or width > _SPARSE * len(matrix):
            return None
        places = matrix.abs().topk(width, 0).indices
        gathered = self._node("GatherElements", row, places.reshape(1, -1), axis=1)
        terms = self._node("Mul", *gathered, matrix.gather(0, places).reshape(1, -1))
        if width == 1:
            return terms
        terms = self._node("Reshape", *terms, torch.tensor(places.shape))
        return self._node("ReduceSum", *terms, torch.tensor([0]), keepdims=1)

    def _op_linear(self, x: Tensor, weight: Tensor, bias: Tensor) -> list[str]:
        return self._node("Gemm", x, weight, bias, transB=1)

    def _op_where(self, condition: Tensor, a: Any, b: Any) -> list[str]:
        return self._node("Where", condition, *_same_type(a, b))

    def _op_clamp(self, x: Tensor, min: Any = None, max: Any = None) -> list[str]:
        names = [self._name(x)]
        for op, bound in (("Max", min), ("Min", max)):
            if bound is not None:
                names = self._node(op, *names, _same_type(x, bound)[1])
        return names

    def _op_sum(self, x: Tensor, dim: int, keepdim: bool = False) -> list[str]:
        return self._node("ReduceSum", x, torch.tensor([dim]), keepdims=int(keepdim))

    def _op_amax(self, x: Tensor, dim: int, keepdim: bool = False) -> list[str]:
        return self._node("ReduceMax", x, axes=[dim], keepdims=int(keepdim))

    def _op_amin(self, x: Tensor, dim: int, keepdim: bool = False) -> list[str]:
        return self._node("ReduceMin", x, axes=[dim], keepdims=int(keepdim))

    def _op_argmax(self, x: Tensor, dim: int, keepdim: bool = False) -> list[str]:
        return self._node("ArgMax", x, axis=dim, keepdims=int(keepdim))

    def _op_topk(self, x: Tensor, k: int) -> list[str]:
        return self._node("TopK", x, torch.tensor([k]), outputs=2)

    def _op_cat(self, parts: Sequence[Tensor], dim: int = 0) -> list[str]:
        return self._node("Concat", *parts, axis=dim)

    def _op_split(self, x: Tensor, sizes: int | list[int], dim: int = 0) -> list[str]:
        lengths = [part.shape[dim] for part in x.split(sizes, dim)]  # type: ignore[no-untyped-call]
        return self._node("Split", x, torch.tensor(lengths), axis=dim, outputs=len(lengths))

    def _op_narrow(self, x: Tensor, dim: int, start: int, length: int) -> list[str]:
        return self._node("Slice", x, *(torch.tensor([k]) for k in (start, start + length, dim)))

    def _op_transpose(self, x: Tensor, first: int, second: int) -> list[str]:
        order = list(range(x.dim()))
        order[first], order[second] = order[second], order[first]
        return self._node("Transpose", x, perm=order)

    def _op_expand(self, x: Tensor, *sizes: int) -> list[str]:
        return self._node("Expand", x, torch.tensor(x.expand(*sizes).shape))

    def _op_getitem(self, table: Tensor, index: Tensor) -> list[str]:
        if not isinstance(index, Tensor):
            raise NotImplementedError("no ONNX rule for slices: use narrow, split or unsqueeze")
        return self._node("Gather", table, index)

    def _op_index_select(self, x: Tensor, dim: int, index: Tensor) -> list[str]:
        return self._node("Gather", x, index, axis=dim)

    def _op_gather(self, x: Tensor, dim: int, index: Tensor) -> list[str]:
        return self._node("GatherElements", x, index, axis=dim)

    def _op_scatter(self, x: Tensor, dim: int, index: Tensor, values: Tensor) -> list[str]:
        return self._node("ScatterElements", x, index, values, axis=dim)

    def _op_scatter_reduce(
        self, x: Tensor, dim: int, index: Tensor, values: Tensor, reduce: str
    ) -> list[str]:
        reduction = {"sum": "add", "prod": "mul"}[reduce]
        return self._node("ScatterElements", x, index, values, axis=dim, reduction=reduction)

    def _node(self, op: str, *inputs: Tensor | str, outputs: int = 1, **options: Any) -> list[str]:
        names = [f"{op.lower()}{len(self._nodes)}_{k}" for k in range(outputs)]
        known_as = [value if isinstance(value, str) else self._name(value) for value in inputs]
        self._nodes.append(helper.make_node(op, known_as, names, **options))
        return names

    def _name(self, value: Tensor) -> str:
        if id(value) in self._traced:
            return self._traced[id(value)][0]
        array, twin = value.detach().numpy(), describe_twin(value)
        key = (array.dtype, array.shape, array.tobytes(), twin)
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, f"constant{len(self._constants)}")
            if twin:
                self._constants[key].doc_string = twin
        return self._constants[key].name


def _tensors(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _twins(values: Iterable[Any]) -> list[Any]:
    """The arguments as they are in single precision."""
    return [
        type(value)(_twins(value))
        if isinstance(value, list | tuple)
        else (value if (twin := twin_of(value)) is None else twin)
        for value in values
    ]


def _same_type(*values: Tensor | float) -> list[Tensor]:
    """Numbers as tensors of the other operand's type, since ONNX promotes nothing."""
    dtype = next(_tensors(values)).dtype
    if not dtype.is_floating_point and any(isinstance(value, float) for value in values):
        raise NotImplementedError("no ONNX rule for a fraction beside whole numbers: cast them")
    return [v if isinstance(v, Tensor) else torch.tensor(v, dtype=dtype) for v in values]


def _element_type(value: Tensor) -> int:
    return int(helper.np_dtype_to_tensor_dtype(value.detach().numpy().dtype))


def _ports(values: Mapping[str, Tensor]) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, _element_type(value), list(value.shape))
        for name, value in values.items()
    ]
