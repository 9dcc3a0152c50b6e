"""Each takes a step in one form, and gives it back smaller or quicker."""

from dira_compiler.loops import Statement
from dira_compiler.passes.dead_entries import drop_dead_entries
from dira_compiler.passes.fusion import fuse
from dira_compiler.passes.merging import merge
from dira_compiler.passes.storage import Storage
from dira_compiler.passes.unrolling import unroll


def optimise(statements: list[Statement]) -> Storage:
    return Storage(merge(unroll(drop_dead_entries(fuse(statements)))))
