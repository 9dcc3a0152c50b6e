"""An exported file in the simulator, as a device would run it."""

import logging
from contextlib import suppress
from typing import Protocol

import numpy as np

from dira_compiler.batch import CompiledPolicy
from dira_plant.simulator import Policy
from dira_protocol import InputError, RunError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath
from dira_protocol.model_file import IDLE
from dira_runtime import Controller

_WORTH_COMPILING = 10_000  # steps, which take ONNX Runtime about as long as compiling does

logger = logging.getLogger(__name__)


class FilePolicy(Policy, Protocol):
    """A model file as a `Policy`, whose episodes can be cloned."""

    def select(self, rows: Ints) -> None:
        """Go on with copies of these episodes."""

    @property
    def estimates(self) -> Floats:
        """(episodes, n) the state as the last step estimated it; zeros with no estimator."""


def quickest(
    data: bytes, steps: int, single: bool = False, library: StrPath | None = None
) -> FilePolicy:
    """A model file for about so many steps in all: compiled here, if that pays and can be done.

    Its code is then in `single` precision or double. Else its `library` runs, or ONNX Runtime.
    """
    if steps >= _WORTH_COMPILING:
        try:
            return CompiledPolicy(data, single)
        except (InputError, RunError) as error:
            logger.warning("simulating the model uncompiled, which may take minutes (%s)", error)
    return ModelPolicy(data, library)


class ModelPolicy:
    """A `FilePolicy` of one `Controller`, with a memory for each episode."""

    def __init__(self, data: bytes, library: StrPath | None = None) -> None:
        self._controller = Controller(data, library=library)
        self._memories: list[bytes] = []

    def reset(self, episodes: int) -> None:
        self._controller.reset()
        self._memories = [self._controller.snapshot()] * episodes
        self.estimates = np.zeros((episodes, len(self._controller.info.layout.states)))

    def select(self, rows: Ints) -> None:
        self._memories, self.estimates = [self._memories[k] for k in rows], self.estimates[rows]

    def step(
        self, outputs: Floats, reference: Floats | None = None, loads: Floats | None = None
    ) -> tuple[Ints, Floats]:
        controller, layout = self._controller, self._controller.info.layout
        schedule = np.full((len(outputs), len(layout.channels)), IDLE)
        control = np.full((len(outputs), layout.plan_steps, len(layout.trim)), np.nan)
        for k, y in enumerate(outputs):
            controller.restore(self._memories[k])
            # If the control overflows, the NaN that is left makes the episode count as diverged.
            with suppress(InputError):
                decision = controller.step(
                    y,
                    reference=None if reference is None else reference[k],
                    loads=loads[k] if layout.loads and loads is not None else None,
                    sensors=~np.isnan(y) if layout.wireless else None,
                )
                schedule[k], control[k] = decision.nodes(len(layout.actuators)), decision.plan
            self._memories[k] = controller.snapshot()
            if layout.outputs:
                self.estimates[k] = controller.estimate
        return schedule, control if layout.plan_steps > 1 else control[:, 0]
