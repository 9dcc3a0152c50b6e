"""The Q-network and the K∞ controller together: as the trainer runs them, and as exported."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.channel import delivery_chances
from dira_protocol.arrays import Floats, Ints
from dira_protocol.model_file import FREE
from dira_trainer.control.law import control_law
from dira_trainer.export.step import Request, Response, tensor
from dira_trainer.paper.q_network import QNetwork
from dira_trainer.step.inputs import SURE, Blocks, miss_chances, user_control
from dira_trainer.step.plan.control_law import ControlLaw
from dira_trainer.step.quadratic import Quadratic


class Agent:
    """The greedy policy, for a K∞ and the channels' estimated delivery rates (M,)."""

    def __init__(self, plant: Plant, network: QNetwork, K: Floats, delivery: Floats) -> None:
        self.plant, self.network, self.delivery = plant, network, delivery
        self.H, self.G = plant.R + plant.B.T @ K @ plant.B, plant.B.T @ K @ plant.A

    def schedule(self, x: Floats, forced: Sequence[int] = ()) -> Ints:
        """(episodes, M) each channel in turn goes to the actuator of the largest value.

        `forced`, if given, has each channel's actuator, or FREE to leave it to the network.
        """

        def choose(channel: int, values: Tensor) -> Tensor:
            if forced and forced[channel] != FREE:
                return torch.full((len(x),), forced[channel])
            return values.argmax(1)

        return self.network.select(self.network.observe(torch.from_numpy(x))[0], choose).numpy()

    def control(self, x: Floats, schedule: Ints) -> Floats:
        """(episodes, m) the one-step look-ahead on K∞, in the user's units and within limits."""
        plant = self.plant
        q = delivery_chances(np.outer(self.delivery, np.ones(plant.actuators)), schedule)
        u = control_law(self.H, x @ self.G.T, plant.owner, np.minimum(q, SURE))
        return (plant.trim + u).clip(plant.input_min, plant.input_max)

    def reset(self, episodes: int) -> None:
        """It remembers nothing."""

    def step(self, states: Floats, *_: Floats | None) -> tuple[Ints, Floats]:
        x = states - self.plant.operating_point
        schedule = self.schedule(x)
        return schedule, self.control(x, schedule)


class AgentStep:
    """An `Agent` in operations that export, with the runtime's set-point and overrides."""

    def __init__(self, agent: Agent) -> None:
        self._plant, self._network = agent.plant, agent.network
        self._delivery = tensor(agent.delivery[None])
        self._law = ControlLaw(Quadratic(tensor(agent.H), tensor(agent.G), Blocks(agent.plant)))

    def blank_memory(self, episodes: int) -> None:
        """It remembers nothing."""

    def __call__(self, request: Request, memory: None) -> Response[None]:
        plant, override = self._plant, request.override
        origin = tensor(plant.operating_point) if request.setpoint is None else request.setpoint
        x = request.state - origin

        def choose(channel: int, values: Tensor) -> Tensor:
            best = request.mask(values).argmax(1)
            if override is None:
                return best
            forced = override.narrow(1, channel, 1).squeeze(1)
            return torch.where(forced == FREE, best, forced)

        schedule = self._network.select(self._network.observe(x)[0], choose)
        quality, served = self._delivery.expand(len(x), -1), schedule.clamp(min=0)
        q = 1 - miss_chances(served, 1 - request.unless_idle(quality), plant.actuators)
        return Response(schedule, user_control(self._law(x, served, q), plant), None, quality)
