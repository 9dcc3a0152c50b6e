"""Each statement as a small C function on `restrict` pointers, which a compiler can vectorise.

Statements that differ only in their addresses share one function.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from dira_compiler.c.constants import Constants, wrapped
from dira_compiler.loops import (
    Array,
    Assign,
    Buffer,
    Call,
    Const,
    Expression,
    Load,
    Op,
    Reduce,
    Statement,
    Together,
    stride,
    walk,
)
from dira_compiler.passes.storage import Storage, span

_INFIX = {  # each sign, and how tightly it binds
    "mul": ("*", 3),
    "div": ("/", 3),
    "add": ("+", 2),
    "sub": ("-", 2),
    "less": ("<", 1),
    "greater": (">", 1),
    "equal": ("==", 1),
}
_ATOM = 4
# From this many terms, a sum is two interleaved ones, which need not wait for each other. Unless a
# statement has few entries, a processor finds enough to do in the other entries.
_TWO_CHAINS, _FEW = 8, 16


def _unrolling(size: int, lengths: list[int]) -> int:
    """How many copies of a body of `size` instructions serve the innermost of these loops best.

    A turn of a loop costs three instructions more. One in flash weighs as much as one in a step.
    """

    def cost(times: int) -> float:
        turns = lengths[-1] // times
        return 3 * math.prod(lengths[:-1]) * turns * (turns > 1) + size * times

    return min((k for k in range(1, 33) if lengths[-1] % k == 0), key=cost) if lengths else 1


class Kernels:
    """The functions for a step's statements, and the calls of them in order."""

    def __init__(self, storage: Storage, constants: Constants) -> None:
        self.storage, self.constants = storage, constants
        self._names: dict[tuple[str, str], str] = {}
        self.calls = "\n".join(wrapped(self._call(each), 1) for each in storage.statements)

    @property
    def definitions(self) -> str:
        return "\n\n".join(
            wrapped(f"static void {name}({parameters})") + f"\n{{\n{body}\n}}"
            for (parameters, body), name in self._names.items()
        )

    def address(self, home: Buffer, offset: int) -> str:
        name = home.port if home.data is None else self.constants.table(home.data, home.kind)
        base, _, start = str(name).partition(" + ")
        return f"{base} + {int(start or 0) + offset}".removesuffix(" + 0")

    def _call(self, statement: Statement) -> str:
        if isinstance(statement, Call):
            name, arguments = statement.routine, []
            for load in (*statement.writes, *statement.reads):
                home, offset = self.storage.home(load.buffer)
                arguments.append(self.address(home, offset + int(load.index.flat[0])))
            arguments.append(str(statement.length))
        else:
            kernel = _Kernel(
                statement.parts if isinstance(statement, Together) else (statement,), self
            )
            name = self._names.setdefault(kernel.text(), f"loop{len(self._names)}")
            arguments = list(kernel.parameters)
        return f"{name}({', '.join(arguments)});"


@dataclass(frozen=True)
class _Access:
    """`pointer[offset + strides · position + table[position]]`."""

    pointer: str
    offset: Array  # by the position along each `Reduce`, where that has no stride
    strides: list[int]
    table: "_Access | None" = None


@dataclass(frozen=True, eq=False)
class _Region:
    """The run of a home that one pointer reaches."""

    home: Buffer
    start: int
    stop: int
    loads: list[Load]

    def meets(self, other: "_Region") -> bool:
        overlaps = self.home is other.home and self.start < other.stop and other.start < self.stop
        return overlaps or any(a.buffer is b.buffer for a in self.loads for b in other.loads)

    def joined(self, other: "_Region") -> "_Region":
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        return _Region(self.home, start, stop, self.loads + other.loads)


@dataclass(frozen=True)
class _Term:
    """A C expression. Equal ones are computed once."""

    form: str  # with {} for each operand
    operands: tuple[int, ...] = ()  # other terms, by number
    binding: int = _ATOM
    kind: str = "whole"


class _Kernel:
    def __init__(self, parts: tuple[Assign, ...], context: Kernels) -> None:
        self._parts, self._context = parts, context
        self._shape = parts[0].target.shape
        self.parameters: dict[str, tuple[str, str]] = {}  # the type and name for each address
        self._accesses: dict[Expression, _Access] = {}
        self._tables: list[_Access] = []
        self._terms: dict[_Term, int] = {}
        self._made: dict[tuple[Expression, tuple[int, ...]], int] = {}
        self._place_leaves()
        self._loops = self._merged_axes()

    def text(self) -> tuple[str, str]:
        """Its parameters and its body."""
        stores = [(self._term(p.target, ()), self._term(p.value, ())) for p in self._parts]
        depth = len(self._loops) + 1
        text = "\n".join(wrapped(line, depth) for line in self._body(stores))
        size = sum(bool(term.operands) or "[" in term.form for term in self._terms)
        times = _unrolling(size, [length for _, length in self._loops.values()])
        for name, (_, length) in reversed(self._loops.items()):
            indent = "    " * (depth := depth - 1)
            hint, times = f"UNROLL({times}) " * (times > 1), 1
            start = f"{hint}for (int {name} = 0; {name} < {length}; {name}++)"
            text = f"{indent}{start} {{\n{text}\n{indent}}}"
        parameters = (f"{c_type} *restrict {name}" for c_type, name in self.parameters.values())
        return ", ".join(parameters), text

    # Addresses

    def _place_leaves(self) -> None:
        """Loads share a pointer if they are of one buffer, or if their places may overlap."""
        context, targets = self._context, [part.target for part in self._parts]
        leaves = list(walk(*targets, *(part.value for part in self._parts)))
        regions: list[_Region] = []
        for load in (each for each in leaves if isinstance(each, Load)):
            home, offset = context.storage.home(load.buffer)
            start, stop = span(load)
            new = _Region(home, offset + start, offset + stop, [load])
            while old := next(filter(new.meets, regions), None):
                regions.remove(old)
                new = old.joined(new)
            regions.append(new)
        for region in sorted(regions, key=lambda each: leaves.index(each.loads[0])):
            writes = any(load in targets for load in region.loads)
            address = context.address(region.home, region.start)
            pointer = self._parameter(address, region.home.kind, writes)
            for load in region.loads:
                offset = context.storage.home(load.buffer)[1] - region.start
                self._accesses[load] = self._indexed(pointer, load.index + offset)
        for part in leaves:
            if isinstance(part, Const) and (part.values != part.values.flat[0]).any():
                self._accesses[part] = self._tabulated(part.values, part.kind)

    def _parameter(self, address: str, c_type: str, writes: bool = False) -> str:
        number = len(self.parameters)
        new = (c_type, f"out{number}") if writes else (f"const {c_type}", f"x{number}")
        return self.parameters.setdefault(address, new)[1]

    def _indexed(self, pointer: str, index: Array) -> _Access:
        found = [stride(index, axis) for axis in range(index.ndim)]
        strides = [step or 0 for step in found]
        rest = index[tuple(slice(None if step is None else 1) for step in found)]
        if None not in found[: len(self._shape)]:  # a sum is written out, so it needs no table
            return _Access(pointer, rest.reshape(rest.shape[len(self._shape) :]), strides)
        table = self._tabulated(
            rest, "uint16_t" if 0 <= rest.min() <= rest.max() < 2**16 else "whole"
        )
        self._tables.append(table)
        return _Access(pointer, np.zeros((), int), strides, table)

    def _tabulated(self, values: Array, c_type: str) -> _Access:
        """Without the axes along which it repeats, and with the innermost loop's axis last."""
        for axis in range(values.ndim):
            if (values == (first := values.take([0], axis))).all():
                values = first
        axes = list(range(values.ndim))
        loops = len(self._shape)
        order = axes[: max(loops - 1, 0)] + axes[loops:] + axes[max(loops - 1, 0) : loops]
        stored = values.transpose(order)
        index = np.arange(values.size).reshape(stored.shape).transpose(np.argsort(order))
        pointer = self._parameter(self._context.constants.table(stored, c_type), c_type)
        return self._indexed(pointer, index)

    def _merged_axes(self) -> dict[str, tuple[int, int]]:
        """Each loop's axis and length. Two are one if all addresses run on across them."""
        loops: list[tuple[int, int]] = []
        every = [access.strides for access in (*self._accesses.values(), *self._tables)]
        for axis, length in enumerate(self._shape):
            if length > 1:
                if loops and all(each[loops[-1][0]] == each[axis] * length for each in every):
                    length *= loops.pop()[1]
                loops.append((axis, length))
        return dict(zip("ijklmnpqrs", loops, strict=False))

    def _entry(self, access: _Access, within: tuple[int, ...], shifted: bool = False) -> str:
        """`within` is the position along each `Reduce` around it."""
        steps = ((name, access.strides[axis]) for name, (axis, _) in self._loops.items())
        parts = [name if step == 1 else f"{step} * {name}" for name, step in steps if step]
        parts += [self._entry(access.table, within)] if access.table else []
        parts += ["{}"] * shifted
        at = tuple(
            min(k, length - 1) for k, length in zip(within, access.offset.shape, strict=False)
        )
        offset = int(access.offset[at] + np.dot(access.strides[len(self._shape) :], within))
        parts += [str(offset)] if offset or not parts else []
        return f"{access.pointer}[{' + '.join(parts).replace('+ -', '- ')}]"

    # Expressions

    def _term(self, part: Expression, within: tuple[int, ...]) -> int:
        if (part, within) not in self._made:
            self._made[part, within] = self._new_term(part, within)
        return self._made[part, within]

    def _new_term(self, part: Expression, within: tuple[int, ...]) -> int:
        match part:
            case Const() if part not in self._accesses:
                text = self._context.constants.number(part.values.flat[0].item())
                return self._number(_Term(text, kind=part.kind))
            case Const():
                return self._number(
                    _Term(self._entry(self._accesses[part], within), kind=part.kind)
                )
            case Load():
                shift = (self._term(part.shift, within),) if part.shift else ()
                form = self._entry(self._accesses[part], within, bool(shift))
                return self._number(_Term(form, shift, kind=part.kind))
            case Op(name="add" | "sub", operands=(start, Reduce(name="add") as rest)):
                return self._reduced(rest, within, self._term(start, within), part.name)
            case Op(name="add", operands=(Reduce(name="add") as rest, start)):
                return self._reduced(rest, within, self._term(start, within), "add")
            case Op():
                operands = [self._term(each, within) for each in part.operands]
                return self._applied(part.name, part.kind, *operands)
            case Reduce():
                return self._reduced(part, within, None, part.name)

    def _reduced(self, part: Reduce, within: tuple[int, ...], start: int | None, name: str) -> int:
        """`start`, with the terms added to it or taken from it: each is one fused multiply-add."""
        terms = [self._term(part.term, (*within, k)) for k in range(part.term.shape[-1])]
        first = [] if start is None else [start]

        def chain(name: str, terms: list[int]) -> int:
            return reduce(partial(self._applied, name, part.kind), terms)

        if len(terms) < _TWO_CHAINS or math.prod(self._shape) > _FEW:
            return chain(name, first + terms)
        return chain(name, [*first, *terms[::2], chain(part.name, terms[1::2])])

    def _applied(self, name: str, kind: str, *operands: int) -> int:
        if name in _INFIX:
            sign, binding = _INFIX[name]
            return self._number(_Term(f"{{}} {sign} {{}}", operands, binding, kind))
        form = f"{kind}_{name}({', '.join(['{}'] * len(operands))})"
        return self._number(_Term(form, operands, kind=kind))

    def _number(self, term: _Term) -> int:
        return self._terms.setdefault(term, len(self._terms))

    def _body(self, stores: list[tuple[int, int]]) -> list[str]:
        """A term that is used twice gets a name, and the others are written where they are used."""
        uses = Counter(operand for term in self._terms for operand in term.operands)
        # With several stores, each value is named first: a store may replace another's operand.
        early = {value for _, value in stores} if len(stores) > 1 else set()
        places: dict[int, str] = {}
        lines, written = list[str](), list[tuple[str, int]]()
        for term, number in self._terms.items():
            operands = []
            for position, (text, binding) in enumerate(written[k] for k in term.operands):
                # Floating-point sums are not associative, so the right operand keeps its brackets.
                loose = binding < term.binding + (position > 0 or term.binding == 1)
                operands.append(f"({text})" if loose and term.binding < _ATOM else text)
            text, binding = term.form.format(*operands), term.binding
            places[number] = text
            if number in early or (uses[number] > 1 and term.operands and term.form[-1] != "]"):
                lines.append(f"const {term.kind} t{len(lines)} = {text};")
                text, binding = f"t{len(lines) - 1}", _ATOM
            written.append((text, binding))
        return [*lines, *(f"{places[target]} = {written[value][0]};" for target, value in stores)]
