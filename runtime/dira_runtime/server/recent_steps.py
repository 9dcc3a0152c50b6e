"""The last steps' readings and packets, which show a fresh estimator how the plant is moving.

An estimator takes the plant to be at rest where it first sees it, which is wrong in mid-move. Run
through these steps, it has left that guess behind by the time that it decides. They hold nothing
of a model, not even its measured loads, so they serve any that takes over.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Controller, Decision, most_skipped
from dira_runtime.server.in_force import Moment

_STEPS = 64  # with half as many, a quadrotor in mid-move still passed its bound of tilt
_AIMS = ("setpoint", "reference")  # among the keywords of `Controller.step`


class RecentSteps:
    """Another thread may call `to_bytes`."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._row = np.dtype(
            [
                ("step", "<i8"),
                ("y", "<f8", (len(layout.measured),)),  # NaN where none came
                ("nodes", "<i8", (len(layout.channels),)),
                ("plan", "<f8", (layout.plan_steps, len(layout.trim))),
            ]
        )
        # A plant whose whole state is measured has no estimate to lose.
        self._rows = deque[bytes](maxlen=_STEPS if layout.outputs else 0)
        self.most_bytes = _STEPS * self._row.itemsize

    def add(self, step: int, y: Floats, sent: Decision) -> None:
        if self._rows.maxlen:
            nodes = sent.nodes(len(self._layout.actuators))
            self._rows.append(np.array((step, y, nodes, sent.plan), self._row).tobytes())

    def clear(self) -> None:
        self._rows.clear()

    def to_bytes(self) -> bytes:
        return b"".join(self._rows.copy())

    def restore(self, data: bytes, later: int = 0) -> None:
        """With each step's number `later` by so much."""
        rows = np.frombuffer(data, self._row).copy()
        rows["step"] += later
        self._rows = deque((row.tobytes() for row in rows), self._rows.maxlen)

    def begin_run(self, first: Moment, last: Moment, own_clock: bool) -> None:
        """Keep it only if this run goes on from the `last` moment, within a forecast's reach.

        A plant counts its steps on through its runs. The server's `own_clock` begins again at 0.
        """
        away = 0 if first.lockstep else (first.time - last.time) / self._layout.period
        steps = max(1.0, away) if own_clock else first.step - last.step
        if steps > 0 and max(steps, away) <= most_skipped(self._layout):
            self.restore(self.to_bytes(), first.step - round(steps) - last.step)
        else:
            self.clear()

    def replay(
        self, controller: Controller, keywords: dict[str, Any], clock: Callable[[], float]
    ) -> list[int]:
        """Run a controller through the steps, towards the aims in `keywords`. Returns which.

        It takes only the last of them, if all would take over half of a packet's life.
        """
        rows = np.frombuffer(self.to_bytes(), self._row)
        if not len(rows):
            return []
        aims, began = {key: keywords.get(key) for key in _AIMS}, clock()
        _follow(controller, rows[-1:], aims)
        each, allowed = clock() - began, self._layout.packet_life * self._layout.period / 2
        steps = allowed / each if each * _STEPS > allowed else _STEPS  # skipped ones take time too
        rows = rows[rows["step"][-1] - rows["step"] < steps]
        _follow(controller, rows, aims)
        return list(rows["step"].tolist())


def _follow(controller: Controller, rows: NDArray[np.void], aims: dict[str, Any]) -> None:
    controller.reset(inputs=rows["plan"][0, 0])
    gaps = np.diff(rows["step"], prepend=rows["step"][0] - 1) - 1
    for (_, y, nodes, plan), skipped in zip(rows, gaps.tolist(), strict=True):
        decided = controller.step(
            y, sensors=~np.isnan(y), channels=nodes >= 0, schedule=nodes, skipped=skipped, **aims
        )
        controller.amend(decided, Decision.from_plan(nodes, plan))
