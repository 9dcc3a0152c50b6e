"""The controller that a certificate speaks of: a periodic schedule, linear gains and an observer.

In phase t of its period it follows `schedule[t]`, and from its estimate c of z it computes

    U = K_t c,    c⁻ = F c + G p_t (U − Q c),    c' = c⁻ + L_t Γ (y' − H c⁻)

So it counts each packet at its chance p_t, and needs no ACKs. Γ flags the readings that came.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.stabilisability.jump_system import JumpSystem


@dataclass(frozen=True, eq=False)
class Compensator:
    """In the user's units, less the operating points."""

    model: JumpSystem
    schedule: Ints  # (period, M) of nodes
    chances: Floats  # (period, nodes) that a packet gets through
    K: Floats  # (period, life × m, size)
    L: Floats  # (period, size, p)

    @classmethod
    def silent(cls, plant: Plant, channels: int) -> Self:
        """One that sends nothing."""
        model = JumpSystem.of(plant, life=1)
        K, L = np.zeros((1, *model.Q.shape)), np.zeros((1, *model.H.T.shape))
        return cls(model, np.full((1, channels), IDLE), np.zeros((1, plant.nodes)), K, L)

    @property
    def used(self) -> Ints:
        """The channels that the schedule gives out."""
        return np.flatnonzero((self.schedule != IDLE).any(axis=0))

    def prediction(self, phase: int) -> Floats:
        """From c to c⁻."""
        model = self.model
        moved = model.G * self.chances[phase, model.actuator]
        return np.asarray(model.F + moved @ (self.K[phase] - model.Q))

    def packet_gains(self, plant: Plant) -> Floats:
        """(period, plan_steps × m, size) K as packets have it: a hold once, and a plan in full."""
        rows = plant.plan_steps * len(plant.trim)
        return np.pad(self.K, [(0, 0), (0, rows), (0, 0)])[:, :rows]


class CompensatorPolicy:
    """As the simulator's `Policy`. It steers to the operating point."""

    def __init__(self, compensator: Compensator, plant: Plant) -> None:
        self._compensator, self._plant = compensator, plant
        self._gains = compensator.packet_gains(plant)
        self._predictions = [compensator.prediction(t) for t in range(len(self._gains))]
        self.reset(1)

    def reset(self, episodes: int) -> None:
        self._phase, self._c = 0, np.zeros((episodes, len(self._compensator.model.F)))

    def step(self, outputs: Floats, *_: Floats | None) -> tuple[Ints, Floats]:
        compensator, plant, t = self._compensator, self._plant, self._phase
        innovation = outputs - plant.sensors.point - self._c @ compensator.model.H.T
        c = self._c + np.nan_to_num(innovation) @ compensator.L[t - 1].T
        self._phase, self._c = (t + 1) % len(self._gains), c @ self._predictions[t].T
        packets = (c @ self._gains[t].T).reshape(len(c), plant.plan_steps, -1)
        return np.tile(compensator.schedule[t], (len(c), 1)), packets + plant.trim
