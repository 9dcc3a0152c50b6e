"""The intermediate form: a step is a list of loops over flat buffers.

Every expression has a shape, and a `Load` holds the address of each of its entries. So reshaping,
slicing, transposing, broadcasting and gathering are NumPy on addresses, and leave no code behind.
`y = x @ W + b` is one statement:

    Assign(Load(y), Op("add", Reduce("add", Op("mul", Load(x), Const(W))), Const(b)))
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

Kind = Literal["real", "whole"]  # the two types of the C code. Flags are whole numbers.
Array = NDArray[Any]
Reduction = Literal["add", "max", "min"]
Shape = tuple[int, ...]
_ROUTINES = {"exp": 16, "log": 16, "tanh": 16}  # the operations in each


@dataclass(frozen=True, eq=False)
class Buffer:
    kind: Kind
    size: int
    port: str | None = None  # its address in C, if it outlives the step
    data: Array | None = None  # if it is a table of constants

    @property
    def temporary(self) -> bool:
        return self.port is None and self.data is None


@dataclass(frozen=True, eq=False)
class Const:
    values: Array

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def kind(self) -> Kind:
        return "real" if self.values.dtype.kind == "f" else "whole"


@dataclass(frozen=True, eq=False)
class Load:
    """`buffer[index + shift]`. The index is known now, and the shift only when the code runs."""

    buffer: Buffer
    index: Array
    shift: "Expression | None" = None

    @classmethod
    def of(cls, buffer: Buffer, shape: Shape) -> Self:
        return cls(buffer, np.arange(buffer.size).reshape(shape))

    @classmethod
    def new(cls, kind: Kind, shape: Shape) -> Self:
        return cls.of(Buffer(kind, math.prod(shape)), shape)

    @property
    def shape(self) -> Shape:
        return self.index.shape

    @property
    def kind(self) -> Kind:
        return self.buffer.kind

    @property
    def contiguous(self) -> bool:
        """Whether it is one run of its buffer, in order."""
        return self.shift is None and bool((np.diff(self.index.ravel()) == 1).all())

    @property
    def complete(self) -> bool:
        """Whether it is all of its buffer, in order."""
        return self.index.size == self.buffer.size and self.contiguous


@dataclass(frozen=True, eq=False)
class Op:
    """A function of each entry. Its operands all have its shape."""

    name: str
    operands: tuple["Expression", ...]
    kind: Kind

    @property
    def shape(self) -> Shape:
        return self.operands[0].shape


@dataclass(frozen=True, eq=False)
class Reduce:
    """Along the term's last axis, which the C code writes out in full."""

    name: Reduction
    term: "Expression"

    @property
    def shape(self) -> Shape:
        return self.term.shape[:-1]

    @property
    def kind(self) -> Kind:
        return self.term.kind


Expression = Const | Load | Op | Reduce
View = Const | Load  # a tensor that can be rearranged at no cost


@dataclass(frozen=True, eq=False)
class Assign:
    """One loop nest. An address that the target repeats is written again each time, in order."""

    target: Load
    value: Expression

    @property
    def writes(self) -> list[Load]:
        return [self.target]

    @property
    def reads(self) -> list[Load]:
        found = [*walk(self.value), *(walk(self.target.shift) if self.target.shift else ())]
        return [each for each in found if isinstance(each, Load)]


@dataclass(frozen=True, eq=False)
class Together:
    """Assignments of one shape in one loop nest. Each turn reads all it needs before it writes."""

    parts: tuple[Assign, ...]

    @property
    def writes(self) -> list[Load]:
        return [part.target for part in self.parts]

    @property
    def reads(self) -> list[Load]:
        return [each for each in walk(*(p.value for p in self.parts)) if isinstance(each, Load)]


@dataclass(frozen=True, eq=False)
class Call:
    """One of the routines in routines.c, on runs of buffers of which the first has `length`."""

    routine: str
    writes: list[Load]
    reads: list[Load]
    length: int


Statement = Assign | Together | Call


def viewed(view: View, rearrange: Callable[[Array], Array]) -> View:
    if isinstance(view, Const):
        return Const(np.asarray(rearrange(view.values)))
    return Load(view.buffer, np.asarray(rearrange(view.index)))


def spread(view: View, shape: Shape) -> View:
    return viewed(view, lambda entries: np.broadcast_to(entries, shape))


def children(expression: Expression) -> tuple[Expression, ...]:
    match expression:
        case Op(operands=operands):
            return operands
        case Reduce(term=term):
            return (term,)
        case Load(shift=shift) if shift is not None:
            return (shift,)
    return ()


def walk(*expressions: Expression) -> Iterator[Expression]:
    """Each of their parts, once."""
    seen, unseen = set[Expression](), list(reversed(expressions))
    while unseen:
        if (part := unseen.pop()) not in seen:
            seen.add(part)
            unseen += reversed(children(part))
            yield part


def rewritten(expression: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """Apply a rule to each part, from the leaves up. What was shared stays so."""
    done: dict[Expression, Expression] = {}

    def visit(part: Expression) -> Expression:
        if part not in done:
            new = tuple(map(visit, children(part)))
            rebuilt = part
            if new != children(part):
                match part:
                    case Op():
                        rebuilt = replace(part, operands=new)
                    case Reduce():
                        rebuilt = replace(part, term=new[0])
                    case Load():
                        rebuilt = replace(part, shift=new[0])
            done[part] = rule(rebuilt)
        return done[part]

    return visit(expression)


def rearranged(expression: Expression, rearrange: Callable[[Array], Array]) -> Expression:
    """With the same done to the entries of each leaf. Those under a `Reduce` have further axes."""

    def rule(part: Expression) -> Expression:
        if isinstance(part, Const):
            return Const(np.asarray(rearrange(part.values)))
        if isinstance(part, Load):
            return replace(part, index=np.asarray(rearrange(part.index)))
        return part

    return rewritten(expression, rule)


def indexed(statement: Assign, index: tuple[int | slice | Array, ...]) -> Assign:
    """`target[index] = value[index]`."""
    both = Op("pair", (statement.target, statement.value), "real")  # what they share stays shared
    target, value = children(rearranged(both, lambda entries: entries[index]))
    assert isinstance(target, Load)
    return Assign(target, value)


def stride(index: Array, axis: int) -> int | None:
    """The step from one address to the next along an axis, if it is the same everywhere."""
    if index.shape[axis] == 1 or index.strides[axis] == 0:
        return 0
    steps = np.diff(index, axis=axis)
    return int(steps.flat[0]) if (steps == steps.flat[0]).all() else None


def regular(index: Array, loops: int | None = None) -> bool:
    """Whether its addresses can be computed, with no table, if only its first axes are loops."""
    loops = index.ndim if loops is None else loops
    return all(stride(index, axis) is not None for axis in range(loops))


def overlap(one: Load, other: Load) -> bool:
    """Whether they may have an address in common."""
    if one.buffer is not other.buffer:
        return False
    return bool(one.shift or other.shift or np.isin(one.index, other.index).any())


def operations(*expressions: Expression) -> int:
    """For one entry of each, with sums written out and what they share counted once."""
    axes = len(expressions[0].shape)
    return sum(
        math.prod(part.term.shape[axes:])
        if isinstance(part, Reduce)
        else math.prod(part.shape[axes:]) * _ROUTINES.get(part.name, 1)
        for part in walk(*expressions)
        if isinstance(part, Op | Reduce)
    )
