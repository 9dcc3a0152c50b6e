"""The model in service and the one before it. Loading and saving run beside the control loop."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from dira_protocol import InputError, Layout, model_file, stored_matrices
from dira_protocol.files import StrPath, write_atomically
from dira_runtime.controller import Controller
from dira_runtime.input_limits import with_input_limits
from dira_runtime.server.delivery import Delivery
from dira_runtime.server.operating_state import Limits
from dira_runtime.server.plant_model import PlantModel

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LoadedModel:
    data: bytes
    controller: Controller
    checksum: str
    layout: Layout  # with the input limits, even if the file does not state them
    plant: PlantModel | None  # None if the file is from before plants were stored
    delivery: Delivery
    target_limits: dict[str, Limits]  # for each tracked output, those that the graph keeps to

    @classmethod
    def from_bytes(cls, data: bytes, source: str, library: StrPath | None = None) -> Self:
        """A library is only ever named on the command line: what a peer sends is never code."""
        controller = Controller(data, source, library=library)
        info, layout = controller.info, with_input_limits(controller)
        matrices = stored_matrices.unpack(data, layout, source)
        plant = None if matrices is None else PlantModel.of(matrices, info)
        known = plant, Delivery.of(info, source), _target_limits(controller)
        return cls(data, controller, model_file.checksum(data), layout, *known)

    @property
    def bears_loads(self) -> bool:
        """Whether its plant may need inputs off the trim to stay at rest."""
        return self.plant is not None and self.plant.E.size > 0


def _target_limits(controller: Controller) -> dict[str, Limits]:
    """An older model steers past its scenario's alarm limits, so each is tried."""
    info, layout, limits = controller.info, controller.info.layout, {}

    def kept(t: int, k: int, sides: list[float | None], outward: int) -> float | None:
        if not sides or (limit := sides[k]) is None:
            return None
        reference, scale = np.array(layout.reference_point), info.measured_scale[k]
        reference[t] = limit + outward * scale
        controller.step(layout.measured_point, reference=reference)
        target = controller.target
        controller.reset()
        return limit if target is not None and abs(target[k] - limit) < scale / 2 else None

    for t, name in enumerate(layout.tracked):
        k = layout.outputs.index(name)
        limits[name] = kept(t, k, info.output_min, -1), kept(t, k, info.output_max, 1)
    return limits


class ModelStore:
    def __init__(self, model: LoadedModel, save_to: Path | None) -> None:
        self.current, self.save_to = model, save_to
        self.previous: LoadedModel | None = None
        self.swaps = self.rollbacks = 0
        self.save_error: str | None = None
        self.saved: str | None = None  # the checksum of the model last written
        self._layout = model.layout
        # One each, so that a disk that hangs holds up no swap.
        self._loader, self._saver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def load(self, chunks: list[bytes]) -> Future[LoadedModel]:
        """Start to check a model. Its future raises `InputError` if it cannot take over."""
        return self._loader.submit(self._load, chunks)

    def swap(self, model: LoadedModel) -> None:
        self._arrange(model, self.current)
        self.swaps += 1

    def roll_back(self) -> None:
        if self.previous is None:
            raise InputError("there is no earlier model to go back to")
        self._arrange(self.previous, None)
        self.rollbacks += 1

    def close(self) -> None:
        self._loader.shutdown(wait=False, cancel_futures=True)
        self._saver.shutdown()

    def _arrange(self, current: LoadedModel, previous: LoadedModel | None) -> None:
        outgoing = [self.current, self.previous]
        self.current, self.previous = current, previous
        self._loader.submit(outgoing.clear)  # freeing a graph takes milliseconds too
        self._saver.submit(self._save)

    def _load(self, chunks: list[bytes]) -> LoadedModel:
        try:
            model = LoadedModel.from_bytes(b"".join(chunks), "the new model")
            ours, theirs = self._layout, model.layout
            difference = ours.mismatch(theirs, ("the model in service", "the new one"), strict=True)
        except InputError:
            raise
        except Exception as error:  # sealed, yet against the contract; control must outlive it
            raise InputError(f"the new model cannot run: {error!r}") from None
        if difference:
            raise InputError(f"the new model is for another loop: {difference}")
        return model

    def _save(self) -> None:
        model = self.current
        if self.save_to is None or model.checksum == self.saved:
            return
        try:
            write_atomically(self.save_to, model.data)
        except OSError as error:
            self.save_error = f"{self.save_to}: {error.strerror}"
            log.warning("the model is in service but not saved: %s", self.save_error)
        else:
            self.saved, self.save_error = model.checksum, None
            log.info("saved model %.12s to %s", model.checksum, self.save_to)
