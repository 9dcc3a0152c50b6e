"""Closed-loop runs for training: many episodes, carried on from one window of steps to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from dira_plant import Scenario
from dira_plant.actuators import Actuators
from dira_plant.channel import Fading, deliveries, reach_matrix, reached_actuators
from dira_plant.dynamics import forecast
from dira_protocol.arrays import Array
from dira_trainer.export.step import Memory, Request, tensor
from dira_trainer.structured.policy import InformationState, StructuredPolicy
from dira_trainer.structured.q_network import Chooser, greedy

_LOST = 1e4  # standard deviations of a state, past which an episode starts again


@dataclass(frozen=True)
class Window:
    """A few steps of every episode. Tensors are (steps, episodes, ...)."""

    estimates: list[InformationState]
    reached: Tensor
    regret: Tensor
    true_state: Tensor  # of the design, after each step

    def seen(self, steps: slice = slice(None)) -> InformationState:
        """These steps of every episode as one batch, with no gradients."""
        z = torch.cat([estimate.z for estimate in self.estimates[steps]]).detach()
        delivery = torch.cat([estimate.delivery for estimate in self.estimates[steps]])
        held = self.estimates[0].held
        return InformationState(z, delivery, None if held is None else z[:, -held.shape[1] :], {})


def step_work(scenario: Scenario, exact: bool) -> int:
    """A rough measure of the time and memory that one step of one episode takes."""
    plant, M = scenario.plant, len(scenario.channels)
    n, m = len(plant.A), len(plant.trim)
    choosing = M * m * (3 + M // 6 if exact else 1)
    return choosing + n**2 * (1 + plant.delay) // 16 + m * plant.hold_steps * (2 + plant.delay)


def batch_size(scenario: Scenario, exact: bool) -> int:
    """How many episodes to run at once: fewer for a large loop, to train it in minutes."""
    return int(np.clip(2**18 // step_work(scenario, exact), 16, 128))


class Episodes:
    """Episodes on the fitted channels. Copies of one share its starting state and its draws."""

    def __init__(self, fitted: Scenario, blank: Memory, seed: tuple[int, ...]) -> None:
        self._plant = plant = fitted.plant
        self.count, best = len(next(iter(blank.values()))), plant.perfect_network
        self._fading = Fading(fitted.channels, self.count, seed)
        self._reach = reach_matrix(fitted.channels, plant.actuators)
        self._rng, self._memory = np.random.default_rng(seed), blank
        self._x = torch.zeros(self.count, len(plant.A), dtype=torch.float64)
        self._actuators = Actuators.at_rest(plant, self.count).map(tensor)
        self._A, self._B = tensor(plant.A), tensor(plant.B)
        self._origin, self._trim = tensor(plant.operating_point), tensor(plant.trim)
        self._best = replace(
            best, H=cast(Array, tensor(best.H)), gain=cast(Array, tensor(best.gain))
        )
        self._bound = _LOST * tensor(best.state_scale)

    def run(
        self, policy: StructuredPolicy, steps: int, chooser: Chooser = greedy, copies: int = 1
    ) -> Window:
        """Gradients flow through the control law and the plant, and never through a choice."""
        plant, estimates, rows = self._plant, [], []
        fades = np.stack([self._fading.draw() for _ in range(steps)])
        noise = self._rng.standard_normal((steps, *self._x.shape)) @ plant.noise_root.T
        self._change(lambda rows: torch.cat([rows] * copies))
        x, actuators, memory = self._x, self._actuators, self._memory
        ahead = forecast(self._A, self._B, x, actuators.under_way)
        for fade, w in zip(*(np.tile(v, (1, copies, 1)) for v in (fades, noise)), strict=True):
            request = Request(x + self._origin)
            estimate = policy.estimator.estimate(request, memory)
            with torch.no_grad():
                schedule = policy.schedule(request, estimate, chooser)
            response = policy.act(request, memory, estimate, schedule)
            delivered = deliveries(fade, self._reach, schedule.numpy())
            reached = reached_actuators(schedule.numpy(), delivered, plant.actuators)
            actuators = actuators.step(
                response.control - self._trim, tensor(reached[:, plant.owner])
            )
            regret, memory = self._best.regret(ahead, actuators.applied), response.memory
            x = forecast(self._A, self._B, x, [actuators.acting]) + torch.from_numpy(w)
            ahead = forecast(self._A, self._B, x, actuators.under_way)
            z = torch.cat([ahead, actuators.applied], 1) if plant.hold_steps else ahead
            estimates.append(estimate)
            rows.append((torch.from_numpy(reached), regret, z))
        self._x, self._actuators, self._memory = x, actuators, memory
        # Carry on with the first copy, from rest wherever it has run away.
        lost = ~(x[: self.count].abs() < self._bound).all(1)
        self._change(lambda rows: rows[: self.count].detach().index_put([lost], rows.new_zeros(())))
        return Window(estimates, *map(torch.stack, zip(*rows, strict=True)))

    def _change(self, change: Callable[[Tensor], Tensor]) -> None:
        self._x, self._actuators = change(self._x), self._actuators.map(change)
        self._memory = {name: change(value) for name, value in self._memory.items()}
