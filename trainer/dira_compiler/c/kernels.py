"""Each statement as a small C function on `restrict` pointers, which a compiler can vectorise.

Statements that differ only in their addresses share one function.
"""

from collections import Counter
from dataclasses import dataclass
from functools import reduce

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
_TWO_CHAINS = 8  # terms: a longer sum is two interleaved ones, which need not wait for each other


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
            kernel = _Kernel(statement, self)
            name = self._names.setdefault(kernel.text(), f"loop{len(self._names)}")
            arguments = [kernel.out, *kernel.parameters]
        return f"{name}({', '.join(arguments)});"


@dataclass(frozen=True)
class _Access:
    """`pointer[offset + strides · position + table[position]]`."""

    pointer: str
    offset: int
    strides: list[int]
    table: "_Access | None" = None


@dataclass(frozen=True)
class _Term:
    """A C expression. Equal ones are computed once."""

    form: str  # with {} for each operand
    operands: tuple[int, ...] = ()  # other terms, by number
    binding: int = _ATOM
    kind: str = "whole"


class _Kernel:
    def __init__(self, statement: Assign, context: Kernels) -> None:
        self._statement, self._context = statement, context
        self._shape = statement.target.shape
        self.parameters: dict[str, tuple[str, str]] = {}  # the type and name for each address
        self._accesses: dict[Expression, _Access] = {}
        self._tables: list[_Access] = []
        self._terms: dict[_Term, int] = {}
        self._made: dict[tuple[Expression, tuple[int, ...]], int] = {}
        self._place_leaves()
        self._loops = self._merged_axes()

    def text(self) -> tuple[str, str]:
        """Its parameters and its body."""
        statement, depth = self._statement, len(self._loops) + 1
        lines = self._body(self._term(statement.target, ()), self._term(statement.value, ()))
        text = "\n".join(wrapped(line, depth) for line in lines)
        for name, (_, length) in reversed(self._loops.items()):
            indent = "    " * (depth := depth - 1)
            text = (
                f"{indent}for (int {name} = 0; {name} < {length}; {name}++) {{\n{text}\n{indent}}}"
            )
        pointers = [(statement.target.kind, "out"), *self.parameters.values()]
        parameters = (f"{c_type} *restrict {name}" for c_type, name in pointers)
        return ", ".join(parameters), text

    # Addresses

    def _place_leaves(self) -> None:
        """All that shares the target's places is reached through the one pointer `out`."""
        target, context = self._statement.target, self._context
        out, start = context.storage.home(target.buffer)
        base, end = (start + edge for edge in span(target))
        self.out = context.address(out, base)
        for part in (*walk(target), *walk(self._statement.value)):
            if isinstance(part, Load):
                home, offset = context.storage.home(part.buffer)
                low, high = (offset + edge for edge in span(part))
                if home is out and low < end and base < high:
                    pointer, first = "out", base
                else:
                    first = offset + int(part.index.min())
                    pointer = self._parameter(context.address(home, first), part.kind)
                self._accesses[part] = self._indexed(pointer, part.index + (offset - first))
            elif isinstance(part, Const) and (part.values != part.values.flat[0]).any():
                self._accesses[part] = self._tabulated(part.values, part.kind)

    def _parameter(self, address: str, c_type: str) -> str:
        new = f"const {c_type}", f"x{len(self.parameters)}"
        return self.parameters.setdefault(address, new)[1]

    def _indexed(self, pointer: str, index: Array) -> _Access:
        found = [stride(index, axis) for axis in range(index.ndim)]
        strides = [step or 0 for step in found]
        rest = index[tuple(slice(None if step is None else 1) for step in found)]
        if rest.size == 1:
            return _Access(pointer, int(rest.item()), strides)
        table = self._tabulated(
            rest, "uint16_t" if 0 <= rest.min() <= rest.max() < 2**16 else "whole"
        )
        self._tables.append(table)
        return _Access(pointer, 0, strides, table)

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
        offset = access.offset + int(np.dot(access.strides[len(self._shape) :], within))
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
                return self._number(
                    _Term(self._context.constants.number(part.values.flat[0].item()))
                )
            case Const():
                return self._number(_Term(self._entry(self._accesses[part], within)))
            case Load():
                shift = (self._term(part.shift, within),) if part.shift else ()
                form = self._entry(self._accesses[part], within, bool(shift))
                return self._number(_Term(form, shift, kind="entry"))
            case Op():
                operands = [self._term(each, within) for each in part.operands]
                return self._applied(part.name, part.kind, *operands)
            case Reduce():
                terms = [self._term(part.term, (*within, k)) for k in range(part.term.shape[-1])]

                def join(a: int, b: int) -> int:
                    return self._applied(part.name, part.kind, a, b)

                if len(terms) < _TWO_CHAINS:
                    return reduce(join, terms)
                return join(reduce(join, terms[::2]), reduce(join, terms[1::2]))

    def _applied(self, name: str, kind: str, *operands: int) -> int:
        if name in _INFIX:
            sign, binding = _INFIX[name]
            return self._number(_Term(f"{{}} {sign} {{}}", operands, binding, kind))
        form = f"{kind}_{name}({', '.join(['{}'] * len(operands))})"
        return self._number(_Term(form, operands, kind=kind))

    def _number(self, term: _Term) -> int:
        return self._terms.setdefault(term, len(self._terms))

    def _body(self, target: int, value: int) -> list[str]:
        """A term that is used twice gets a name, and the others are written where they are used."""
        uses = Counter(operand for term in self._terms for operand in term.operands)
        lines, written = list[str](), list[tuple[str, int]]()
        for term, number in self._terms.items():
            operands = []
            for position, (text, binding) in enumerate(written[k] for k in term.operands):
                # Floating-point sums are not associative, so the right operand keeps its brackets.
                loose = binding < term.binding + (position > 0 or term.binding == 1)
                operands.append(f"({text})" if loose and term.binding < _ATOM else text)
            text, binding = term.form.format(*operands), term.binding
            if uses[number] > 1 and term.operands and term.kind != "entry":
                lines.append(f"const {term.kind} t{len(lines)} = {text};")
                text, binding = f"t{len(lines) - 1}", _ATOM
            written.append((text, binding))
        return [*lines, f"{written[target][0]} = {written[value][0]};"]
