"""What the answers to polls say of the channels and of the sensors. A reading is its own ACK.

A silence is the channels' fault or the sensor's, and each takes its share by Bayes' rule. So once a
sensor is likely to be out, its silence no longer counts against a channel. It then rests between
polls, for a share of the time that it has been silent. So does an output that is stuck.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.channels import DEATH, Acks
from dira_trainer.step.inputs import miss_chances

# The odds that a sensor is out, before any silence. Where nothing tells it from its only channel,
# the sensor must be suspected first: commands then go on, and another sensor is tried.
_OUT = 10 * DEATH
# Resting adds at most a fifth to an outage, and a long one leaves the channels 97% of the steps.
_REST, LONGEST_REST = 0.2, 32
_CERTAIN = 40.0  # nats


@dataclass(frozen=True)
class SilenceMemory:
    """(episodes, p) for each output."""

    silence: Tensor  # nats of evidence that it is out, since its last usable reading
    silent_for: Tensor  # steps since the first of that evidence
    unpolled: Tensor  # steps since its last poll


class SilenceTest:
    def __init__(self, plant: Plant) -> None:
        self._sensor_of = torch.tensor(plant.sensor_of)
        self._members = tensor(np.eye(len(plant.outputs_per_sensor))[plant.sensor_of])  # (p, S)
        self._shares = self._members / self._members.sum(0)

    def blank_memory(self, episodes: int) -> SilenceMemory:
        return SilenceMemory(*(zeros(episodes, len(self._sensor_of)) for _ in range(3)))

    @torch.no_grad()
    def step(
        self, memory: SilenceMemory, polled: Tensor, delivery: Tensor, came: Tensor, live: Tensor
    ) -> tuple[Acks, SilenceMemory]:
        """`polled` (episodes, M) is each channel's sensor or -1, and `delivery` its chance then.

        `came` and `live` (episodes, p) are 1 for each reading, and for each that is not stuck.
        """
        sensor, asked, S = polled.clamp(min=0), (polled > -1).double(), self._members.shape[1]
        loss = 1 - asked * delivery
        missed = miss_chances(sensor, loss, S)
        answered = (came @ self._members).gather(1, sensor) > 0
        sound = 1 / (1 + _OUT * (memory.silence @ self._shares).exp())
        sound = sound.gather(1, sensor)
        acks = Acks(
            torch.where(answered, 1, 1 - asked * sound),
            asked * missed.gather(1, sensor) / loss * torch.where(answered, -1, sound),
        )
        evidence = -(missed + 1e-30).log().index_select(1, self._sensor_of)
        spared = miss_chances(sensor, 1 - asked, S).index_select(1, self._sensor_of)
        silence = (memory.silence + evidence).clamp(max=_CERTAIN) * (1 - live)
        silent_for = torch.where(silence > 0, memory.silent_for + 1, 0)
        unpolled = (memory.unpolled + 1).clamp(max=LONGEST_REST)
        return acks, SilenceMemory(
            silence, silent_for.clamp(max=LONGEST_REST / _REST), unpolled * spared
        )

    @staticmethod
    def awake(memory: SilenceMemory) -> Tensor:
        """(episodes, p) 1 for each output that is not resting."""
        # Half a step keeps rounding from deciding.
        due = memory.unpolled + 0.5 > _REST * memory.silent_for
        return torch.where(memory.silence > -math.log(_OUT), due.double(), 1)
