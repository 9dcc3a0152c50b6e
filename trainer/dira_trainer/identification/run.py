"""What identification starts from: a run's signals on an even grid."""

from dataclasses import dataclass

from dira_protocol.arrays import Floats


@dataclass(frozen=True, eq=False)
class Run:
    """In each row the outputs are read, and then the inputs and loads act for `dt` seconds.

    All are in the user's units. Where a gap in the log left the inputs unknown, its rows are left
    out, and a new segment starts, from a state of its own.
    """

    dt: float
    inputs: Floats  # (rows, m) finite
    loads: Floats  # (rows, d) finite; d may be 0
    outputs: Floats  # (rows, p) NaN where missing
    input_names: tuple[str, ...]
    load_names: tuple[str, ...]
    output_names: tuple[str, ...]
    starts: tuple[int, ...] = (0,)  # each segment's first row, rising from 0
