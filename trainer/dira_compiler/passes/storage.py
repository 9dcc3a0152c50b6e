"""Where each buffer lives: in another's place if that spares a copy, and else in shared scratch."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from dira_compiler.loops import Assign, Buffer, Call, Kind, Load, Statement, overlap


@dataclass(frozen=True)
class _Use:
    time: int  # the number of its statement
    writes: bool
    start: int
    stop: int


class Storage:
    """The statements that are left, and a home for each of their buffers."""

    def __init__(self, statements: list[Statement]) -> None:
        self._all = statements
        self._hosts: dict[Buffer, tuple[Buffer, int]] = {}
        self._uses = defaultdict[Buffer, list[_Use]](list)  # of each host, its guests' included
        for time, statement in enumerate(statements):
            for writes, loads in ((True, statement.writes), (False, statement.reads)):
                for load in loads:
                    self._uses[load.buffer].append(_Use(time, writes, *span(load)))
        self.statements = [s for time, s in enumerate(statements) if not self._spare_copy(time)]
        for time, statement in enumerate(statements):
            for target in statement.writes:
                self._overwrite_operand(time, target)
        self.scratch = {kind: self._pack(kind) for kind in get_args(Kind)}

    def home(self, buffer: Buffer) -> tuple[Buffer, int]:
        """The port, table or scratch that it is part of, and where it starts there."""
        offset = 0
        while buffer in self._hosts:
            buffer, start = self._hosts[buffer]
            offset += start
        return buffer, offset

    def _spare_copy(self, time: int) -> bool:
        """Let a copy's source be made where it is going, unless the two would then collide."""
        copy = self._all[time]
        if not (isinstance(copy, Assign) and isinstance(value := copy.value, Load)):
            return False
        source, (host, start) = self.home(value.buffer)[0], self.home(copy.target.buffer)
        if not (source.temporary and source is not host and copy.target.contiguous):
            return False
        if not (value.contiguous and value.index.size == source.size):
            return False
        start += int(copy.target.index.flat[0])
        ours = [use for use in self._uses[source] if use.time != time]
        theirs = [
            use
            for use in self._uses[host]
            if use.time != time and use.start < start + source.size and start < use.stop
        ]
        born, dies = min(use.time for use in ours), max(use.time for use in ours)
        changed = max(use.time for use in ours if use.writes)
        for use in theirs:
            if born < use.time < time or (time < use.time <= dies and use.writes):
                return False
            if use.time == born and not self._in_step(born, source, host, start):
                return False
        if changed > time:
            return False
        self._uses[host] = [use for use in self._uses[host] if use.time != time]
        self._uses[source] = ours
        self._move(source, host, start)
        return True

    def _overwrite_operand(self, time: int, target: Load) -> None:
        """Put a result in the place of an operand that is not needed again."""
        result = self.home(target.buffer)[0]
        for load in self._all[time].reads:
            host = self.home(load.buffer)[0]
            if (
                host is not result
                and host.temporary
                and result.temporary
                and (host.kind, host.size) == (result.kind, result.size)
                and max(use.time for use in self._uses[host]) == time
                and min(use.time for use in self._uses[result]) == time
                and self._in_step(time, result, host, 0)
            ):
                return self._move(result, host, 0)

    def _in_step(self, time: int, result: Buffer, host: Buffer, start: int) -> bool:
        """Whether a statement, with its result moved there, would write each place once, and only
        in the turn of its loop that reads it."""
        if isinstance(statement := self._all[time], Call):
            return False
        reads, rivals = (self._within(host, loads) for loads in (statement.reads, statement.writes))
        for written in self._within(result, statement.writes, start):
            moved = replace(written, buffer=host)
            if moved.shift or np.unique(moved.index).size < moved.index.size:
                return False
            if any(overlap(moved, rival) for rival in rivals):
                return False
            for load in reads:
                if overlap(moved, load) and (
                    load.shift or not np.array_equal(load.index, moved.index)
                ):
                    return False
        return True

    def _within(self, host: Buffer, loads: list[Load], start: int = 0) -> list[Load]:
        """Those of the loads that are in the host, by their addresses there."""
        homes = ((load, *self.home(load.buffer)) for load in loads)
        return [
            Load(host, load.index + offset + start, load.shift)
            for load, home, offset in homes
            if home is host
        ]

    def _move(self, guest: Buffer, host: Buffer, start: int) -> None:
        self._hosts[guest] = host, start
        self._uses[host] += [
            replace(use, start=use.start + start, stop=use.stop + start)
            for use in self._uses.pop(guest)
        ]

    def _pack(self, kind: Kind) -> Buffer:
        """The largest first, each as low as it fits among those that are alive with it."""
        lives = {
            buffer: (min(use.time for use in uses), max(use.time for use in uses))
            for buffer, uses in self._uses.items()
            if buffer.temporary and buffer.kind == kind
        }
        starts: dict[Buffer, int] = {}
        for buffer in sorted(lives, key=lambda each: -each.size):
            (born, dies), start = lives[buffer], 0
            beside = [
                other for other in starts if lives[other][0] <= dies and born <= lives[other][1]
            ]
            for other in sorted(beside, key=starts.__getitem__):
                if start + buffer.size <= starts[other]:
                    break
                start = max(start, starts[other] + other.size)
            starts[buffer] = start
        size = max((start + buffer.size for buffer, start in starts.items()), default=0)
        scratch = Buffer(kind, size, port=f"{kind}s")
        self._hosts |= {buffer: (scratch, start) for buffer, start in starts.items()}
        return scratch


def span(load: Load) -> tuple[int, int]:
    """The first address that it may touch, and the one after the last."""
    if load.shift:
        return 0, load.buffer.size
    return int(load.index.min()), int(load.index.max()) + 1
