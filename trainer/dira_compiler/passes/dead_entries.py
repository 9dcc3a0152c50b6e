"""Compute only those entries of a tensor that are read, such as a product's diagonal."""

import numpy as np

from dira_compiler.loops import Array, Assign, Buffer, Statement, indexed

_SCATTERED = 1 / 3  # the most entries that may be left, if each then has to be looked up in a table


def drop_dead_entries(statements: list[Statement]) -> list[Statement]:
    live: dict[Buffer, Array] = {}
    kept = []
    for statement in reversed(statements):
        if isinstance(statement, Assign) and statement.target.buffer.temporary:
            target = statement.target
            if target.buffer not in live:
                continue
            if not target.shift and not any(x.buffer is target.buffer for x in statement.reads):
                if not (wanted := live[target.buffer][target.index]).any():
                    continue
                statement = _narrowed(statement, np.asarray(wanted))
        kept.append(statement)
        for load in statement.reads:
            read = live.setdefault(load.buffer, np.zeros(load.buffer.size, bool))
            read[slice(None) if load.shift else load.index] = True
    return kept[::-1]


def _narrowed(statement: Assign, wanted: Array) -> Assign:
    """To the box around the wanted entries, or to a list of them if they fill little of that."""
    if wanted.all():
        return statement
    places = np.nonzero(wanted)
    box = tuple(slice(along.min(), along.max() + 1) for along in places)
    return indexed(statement, places if wanted[box].mean() <= _SCATTERED else box)
