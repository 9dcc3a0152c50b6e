"""A plant together with its channels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dira_plant.channel import Channel, node_reach
from dira_plant.plant import Plant
from dira_protocol import Layout
from dira_protocol.arrays import Floats


@dataclass(frozen=True, eq=False)
class Scenario:
    """A plant and its true channels, which are for simulators and emulators only."""

    name: str
    plant: Plant
    channels: tuple[Channel, ...]

    @cached_property
    def layout(self) -> Layout:
        names, carries = zip(*((c.name, c.carries) for c in self.channels), strict=True)
        return self.plant.layout(names, carries)

    @property
    def mean_delivery(self) -> Floats:
        """(M, N) each channel's long-run rate of delivering commands to each actuator."""
        N = self.plant.actuators
        rates = np.array([channel.delivery for channel in self.channels]).clip(0, 1)
        return np.asarray(rates[:, None] * node_reach(self.channels, N, N))
