"""Building a list of statements, one tensor at a time."""

import numpy as np

from dira_compiler.loops import (
    Array,
    Assign,
    Buffer,
    Const,
    Expression,
    Kind,
    Load,
    Op,
    Reduce,
    Reduction,
    Statement,
    View,
    spread,
    viewed,
)

# A sum of up to 32 terms is written out, so that one operand stays in a Cortex-M4's registers and
# the loop around it is the one that is vectorised. A longer one goes in blocks.
_LONGEST_SUM, _BLOCK = 32, 16


def op(name: str, *operands: View, kind: Kind | None = None) -> Op:
    """With NumPy's broadcasting. By default it is of the kind of its last operand."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return Op(name, tuple(spread(each, shape) for each in operands), kind or operands[-1].kind)


class Program:
    """Each buffer is filled by statements that follow each other, and is only read after that."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._supports: dict[Buffer, Array] = {}

    def assign(self, target: Load, value: Expression) -> Load:
        self.statements.append(Assign(target, value))
        self._supports.pop(target.buffer, None)
        return target

    def store(self, value: Expression) -> Load:
        stored = self.assign(Load.new(value.kind, value.shape), value)
        self._supports[stored.buffer] = self.support(value).ravel()
        return stored

    def support(self, value: Expression) -> Array:
        """Where it can be other than zero."""
        match value:
            case Const():
                return np.asarray(value.values != 0)
            case Load(shift=None) if value.buffer in self._supports:
                return np.asarray(self._supports[value.buffer][value.index])
            case Op(name="mul", operands=(a, b)):
                return np.asarray(self.support(a) & self.support(b))
            case Op(name="add" | "sub", operands=(a, b)):
                return np.asarray(self.support(a) | self.support(b))
        return np.ones(value.shape, bool)

    def contiguous(self, view: View) -> Load:
        """The same tensor as one run of a buffer, so that it can be indexed as the code runs."""
        if isinstance(view, Const):
            table = Buffer(view.kind, view.values.size, data=view.values.ravel())
            return Load.of(table, view.shape)
        return view if view.contiguous else self.store(view)

    def reduce(self, into: Load, name: Reduction, *factors: View) -> Load:
        """The sum, the largest or the least of one tensor, or of the product of two.

        It is along their last axis. Their other axes are those of `into`.
        """
        length = factors[0].shape[-1]

        def partial(*parts: View) -> Reduce:
            term = parts[0] if len(parts) == 1 else op("mul", *parts)
            return Reduce(name, term)

        if length <= _LONGEST_SUM:
            return self.assign(into, partial(*factors))
        first = length % _BLOCK or _BLOCK
        self.assign(into, partial(*(viewed(f, lambda x: x[..., :first]) for f in factors)))
        blocks = partial(
            *(
                viewed(
                    f, lambda x: np.moveaxis(x[..., first:].reshape(*into.shape, -1, _BLOCK), -2, 0)
                )
                for f in factors
            )
        )
        running = Load(into.buffer, np.broadcast_to(into.index, blocks.shape))
        self.assign(running, Op(name, (running, blocks), into.kind))
        return into
