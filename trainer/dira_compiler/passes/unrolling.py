"""Write out short axes, so that each row or term is simplified and merged on its own."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import itemgetter

from dira_compiler.loops import (
    Assign,
    Const,
    Expression,
    Load,
    Op,
    Reduce,
    Statement,
    indexed,
    operations,
    overlap,
    rearranged,
    rewritten,
    walk,
)
from dira_compiler.passes.merging import mergeable

_SHORT = 3  # rows or terms
_MOST_OPERATIONS = 48  # that the rows of a statement may come to, since each takes flash
_REGISTERS = 22  # of a Cortex-M4F's 32, for what a loop keeps from turn to turn
_LEAST_SAVED = 900  # loads in a step, for which a product's code may be three times as long


def unroll(statements: list[Statement]) -> list[Statement]:
    return [
        row
        for statement in statements
        for row in (_rows(statement) if isinstance(statement, Assign) else [statement])
    ]


def _rows(statement: Assign) -> Iterator[Assign]:
    statement = indexed(
        statement, tuple(0 if n == 1 else slice(None) for n in statement.target.shape)
    )
    for index in _split(statement):
        row = indexed(statement, index)
        yield replace(row, value=rewritten(row.value, _simplified))


def _split(statement: Assign) -> list[tuple[int | slice, ...]]:
    target, size = statement.target, operations(statement.value)
    if len(target.shape) != 2 or target.shift or any(overlap(target, x) for x in statement.reads):
        return [()]
    rows = target.shape[0]
    if rows <= _SHORT and rows * size <= _MOST_OPERATIONS:
        return [(k,) for k in range(rows)]
    if _worth_pairing(statement):
        half = rows // 2  # the two halves will share a loop, and what it loads of the right factor
        return [(slice(0, 2 * half, 2),), (slice(1, None, 2),), *[(rows - 1,)] * (rows % 2)]
    return [()]


def _worth_pairing(statement: Assign) -> bool:
    """Whether it is a large product, of which what stays the same along two rows fits registers."""
    held = reused = 0
    for leaf in walk(statement.value):
        if isinstance(leaf, Load | Const):
            entries = leaf.index if isinstance(leaf, Load) else leaf.values
            if (entries == entries[:, :1]).all():
                held += entries[0, 0].size
            elif (entries == entries[:1]).all():
                reused += entries[0, 0].size
    saved = reused * statement.target.index.size // 2
    return 2 * held <= _REGISTERS and saved >= _LEAST_SAVED and mergeable(statement)


def _simplified(part: Expression) -> Expression:
    match part:
        case Reduce(name=name, term=term) if term.shape[-1] <= _SHORT:
            before = (slice(None),) * len(part.shape)
            terms = (
                rewritten(rearranged(term, itemgetter((*before, k))), _simplified)
                for k in range(term.shape[-1])
            )
            return reduce(lambda a, b: _simplified(Op(name, (a, b), part.kind)), terms)
        case Op(name="add" | "mul" as name, operands=(a, b)):
            for x, y in ((a, b), (b, a)):
                if _all(x, 0):
                    return y if name == "add" else x
                if _all(x, 1) and name == "mul":
                    return y
        case Op(name="sub", operands=(a, b)) if _all(b, 0):
            return a
    return part


def _all(part: Expression, value: float) -> bool:
    return isinstance(part, Const) and bool((part.values == value).all())
