"""The certified controller of `stabilisability/compensator.py`, as a part of a step.

It steers to the rest that is asked for. While the learned policy is in charge, its observer takes
that one's estimate and counts that one's packets, so that it can take over without a bump.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.stabilisability.guard import Guard, expected_readings


@dataclass(frozen=True)
class FallbackMemory:
    guard_phase: Tensor  # (1,) of the schedule
    guard_prediction: Tensor  # c⁻


class Fallback:
    """Its tables have a row for each phase. Inputs and outputs are less their operating points."""

    def __init__(self, plant: Plant, guard: Guard) -> None:
        fallback, model, (n, m) = guard.fallback, guard.fallback.model, plant.B.shape
        period, size = len(fallback.K), len(model.F)
        self.schedule = torch.tensor(fallback.schedule)
        self.chances = tensor(fallback.chances[:, : plant.actuators])
        # Readings answer the polls of the phase before.
        self.expected = tensor(np.roll(expected_readings(plant, fallback), 1, axis=0))
        self._L = tensor(np.roll(fallback.L, 1, axis=0).swapaxes(1, 2))
        self._K = tensor(fallback.packet_gains(plant).swapaxes(1, 2))
        self._F, self._G, self._Q, self._H = (
            tensor(each.T) for each in (model.F, model.G, model.Q, model.H)
        )
        self._next = (torch.arange(period) + 1) % period
        self._actuator, self._shape = torch.tensor(model.actuator), (plant.plan_steps, m)
        self._queued = torch.arange(len(model.Q)) % (plant.plan_steps * m)  # a hold repeats
        self._inputs, self._states = torch.arange(size - n) % m, n
        self.bounds = tensor(np.concatenate([guard.states, np.resize(guard.inputs, size - n)]))

    def blank_memory(self, episodes: int) -> FallbackMemory:
        phase = torch.zeros(episodes, 1, dtype=torch.int64)
        return FallbackMemory(phase, zeros(episodes, len(self._F)))

    def phase(self, memory: FallbackMemory) -> Tensor:
        """(episodes,). Memory that came from another model may be of a longer period."""
        return memory.guard_phase.clamp(max=len(self._next) - 1).squeeze(1)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        """c at that rest."""
        return torch.cat([x, u.index_select(1, self._inputs)], 1) if len(self._inputs) else x

    def estimate(self, y: Tensor, came: Tensor, phase: Tensor, memory: FallbackMemory) -> Tensor:
        predicted = memory.guard_prediction
        innovation = came * (y - predicted @ self._H)
        return predicted + (innovation.unsqueeze(1) @ self._L[phase]).squeeze(1)

    def borrowed(self, x: Tensor, memory: FallbackMemory) -> Tensor:
        """c with another's estimate of the state."""
        if not len(self._inputs):
            return x
        queues = memory.guard_prediction.narrow(1, self._states, len(self._inputs))
        return torch.cat([x, queues], 1)

    def packets(self, error: Tensor, phase: Tensor) -> Tensor:
        """(episodes, plan_steps, m) from c less its rest, and less the inputs at that rest."""
        return (error.unsqueeze(1) @ self._K[phase]).reshape(-1, *self._shape)

    def predict(self, c: Tensor, packets: Tensor, chances: Tensor, phase: Tensor) -> FallbackMemory:
        change = packets.flatten(1).index_select(1, self._queued) - c @ self._Q
        expected = chances.index_select(1, self._actuator) * change
        return FallbackMemory(
            self._next[phase].unsqueeze(1), torch.addmm(c @ self._F, expected, self._G)
        )
