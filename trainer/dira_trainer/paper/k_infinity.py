"""K∞, and what it rests on: the delivery rates of channels and actuators, counted from ACKs."""

import numpy as np
import torch

from dira_plant import Plant
from dira_protocol.arrays import Bools, Floats, Ints
from dira_trainer.control.riccati import solve_lossy_riccati
from dira_trainer.export.step import tensor


class Acks:
    """How often each channel has delivered, and how often each actuator was reached, by epoch."""

    def __init__(self, actuators: int, channels: int, epochs: int) -> None:
        self.tensors = {
            "sent": torch.zeros(1, dtype=torch.int64),
            "acknowledged": torch.zeros(channels, dtype=torch.int64),
            "reached": torch.zeros(epochs, actuators, dtype=torch.int64),
        }
        self._sent, self._acknowledged, self._reached = (t.numpy() for t in self.tensors.values())

    def count(self, schedule: Ints, acknowledged: Bools, epoch: int | None) -> None:
        """One step's ACKs (M,). Those from before the first epoch tell of the channels only."""
        self._sent += 1
        self._acknowledged += acknowledged
        if epoch is not None:
            self._reached[epoch, np.unique(schedule[acknowledged])] += 1

    @property
    def delivery(self) -> Floats:
        """(M,) p_j, by Laplace's rule, so that no channel is taken for perfect or dead."""
        return np.asarray((self._acknowledged + 1) / (self._sent + 2))

    def rates(self, epochs: range, steps: int) -> Floats:
        """(N,) `q_i = E[δ_i]` over a window of whole epochs, each of `steps` steps."""
        return np.asarray(self._reached[epochs].mean(axis=0) / steps)


class KInfinity:
    """The last solution of the lossy Riccati equation. Before any, the perfect network's."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.tensors = {
            "K": tensor(plant.perfect_network.P),
            "refused": torch.zeros((), dtype=torch.int64),
        }
        self.K: Floats = self.tensors["K"].numpy()

    def refresh(self, rates: Floats) -> bool:
        """Solve for these rates, and say whether they admit a solution."""
        p = self._plant
        K = solve_lossy_riccati(p.A, p.B, p.W, p.R, p.owner, rates, start=self.K).K
        if K is None:
            self.tensors["refused"] += 1
        else:
            self.K[:] = K
        return K is not None
