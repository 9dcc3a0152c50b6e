"""What the runtime tells a learner about each step in learning mode, and its bytes."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.layout import Layout
from dira_protocol.wire.messages import EXPERIENCE, OUTPUT_EXPERIENCE, Malformed

UNKNOWN, LOST, ACKED = -1, 0, 1


def message_kind(layout: Layout) -> int:
    """Rows with outputs have a kind of their own, so that an older learner cannot misread them."""
    return OUTPUT_EXPERIENCE if layout.outputs else EXPERIENCE


def row_type(layout: Layout) -> np.dtype[np.void]:
    n, m, M = len(layout.states), len(layout.trim), len(layout.channels)
    return np.dtype(
        [
            ("run", "<u8"),
            ("step", "<u8"),
            ("state", "<f8", (len(layout.measured),)),
            ("setpoint", "<f8", (n,)),
            ("reference", "<f8", (len(layout.tracked),)),
            ("control", "<f8", (m,)),
            ("later", "<f8", (layout.plan_steps - 1, m)),
            ("schedule", "<i2", (M,)),
            ("explored", "u1"),
            ("ack", "i1", (M,)),
        ]
    )


def unpack_rows(body: bytes, layout: Layout) -> NDArray[np.void]:
    kind = row_type(layout)
    if not body or len(body) % kind.itemsize:
        raise Malformed("truncated")
    rows = np.frombuffer(body, kind)
    unusable = np.isinf(rows["state"]) if layout.outputs else ~np.isfinite(rows["state"])
    given = (rows[name] for name in ("setpoint", "reference", "control", "later"))
    if unusable.any() or not all(np.isfinite(values).all() for values in given):
        raise Malformed("non_finite")
    if rows["schedule"].min() < -1 or rows["schedule"].max() >= len(layout.nodes):
        raise Malformed
    return rows


@dataclass(frozen=True, eq=False)
class Experience:
    """T steps in the order taken, in the user's units."""

    run: Ints  # (T,)
    step: Ints  # (T,)
    follows: Bools  # (T,) false after a gap: the row before, in any batch, is not the step before
    state: Floats  # (T, p) what was measured; with an estimator, NaN where there was no reading
    setpoint: Floats  # (T, n)
    schedule: Ints  # (T, M) of nodes: actuator i, or N + s for a poll of sensor s; -1 is idle
    control: Floats  # (T, m)
    explored: Bools  # (T,) whether the schedule was a random one
    delivered: Bools  # (T, M) whether an ACK came, or the polled reading
    known: Bools  # (T, M) false where a missing ACK says nothing: idle, or the node was gone
    reference: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (T, tracked outputs)
    # (T, plan_steps − 1, m) the rest of each plan
    later: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))

    def __len__(self) -> int:
        return len(self.step)

    @classmethod
    def from_rows(cls, rows: NDArray[Any], before: tuple[int, int]) -> Self:
        """`before` is the run and step of the row that came before these."""
        run, step = rows["run"].astype(np.int64), rows["step"].astype(np.int64)
        return cls(
            run=run,
            step=step,
            follows=(np.diff(run, prepend=before[0]) == 0)
            & (np.diff(step, prepend=before[1]) == 1),
            state=rows["state"].copy(),
            setpoint=rows["setpoint"].copy(),
            schedule=rows["schedule"].astype(np.int64),
            control=rows["control"].copy(),
            explored=rows["explored"] != 0,
            delivered=rows["ack"] == ACKED,
            known=rows["ack"] != UNKNOWN,
            reference=rows["reference"].copy(),
            later=rows["later"].copy(),
        )
