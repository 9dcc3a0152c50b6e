"""Run statements of the same shape in one loop, where values pass between them in registers."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from dira_compiler.loops import (
    Assign,
    Buffer,
    Expression,
    Load,
    Op,
    Statement,
    Together,
    operations,
    overlap,
    regular,
    rewritten,
    walk,
)

_MOST_OPERATIONS = 64  # in a loop's body. It was chosen for the registers of a Cortex-M4F.


@dataclass(eq=False)
class _Loop:
    given: list[Statement]
    parts: list[Assign] = field(default_factory=list)  # with what they read of each other put in


def merge(statements: list[Statement]) -> list[Statement]:
    """Each joins the last loop that it depends on, or a later one, or else starts its own."""
    loops: list[_Loop] = []
    uses = defaultdict[Buffer, list[tuple[int, Load, bool]]](list)  # the loop, and if it writes
    for statement in statements:
        accesses = [(load, True) for load in statement.writes]
        accesses += [(load, False) for load in statement.reads]
        earliest = max(
            (
                number
                for load, writes in accesses
                for number, other, written in uses[load.buffer]
                if (writes or written) and overlap(load, other)
            ),
            default=max(len(loops) - 1, 0),
        )
        movable = statement if isinstance(statement, Assign) and mergeable(statement) else None
        for number in range(earliest, len(loops)):
            if movable and (part := _joining(loops[number], movable)):
                loops[number].given.append(statement)
                loops[number].parts.append(part)
                break
        else:
            number = len(loops)
            loops.append(_Loop([statement], [movable] if movable else []))
        for load, writes in accesses:
            uses[load.buffer].append((number, load, writes))
    return _without_unread_stores(loops)


def mergeable(statement: Assign) -> bool:
    """Whether its entries can be computed in any order, and so be vectorised."""
    target, loads = statement.target, [statement.target, *statement.reads]
    return (
        target.buffer.temporary
        and all(not load.shift and regular(load.index, len(target.shape)) for load in loads)
        and np.unique(target.index).size == target.index.size
        and not any(overlap(target, load) for load in statement.reads)
    )


def _joining(loop: _Loop, statement: Assign) -> Assign | None:
    """The statement as a part of the loop, if it needs no other entry of it than its own."""
    if not loop.parts or loop.parts[0].target.shape != statement.target.shape:
        return None
    if any(overlap(statement.target, x) for s in loop.given for x in (*s.reads, *s.writes)):
        return None
    known: dict[Expression, Expression] = {}
    for load in statement.reads:
        for part in loop.parts:
            if overlap(load, part.target):
                if not np.array_equal(load.index, part.target.index):
                    return None
                known[load] = part.value
    if not known and isinstance(statement.value, Load):
        return None  # a copy may yet be spared
    joined = replace(statement, value=rewritten(statement.value, lambda x: known.get(x, x)))
    values = [part.value for part in (*loop.parts, joined)]
    return joined if operations(*values) <= _MOST_OPERATIONS else None


def _without_unread_stores(loops: list[_Loop]) -> list[Statement]:
    read = defaultdict[Buffer, list[Load]](list)
    for loop in loops:
        for statement in loop.parts or loop.given:
            for load in statement.reads:
                read[load.buffer].append(load)
    result: list[Statement] = []
    for loop in loops:
        # A compiler would move arithmetic into the branch that needs it, and then not vectorise.
        branches = {
            branch
            for each in walk(*(part.value for part in loop.parts))
            if isinstance(each, Op) and each.name == "where"
            for branch in each.operands[1:]
        }
        kept = [
            part
            for part in loop.parts
            if part.value in branches
            or any(overlap(part.target, load) for load in read[part.target.buffer])
        ]
        result += [Together(tuple(kept))] if len(kept) > 1 else kept if loop.parts else loop.given
    return result
