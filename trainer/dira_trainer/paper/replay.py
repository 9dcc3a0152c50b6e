"""The replay memory."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Transitions:
    """Intermediate states `(x, h)`, one to a row. Each leads to `(x', empty h)`."""

    x: Tensor
    choices: Tensor  # (M,) those made so far, then -1
    action: Tensor  # the actuator that was chosen next
    reward: Tensor
    next_x: Tensor


class Replay:
    """A step's M intermediate states share its reward and next state, so it is stored only once."""

    def __init__(self, capacity: int, states: int, channels: int, mirror: bool) -> None:
        """`mirror` says that −x is as good as x, and leads to −x'."""
        self._signs = np.array([1.0, -1.0] if mirror else [1.0])
        steps = max(1, capacity // channels)
        self.tensors = {
            "x": torch.zeros(steps, states, dtype=torch.float64),
            "schedule": torch.zeros(steps, channels, dtype=torch.int64),
            "reward": torch.zeros(steps),
            "next_x": torch.zeros(steps, states, dtype=torch.float64),
            "stored": torch.zeros((), dtype=torch.int64),
        }

    @property
    def rewards(self) -> Tensor:
        """Those of the steps that are held."""
        return self.tensors["reward"][: int(self.tensors["stored"])]

    def store(self, x: Tensor, schedule: Tensor, reward: float, next_x: Tensor) -> None:
        held = self.tensors
        row = int(held["stored"]) % len(held["x"])
        held["x"][row], held["schedule"][row], held["next_x"][row] = x, schedule, next_x
        held["reward"][row] = torch.tensor(reward)
        held["stored"] += 1

    def sample(self, count: int, rng: np.random.Generator) -> Transitions:
        """Draw intermediate states uniformly, with replacement."""
        held, M = self.tensors, self.tensors["schedule"].shape[1]
        rows = torch.from_numpy(rng.integers(len(self.rewards), size=count))
        channel = torch.from_numpy(rng.integers(M, size=(count, 1)))
        sign = torch.from_numpy(self._signs[rng.integers(len(self._signs), size=(count, 1))])
        schedule = held["schedule"][rows]
        return Transitions(
            x=sign * held["x"][rows],
            choices=torch.where(torch.arange(M) < channel, schedule, -1),
            action=schedule.gather(1, channel).squeeze(1),
            reward=held["reward"][rows],
            next_x=sign * held["next_x"][rows],
        )
