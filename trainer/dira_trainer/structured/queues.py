"""What the controller believes that the actuators hold, when outputs do not show single arrivals.

Either belief is about the last step, and takes the packets as they come. Inputs are less the trim.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.control.exportable_law import Blocks
from dira_trainer.export.step import Memory

_UNRENEWED = 0.5  # the chance that one more step passes before a hold that needs it is renewed


@dataclass(frozen=True)
class Queue:
    """(episodes, plan_steps, m) the inputs from this step on, if no packet arrives."""

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Sent:
    """One step's packets."""

    control: Tensor  # (episodes, m)
    chance: Tensor  # (episodes, N) of reaching each actuator
    plan: Tensor | None  # (episodes, plan_steps, m)

    @classmethod
    def in_order(cls, memory: Memory, delay: int) -> list[Self]:
        """Those that have just acted, and then those that are under way."""
        return [
            cls(memory[f"control{lag}"], memory[f"chance{lag}"], memory.get(f"plan{lag}"))
            for lag in range(delay, -1, -1)
        ]


@dataclass(frozen=True)
class Unserved:
    """(episodes, m) an actuator's next input if no packet arrives, given its last one."""

    mean: Tensor
    slope: Tensor  # of that mean, in the last input
    variance: Tensor  # that is left if the last input is known


@dataclass(frozen=True)
class HeldInputs:
    blocks: Blocks
    ages: Tensor  # (episodes, packet_life, N) the chance of holding each of the last packets

    @staticmethod
    def shapes(plant: Plant) -> dict[str, tuple[int, ...]]:
        return {"holding": (plant.packet_life, plant.actuators)}

    @property
    def memory(self) -> Memory:
        return {"holding": self.ages}

    def unserved(self, last: Tensor) -> Unserved:
        oldest = self.ages.narrow(1, self.ages.shape[1] - 1, 1).squeeze(1)
        lasting = self.blocks.to_inputs((1 - oldest / (self.ages.sum(1) + 1e-30)).clamp(min=0))
        mean = last * lasting
        return Unserved(mean, lasting, mean * (last - mean))

    def lapsing(self) -> Tensor:
        """(episodes, m) the chance that the hold runs out, now or soon, if no packet comes."""
        life = self.ages.shape[1]
        by_age = _UNRENEWED ** torch.arange(life - 1, -1, -1, dtype=torch.float64)[:, None]
        return self.blocks.to_inputs((1 - (self.ages * (1 - by_age)).sum(1)).clamp(min=0))

    def after(self, sent: Sent) -> Self:
        q = sent.chance
        return type(self)(self.blocks, push(q, self.ages * (1 - q).unsqueeze(1)))


@dataclass(frozen=True)
class PlannedInputs:
    """(episodes, plan_steps, m) the queue's moments, by the chances of its packets alone."""

    blocks: Blocks
    mean: Tensor
    variance: Tensor
    covariance: Tensor  # of each input with the next

    NAMES = ("queue", "queue_variance", "queue_covariance")

    @classmethod
    def shapes(cls, plant: Plant) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(cls.NAMES, (plant.plan_steps, len(plant.trim)))

    @property
    def memory(self) -> Memory:
        return dict(zip(self.NAMES, (self.mean, self.variance, self.covariance), strict=True))

    def unserved(self, last: Tensor) -> Unserved:
        """What the readings said of the last input carries over, by a regression."""
        mean, variance, covariance = (
            [moment.narrow(1, k, 1).squeeze(1) for k in (0, 1)] for moment in self.memory.values()
        )
        slope = (covariance[0] / (variance[0] + 1e-30)).clamp(-1, 1)
        left = variance[1] + slope * (slope * variance[0] - 2 * covariance[0])
        return Unserved(mean[1] + slope * (last - mean[0]), slope, left.clamp(min=0))

    def after(self, sent: Sent) -> Self:
        assert sent.plan is not None
        q, old = self.blocks.to_inputs(sent.chance).unsqueeze(1), moved_up(self.mean)
        change, lost = sent.plan - old, 1 - q
        spread = (q * change).detach()
        return type(self)(
            self.blocks,
            old + q * change,
            lost * (moved_up(self.variance) + spread * change.detach()),
            lost * (moved_up(self.covariance) + spread * moved_up(change.detach())),
        )

    def queue(self, held: Tensor) -> Queue:
        later = moved_up(self.mean).narrow(1, 1, self.mean.shape[1] - 1)
        return Queue(torch.cat([held.unsqueeze(1), later], 1), moved_up(self.variance))


def push(newest: Tensor, queue: Tensor) -> Tensor:
    return torch.cat([newest.unsqueeze(1), queue], 1).narrow(1, 0, queue.shape[1])


def moved_up(plan: Tensor, dim: int = 1) -> Tensor:
    """One step on: the first input is gone, and the trim comes last."""
    trim = torch.zeros([*plan.shape[:dim], 1, *plan.shape[dim + 1 :]], dtype=plan.dtype)
    return torch.cat([plan.narrow(dim, 1, plan.shape[dim] - 1), trim], dim)
