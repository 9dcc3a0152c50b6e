"""An exported file in the simulator, as a device would run it."""

from contextlib import suppress

import numpy as np

from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath
from dira_protocol.model_file import IDLE
from dira_runtime import Controller


class ModelPolicy:
    """A model file as a `Policy`: one `Controller`, with a memory for each episode."""

    def __init__(
        self, data: bytes, source: str = "the model", library: StrPath | None = None
    ) -> None:
        self._controller = Controller(data, source, library=library)
        self._memories: list[bytes] = []

    def reset(self, episodes: int) -> None:
        self._controller.reset()
        self._memories = [self._controller.snapshot()] * episodes

    def step(self, outputs: Floats, reference: Floats | None = None) -> tuple[Ints, Floats]:
        controller, layout = self._controller, self._controller.info.layout
        schedule = np.full((len(outputs), len(layout.channels)), IDLE)
        control = np.full((len(outputs), layout.plan_steps, len(layout.trim)), np.nan)
        for k, y in enumerate(outputs):
            controller.restore(self._memories[k])
            # If the control overflows, the NaN that is left makes the episode count as diverged.
            with suppress(InputError):
                decision = controller.step(y, reference=None if reference is None else reference[k])
                schedule[k], control[k] = decision.schedule, decision.plan
            self._memories[k] = controller.snapshot()
        return schedule, control if layout.plan_steps > 1 else control[:, 0]
