"""What the controller believes that the actuators hold, when outputs do not show single arrivals.

Either belief is about the last step, and takes the packets as they come. Inputs are less the trim.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.step.inputs import Blocks
from dira_trainer.step.sent import Sent

_UNRENEWED = 0.5  # the chance that one more step passes before a hold that needs it is renewed


@dataclass(frozen=True)
class Queue:
    """(episodes, plan_steps, m) the inputs from this step on, if no packet arrives."""

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Unserved:
    """(episodes, m) an actuator's next input if no packet arrives, given its last one."""

    mean: Tensor
    slope: Tensor  # of that mean, in the last input


@dataclass(frozen=True)
class HeldInputs:
    ages: Tensor  # (episodes, packet_life, N) the chance of holding each of the last packets

    def unserved(self, blocks: Blocks, last: Tensor) -> Unserved:
        oldest = self.ages.narrow(1, self.ages.shape[1] - 1, 1).squeeze(1)
        lasting = blocks.to_inputs((1 - oldest / (self.ages.sum(1) + 1e-30)).clamp(min=0))
        return Unserved(last * lasting, lasting)

    def expiring(self, blocks: Blocks) -> Tensor:
        """(episodes, m) the chance that the hold runs out, now or soon, if no packet comes."""
        life = self.ages.shape[1]
        by_age = _UNRENEWED ** torch.arange(life - 1, -1, -1, dtype=torch.float64)[:, None]
        return blocks.to_inputs((1 - (self.ages * (1 - by_age)).sum(1)).clamp(min=0))

    def after(self, blocks: Blocks, sent: Sent) -> Self:
        return type(self)(push(sent.chance, self.ages * (1 - sent.chance).unsqueeze(1)))


@dataclass(frozen=True)
class PlannedInputs:
    """(episodes, plan_steps, m) the queue's moments, by the chances of its packets alone."""

    queue_mean: Tensor
    queue_variance: Tensor
    queue_covariance: Tensor  # of each input with the next

    def unserved(self, blocks: Blocks, last: Tensor) -> Unserved:
        """What the readings said of the last input carries over, by a regression."""
        mean, variance, covariance = (_row(moment, 0) for moment in vars(self).values())
        slope = (covariance / (variance + 1e-30)).clamp(-1, 1)
        return Unserved(_row(self.queue_mean, 1) + slope * (last - mean), slope)

    def after(self, blocks: Blocks, sent: Sent) -> Self:
        assert sent.plan is not None
        q, old = blocks.to_inputs(sent.chance).unsqueeze(1), moved_up(self.queue_mean)
        change, lost = sent.plan - old, 1 - q
        spread = (q * change).detach()
        return type(self)(
            old + q * change,
            lost * (moved_up(self.queue_variance) + spread * change.detach()),
            lost * (moved_up(self.queue_covariance) + spread * moved_up(change.detach())),
        )

    def queue(self, held: Tensor) -> Queue:
        later = moved_up(self.queue_mean).narrow(1, 1, self.queue_mean.shape[1] - 1)
        return Queue(torch.cat([held.unsqueeze(1), later], 1), moved_up(self.queue_variance))


QueueBelief = HeldInputs | PlannedInputs


def empty_queues(plant: Plant, episodes: int) -> QueueBelief | None:
    if plant.plan_steps > 1:
        return PlannedInputs(
            *(zeros(episodes, plant.plan_steps, len(plant.trim)) for _ in range(3))
        )
    return HeldInputs(zeros(episodes, plant.packet_life, plant.actuators)) if plant.queues else None


def push(newest: Tensor, queue: Tensor) -> Tensor:
    return torch.cat([newest.unsqueeze(1), queue], 1).narrow(1, 0, queue.shape[1])


def moved_up(plan: Tensor, dim: int = 1) -> Tensor:
    """One step on: the first input is gone, and the trim comes last."""
    trim = torch.zeros([*plan.shape[:dim], 1, *plan.shape[dim + 1 :]], dtype=plan.dtype)
    return torch.cat([plan.narrow(dim, 1, plan.shape[dim] - 1), trim], dim)


def _row(plan: Tensor, step: int) -> Tensor:
    return plan.narrow(1, step, 1).squeeze(1)
