"""The packets that the controller sent, which it remembers until the plant has felt them."""

from dataclasses import dataclass
from typing import Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dira_plant import Plant
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor


@dataclass(frozen=True)
class Links:
    """(episodes, M) how each channel was used."""

    served: Tensor  # its actuator; any, if it was idle
    reach: Tensor  # its reach to that actuator; 0 if it was idle
    others: Tensor  # the chance that all other channels to that actuator failed


@dataclass(frozen=True)
class Sent:
    """One step's packets, less the trim. Hosts know the first three by `dira_protocol.memory`."""

    control: Tensor  # (episodes, m)
    chance: Tensor  # (episodes, N) of reaching each actuator
    plan: Tensor | None = None  # (episodes, plan_steps, m)
    links: Links | None = None  # if the channels are tracked

    @classmethod
    def nothing(cls, plant: Plant, episodes: int, channels: int = 0) -> tuple[Self, ...]:
        """The last `delay + 1` steps before a start, with the links of so many tracked channels."""
        m, plans = len(plant.trim), plant.plan_steps > 1
        return tuple(
            cls(
                zeros(episodes, m),
                zeros(episodes, plant.actuators),
                zeros(episodes, plant.plan_steps, m) if plans else None,
                _unused(episodes, channels) if channels else None,
            )
            for _ in range(plant.delay + 1)
        )

    @classmethod
    def recorded(cls, plant: Plant, plan: Floats, chance: ArrayLike) -> Self:
        """From plans (episodes, plan_steps, m) in the user's units."""
        inputs = tensor(plan - plant.trim)
        return cls(inputs[:, 0], tensor(chance), inputs if plant.plan_steps > 1 else None)

    def after(self, earlier: tuple[Self, ...]) -> tuple[Self, ...]:
        """The newest comes first. The oldest, which the plant has felt, is dropped."""
        return (self, *earlier[:-1])


def _unused(episodes: int, channels: int) -> Links:
    served = torch.zeros(episodes, channels, dtype=torch.int64)
    return Links(served, zeros(episodes, channels), zeros(episodes, channels))
