"""The controller's part of a step, and its memory across gaps, starts and changes of model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Controller, Decision
from dira_runtime.input_limits import travel_steps
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.control.loads import LoadValues
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.recent_steps import RecentSteps

# From the inputs in force to the model's. Each step then moves them by a twentieth of the gap,
# which on a usual loop is about what its noise does.
RAMP_STEPS = 20
_MAX_SKIPPED = 2**31 - 1


class Decider:
    """Call `decide` for each state, then send, and then call `remember`."""

    def __init__(
        self, layout: Layout, recorder: Recorder | None, clock: Callable[[], float]
    ) -> None:
        self.recorder, self.loads, self.recent = recorder, LoadValues(), RecentSteps(layout)
        self._clock = clock
        self.controller: Controller | None = None  # the one that made the last decision
        self._decided: int | None = None  # the last step that the controller's memory holds
        self._start: Floats | None = None  # the inputs to reset it with
        self._gently = False  # whether to ramp from them
        self._given: dict[str, Any] = {}  # the last step's keywords
        self._ramp_from: Floats = np.empty(0)
        self._ramp_left = 0
        # A slower input is gentle by itself, and this ramp would only halt it in mid-move.
        self._quick = travel_steps(layout) < RAMP_STEPS

    def start_afresh(self, inputs: Floats | None, gently: bool = False) -> None:
        """At the next step: from the recent ones, or at rest under these inputs or the trim."""
        self._decided, self._start, self._gently, self._ramp_left = None, inputs, gently, 0

    def ramp_from(self, inputs: Floats) -> None:
        self._ramp_from, self._ramp_left = inputs, RAMP_STEPS - 1

    def take_over(self, model: LoadedModel, outgoing: LoadedModel) -> bool:
        """Returns whether the new model has all that the old one knew."""
        self.controller = None
        return self._decided is None or model.controller.take_over(outgoing.controller)

    def decide(
        self, model: LoadedModel, step: int, y: Floats, keywords: dict[str, Any]
    ) -> Decision | None:
        """`y` has no reading that the model cannot take. None if the control is not finite."""
        controller = model.controller
        if fresh := self._decided is None:
            self._begin(controller, keywords)
        if self._decided is not None and step != self._decided + 1:
            keywords = keywords | {"skipped": min(step - self._decided - 1, _MAX_SKIPPED)}
        if self.recorder and (fresh or controller is not self.controller):
            self.recorder.start(controller, model.data)
        if model.layout.outputs and (missing := np.isnan(y)).any():
            keywords = keywords | {"sensors": ~missing}
        if model.layout.loads:
            keywords = keywords | {"loads": self.loads.due(model.layout)}
        try:
            decision = controller.step(y, **keywords)
        except InputError:
            self.recent.clear()
            self.start_afresh(None)
            self.controller = None
            return None
        self._decided, self.controller, self._given = step, controller, keywords
        return decision

    def _begin(self, controller: Controller, keywords: dict[str, Any]) -> None:
        try:
            replayed = self.recent.replay(controller, keywords, self._clock)
        except InputError:  # the plant was too far out for this model
            replayed = []
        if replayed:
            self._decided = replayed[-1]
        else:
            controller.reset(inputs=self._start)
        if self._gently and self._start is not None:  # for the first steps of its estimate
            self._ramp_from = self._start
            self._ramp_left = max(self._ramp_left, RAMP_STEPS - 1 - len(replayed))

    def ramped(self, decided: Decision) -> Decision:
        """What to send in its place."""
        if not self._ramp_left:
            return decided
        plan = decided.plan
        share = (self._ramp_left - np.arange(len(plan))[:, None]).clip(0) / RAMP_STEPS
        self._ramp_left -= 1
        blend = plan + share * self._quick * (self._ramp_from - plan)
        return Decision.from_plan(decided.schedule, blend, decided.polled)

    def remember(self, key: tuple[int, int], y: Floats, decided: Decision, sent: Decision) -> None:
        """`key` is the run and the step."""
        assert self.controller is not None
        self.loads.spend(self.controller)
        if sent is not decided:
            self.controller.amend(decided, sent)
        self.recent.add(key[1], y, sent)
        if self.recorder:
            self.recorder.write(*key, y, decided, sent=sent, **self._given)
