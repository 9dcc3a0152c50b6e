"""A model that is ready to serve, with what the server works out from it once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_protocol import InputError, Layout, model_file, stored_matrices
from dira_protocol.files import StrPath
from dira_protocol.layout import Limits, paired_limits
from dira_runtime.controller import Controller
from dira_runtime.delivery import Delivery
from dira_runtime.input_limits import with_input_limits
from dira_runtime.server.models.plant_model import PlantModel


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

    def successor(self, data: bytes, source: str) -> Self:
        """Load a model that is to take over from this one. `InputError` if it cannot."""
        try:
            model = self.from_bytes(data, source)
            names = "the model in service", "the new one"
            difference = self.layout.mismatch(model.layout, names, strict=True)
        except InputError:
            raise
        except Exception as error:  # sealed, yet against the contract; control must outlive it
            raise InputError(f"{source} cannot run: {error!r}") from None
        if difference:
            raise InputError(f"{source} is for another loop: {difference}")
        return model

    @property
    def kept(self) -> list[Limits]:
        """For each measured signal, the bounds that it keeps it within."""
        info = self.controller.info
        return paired_limits(info.keep_min, info.keep_max, len(self.layout.measured))

    @property
    def bounded(self) -> bool:
        """Whether its plant is known to stay within bounds when left alone."""
        return self.plant is not None and self.plant.bounded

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
