"""Compute a tensor inside the one loop that reads it, wherever nothing is then computed twice."""

from collections import defaultdict
from dataclasses import replace

from dira_compiler.loops import (
    Array,
    Assign,
    Buffer,
    Expression,
    Load,
    Op,
    Statement,
    operations,
    rearranged,
    regular,
    rewritten,
    walk,
)

_MOST_OPERATIONS = 300  # in a loop's body: more would only spill registers


def fuse(statements: list[Statement]) -> list[Statement]:
    """From the end backwards, so that the readers of a tensor have already been joined."""
    writers, readers = defaultdict[Buffer, int](int), defaultdict[Buffer, set[int]](set)
    for k, statement in enumerate(statements):
        for load in statement.writes:
            writers[load.buffer] += 1
        for load in statement.reads:
            readers[load.buffer].add(k)
    kept = dict(enumerate(statements))
    for k in reversed(range(len(statements))):
        if not isinstance(producer := kept[k], Assign):
            continue
        buffer, users = producer.target.buffer, readers[producer.target.buffer]
        if not (buffer.temporary and writers[buffer] == 1 and producer.target.complete):
            continue
        if len(users) == 1 and (joined := _joined(producer, kept[user := min(users)])):
            kept[user] = joined
        elif users:
            continue
        del kept[k]
        for load in producer.reads:
            readers[load.buffer] = readers[load.buffer] - {k} | users
    return list(kept.values())


def _joined(producer: Assign, consumer: Statement) -> Assign | None:
    # Ports are written last. A value that was put off until then might read the new memory.
    if not isinstance(consumer, Assign) or consumer.target.buffer.port:
        return None
    buffer = producer.target.buffer
    reads = [load for load in consumer.reads if load.buffer is buffer]
    distinct = {_key(load): load.index for load in reads}
    if (
        any(load.shift for load in reads)
        or sum(index.size for index in distinct.values()) > buffer.size
        or not all(map(regular, distinct.values()))
    ):
        return None
    # A compiler would move arithmetic into the branch that needs it, and then not vectorise.
    choices = (
        each for each in walk(consumer.value) if isinstance(each, Op) and each.name == "where"
    )
    if any(branch in reads for choice in choices for branch in choice.operands[1:]):
        return None
    values = {key: _entries(producer.value, index) for key, index in distinct.items()}
    if any(_tables(value) > _tables(producer.value) for value in values.values()):
        return None

    def inline(part: Expression) -> Expression:
        return values[_key(part)] if isinstance(part, Load) and part.buffer is buffer else part

    target = consumer.target
    if target.shift:
        target = replace(target, shift=rewritten(target.shift, inline))
    joined = Assign(target, rewritten(consumer.value, inline))
    return joined if operations(joined.value) <= _MOST_OPERATIONS else None


def _key(load: Load) -> object:
    return load.shape, load.index.tobytes()


def _entries(expression: Expression, index: Array) -> Expression:
    """`expression.flat[index]`."""
    axes = len(expression.shape)
    return rearranged(expression, lambda entries: entries.reshape(-1, *entries.shape[axes:])[index])


def _tables(expression: Expression) -> int:
    return sum(not regular(part.index) for part in walk(expression) if isinstance(part, Load))
