"""Which of a run's columns is meant by a name or a position. None is guessed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from dira_plant.reading.fields import choose, shown
from dira_plant.reading.table import Block, Head, Row, commented_header, leaves_a_corner, rows_of
from dira_protocol import InputError

_MOST_HEADINGS = 20  # lines above the data that may hold its names
_PROSE = 24  # characters, which no unit has


@dataclass(frozen=True)
class Columns:
    names: Row  # empty without a header
    units: list[Row]  # the rows between the names and the data
    width: int  # the cells of an ordinary row
    filled: list[bool]  # whether each column holds anything

    @classmethod
    def of(cls, head: Head, rows: Block, wanted: Sequence[str]) -> Self:
        """Of several rows of words, the header is the one with most of the `wanted` names."""
        width, cells = Counter(rows.widths).most_common(1)[0][0], rows.columns
        filled = list(map(any, cells))
        needed = max(j for j in range(width) if filled[j] or not j) + 1
        header = head.header or commented_header(head.above, head.separator, width) or []
        if len(header) == width - 1 and leaves_a_corner(head.header_line, cells[0]):
            header = ["", *header]
        bare = (line.lstrip("#%/ ") for line in head.above[-_MOST_HEADINGS:])
        above = list(rows_of("\n".join(bare), head.separator).values())
        asked = {name.casefold() for name in wanted if not name.isdigit()}
        names = max([header, *above], key=lambda row: len(asked & {c.casefold() for c in row}))
        if len(names) != width if head.separator == " " else len(names) < needed:
            if asked & {cell.casefold() for cell in names}:
                raise InputError(
                    f"its header has {len(names)} names for {width} columns; "
                    "mend that, or give each column's position, from 0"
                )
            names = []  # it was a title
        below = above[above.index(names) + 1 :] if names in above else []
        units = [row for row in below if len(row) >= needed and max(map(len, row)) < _PROSE]
        return cls(names, units, max(width, len(names)), filled)

    def name(self, j: int) -> str:
        return self.names[j] if j < len(self.names) else ""

    def headings(self, j: int) -> list[str]:
        return [row[j] for row in (self.names, *self.units) if j < len(row)]

    def find(self, wanted: str) -> int:
        """A position counts from 0 and, as in a packet log, from the first column that is used."""
        if wanted in self.names or not (wanted.isascii() and wanted.isdigit()):
            return self._named(wanted)
        first = self.filled.index(True)
        first = next((j for j in range(first) if self.name(j)), first)
        j, last = first + int(wanted[:9]), len(self.filled) - self.filled[::-1].index(True) - 1
        if j > last:
            raise InputError(f"has no column {wanted}; they count from 0 to {last - first}")
        if not all(self.filled[first:j]):
            raise InputError(
                f"column {self.filled.index(False, first) - first} is empty, so the position "
                f"{wanted} may count it or not; remove it, or give the columns' names"
            )
        return j

    def _named(self, wanted: str) -> int:
        if not self.names:
            raise InputError(f"has no header to find {shown(wanted)} in; give positions, from 0")
        name = choose(wanted, dict.fromkeys(filter(None, self.names)), "column")
        if self.names.count(name) > 1:
            raise InputError(f"two columns are named {shown(name)}; give a position, from 0")
        return self.names.index(name)
