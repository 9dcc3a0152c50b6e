"""The values of measured loads, on their way from the plant or an operator to the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats
from dira_protocol.wire import messages
from dira_runtime.controller import Controller
from dira_runtime.server.operating_state import index_of


class LoadValues:
    """Each value serves the next step alone: the model itself goes on from there.

    A swap may bring or drop measured loads, so each call has the layout of the model in service.
    """

    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._last: dict[str, float] = {}  # that a step was given
        self._wild: dict[str, bool] = {}  # whether the model passed that over

    def from_plant(self, layout: Layout, body: bytes) -> None:
        if layout.loads:
            values = messages.unpack_floats(body, len(layout.loads)).tolist()
            named = zip(layout.loads, values, strict=True)
            self._due |= {name: value for name, value in named if abs(value) < messages.LARGEST}

    def from_operator(self, layout: Layout, values: Mapping[str, Any]) -> None:
        if not layout.loads:
            raise InputError("this model measures no load; give its scenario measured_loads")
        for name in values:
            index_of(name, layout.loads, "measured load")
        self._due |= {name: messages.typed(value, float) for name, value in values.items()}

    def due(self, layout: Layout) -> Floats:
        return np.array([self._due.get(name, np.nan) for name in layout.loads])

    def spend(self, controller: Controller) -> None:
        """Call it after the step that was given those that were `due`."""
        if self._due and (ages := controller.load_age) is not None:
            named = zip(controller.info.layout.loads, ages.tolist(), strict=True)
            self._wild |= {name: age > 0 for name, age in named if name in self._due}
            self._last |= self._due
        self._due = {}

    def describe(self, controller: Controller) -> list[dict[str, Any]]:
        layout, ages = controller.info.layout, controller.load_age
        return [
            {
                "name": name,
                "value": self._last.get(name),
                "wild": self._wild.get(name, False),
                "since_read": age * layout.period if name in self._last else None,
            }
            for name, age in zip(layout.loads, [] if ages is None else ages.tolist(), strict=True)
        ]
