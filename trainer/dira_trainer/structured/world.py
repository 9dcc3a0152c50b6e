"""The loop again, in torch: the simulator's physics, with gradients, on the fitted channels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dira_emulator import Channel, Plant
from dira_emulator.ideal import ideal
from dira_emulator.physics import Air, Seed, deliveries
from dira_emulator.scenario import reach_matrix
from dira_trainer.step import Memory, tensor


class World:
    """A pure function of a snapshot and the draws, so that a run can be copied and resumed."""

    def __init__(self, plant: Plant, channels: Sequence[Channel]) -> None:
        self.plant, self._channels, best = plant, channels, ideal(plant)
        self._reach = reach_matrix(channels, plant.actuators)
        self._A, self._B, self._gain = tensor(plant.A.T), tensor(plant.B.T), tensor(best.gain.T)
        self._root = tensor(np.linalg.cholesky(best.H / best.cost))
        self._origin, self._trim = tensor(plant.operating_point), tensor(plant.trim)
        self._owner = torch.tensor(plant.owner)

    def at_rest(self, episodes: int) -> Memory:
        n, m = self.plant.B.shape
        sizes = {"x": n, "held": m, "age": m} | {f"input{k}": m for k in range(self.plant.delay)}
        return {k: torch.zeros(episodes, v, dtype=torch.float64) for k, v in sizes.items()}

    def air(self, episodes: int, seed: Seed) -> Air:
        return Air(self._channels, episodes, seed)

    def state(self, now: Memory) -> Tensor:
        return now["x"] + self._origin

    def forecast(self, now: Memory) -> Tensor:
        x = now["x"]
        for k in range(self.plant.delay):
            x = x @ self._A + now[f"input{k}"] @ self._B
        return x

    def reached(self, schedule: Tensor, fade: Tensor) -> Tensor:
        """(episodes, N) δ."""
        delivered = torch.from_numpy(deliveries(fade.numpy(), self._reach, schedule.numpy()))
        counts = torch.zeros(len(schedule), self.plant.actuators, dtype=torch.int64)
        return counts.scatter_add(1, schedule, delivered.long()) > 0

    def advance(
        self, now: Memory, control: Tensor, reached: Tensor, noise: Tensor
    ) -> tuple[Memory, Tensor]:
        """The next snapshot and this step's regret. The control is within its limits already."""
        plant, fresh = self.plant, reached.index_select(1, self._owner)
        if plant.hold_steps:
            age = torch.where(fresh, 0, now["age"] + 1)
            u = torch.where(fresh, control - self._trim, now["held"] * (age <= plant.hold_steps))
        else:
            age, u = now["age"], (control - self._trim) * fresh
        error = torch.addmm(u, self.forecast(now), self._gain) @ self._root
        acting, *waiting = [*(now[f"input{k}"] for k in range(plant.delay)), u]
        x = torch.addmm(torch.addmm(noise, now["x"], self._A), acting, self._B)
        queue = {f"input{k}": value for k, value in enumerate(waiting)}
        return {"x": x, "held": u, "age": age} | queue, (error * error).sum(1)
