"""An exported file in the simulator, as a device would run it."""

import logging
from contextlib import suppress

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


def quickest(data: bytes, steps: int, library: StrPath | None = None) -> Policy:
    """A model file for about so many steps in all: compiled here, if that pays and can be done.

    It has the precision of the model's `library`, which otherwise runs in place of ONNX Runtime.
    """
    if steps >= _WORTH_COMPILING:
        try:
            return CompiledPolicy(data, Controller(data, library=library).single_precision)
        except (InputError, RunError) as error:
            logger.warning("simulating the model uncompiled, which may take minutes (%s)", error)
    return ModelPolicy(data, library)


class ModelPolicy:
    """A model file as a `Policy`: one `Controller`, with a memory for each episode."""

    def __init__(self, data: bytes, library: StrPath | None = None) -> None:
        self._controller = Controller(data, library=library)
        self._memories: list[bytes] = []

    def reset(self, episodes: int) -> None:
        self._controller.reset()
        self._memories = [self._controller.snapshot()] * episodes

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
        return schedule, control if layout.plan_steps > 1 else control[:, 0]
