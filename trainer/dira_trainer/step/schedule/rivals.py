"""What else a channel can do than carry a command: poll a sensor, or stay idle and save its price.

The *options* are the actuators, then the sensors, and last nobody.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dira_plant import Channel, Plant
from dira_plant.channel import node_reach
from dira_protocol.arrays import Floats
from dira_protocol.model_file import NO_COMMAND
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.estimate.channels import GIVEN_UP, Quality

_BARRED = -1.0  # the value of what a channel may not do


class Rivals:
    def __init__(self, plant: Plant, channels: Sequence[Channel]) -> None:
        N, self.options = plant.actuators, plant.nodes + 1
        self.price = plant.packet_cost / plant.perfect_network.cost  # in regret
        reach = np.pad(_reach(plant, channels), ((0, 0), (0, 1)))
        self._polling = tensor(reach[:, N:].any(axis=1))
        # A row for each channel, and then one for each that may carry no command.
        self._reach = tensor(np.vstack([reach, reach * (np.arange(self.options) >= N)]))

    def probing(self, quality: Quality) -> Tensor:
        """(episodes, M) 1 for each channel that is given up, and can be tried by polls instead.

        A command that arrived on it would upset the estimate, while an answer clears it at once.
        """
        if quality.dead is None:
            return torch.zeros(quality.delivery.shape, dtype=torch.float64)
        return (quality.dead > GIVEN_UP).double() * self._polling

    def prices(self, quality: Quality) -> Tensor:
        """(episodes, M) what each channel saves by staying idle.

        A channel that seems dead is used as if it were sound, or its return would go unseen.
        """
        if not self.price:
            return torch.full(quality.delivery.shape, _BARRED / 2, dtype=torch.float64)
        if quality.dead is None:
            return torch.full(quality.delivery.shape, self.price, dtype=torch.float64)
        return self.price * quality.delivery / (quality.delivery + quality.dead)

    def reach(self, request: Request, probing: Tensor, order: Tensor) -> list[Tensor]:
        """(episodes, options) for each channel in the `order`. It is 0 for what it may not do."""
        if request.override is not None:
            probing = torch.where(request.override == NO_COMMAND, 1, probing)
        reach = self._reach[
            torch.where(probing.gather(1, order) > 0, order + order.shape[1], order)
        ]
        if request.actuator_up is not None:
            up = request.actuator_up.double()
            others = torch.ones(len(up), self.options - up.shape[1], dtype=up.dtype)
            reach = reach * torch.cat([up, others], 1).unsqueeze(1)
        return [each.squeeze(1) for each in torch.split(reach, 1, 1)]

    def offer(self, savings: Tensor, reach: Tensor, price: Tensor) -> Tensor:
        """(episodes, options) the values among which one channel is given."""
        barred = torch.full((len(price), self.options - 1), _BARRED, dtype=price.dtype)
        return torch.where(reach > 0, savings, torch.cat([barred, price], 1))


def even_shares(plant: Plant, channels: Sequence[Channel]) -> Floats:
    """(nodes,) each one's packets in a step, if each channel serves all that it may in turn."""
    served = _reach(plant, channels) > 0
    return np.asarray((served / served.sum(axis=1, keepdims=True).clip(1)).sum(axis=0))


def _reach(plant: Plant, channels: Sequence[Channel]) -> Floats:
    """(M, nodes) it is 0 for a wired sensor."""
    N, nodes = plant.actuators, np.arange(plant.nodes)
    return node_reach(channels, N, plant.nodes) * ((nodes < N) | np.isin(nodes - N, plant.wireless))
