"""Closed-loop runs for training: many episodes, carried on from one window of steps to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Scenario
from dira_plant.actuators import Actuators
from dira_plant.channel import Fading, deliveries, reach_matrix, reached_actuators
from dira_plant.draws import Stream
from dira_trainer.export.memory import mapped
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.policy import InformationState, Memory, StructuredPolicy
from dira_trainer.step.schedule.q_network import Chooser, greedy
from dira_trainer.structured.plant_batch import PlantBatch

_ESTIMATED_EPISODES = 24  # each has a covariance to carry, which is most of the work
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
        rows = [(e.z, e.delivery, e.held, e.renewal) for e in self.estimates[steps]]
        z, delivery, held, later = (
            None if column[0] is None else torch.cat(column).detach()
            for column in zip(*rows, strict=True)
        )
        assert z is not None and delivery is not None
        return InformationState(z, delivery, held, later)


def step_work(scenario: Scenario, exact: bool) -> int:
    """A rough measure of the time and memory that one step of one episode takes."""
    plant, M = scenario.plant, len(scenario.channels)
    n, m = len(plant.A), len(plant.trim)
    choosing = M * m * (3 + M // 6 if exact else 1)
    queued = m * (plant.packet_life - 1) * (2 + plant.delay) * (1 + plant.plan_steps // 3)
    return choosing + n**2 * (1 + plant.delay) // 16 + queued


def batch_size(scenario: Scenario, exact: bool) -> int:
    """How many episodes to run at once: fewer for a large loop, to train it in minutes."""
    most = 128 if scenario.plant.C is None else _ESTIMATED_EPISODES
    plants = 1 + len(scenario.plant.variants)
    return plants * max(
        4, math.ceil(min(max(2**18 // step_work(scenario, exact), 16), most) / plants)
    )


class Episodes:
    """Episodes on the fitted channels. Copies of one share its starting state and its draws.

    They run on the plant and its variants in turn, each under steady loads and a reference.
    """

    def __init__(self, fitted: Scenario, blank: Memory, seed: tuple[int, ...]) -> None:
        self._plant = plant = fitted.plant
        self.count, self._plants = len(blank.sent[0].control), PlantBatch(plant)
        self._fading = Fading(fitted.channels, self.count, seed)
        self._reach = reach_matrix(fitted.channels, plant.actuators)
        self._rng, self._memory, self._started = np.random.default_rng(seed), blank, False
        self._x = torch.zeros(self.count, len(plant.A), dtype=torch.float64)
        self._actuators = Actuators.at_rest(plant, self.count).map(tensor)
        self._trim, self._bound = (
            tensor(plant.trim),
            _LOST * tensor(plant.perfect_network.state_scale),
        )
        self._conditions = self._plants.conditions(self.count, Stream.LOADS.generator(seed))

    def run(
        self, policy: StructuredPolicy, steps: int, chooser: Chooser = greedy, copies: int = 1
    ) -> Window:
        """Gradients flow through the control law and the plant, and never through a choice."""
        plant, plants, estimates, rows = self._plant, self._plants, [], []
        draws = [np.stack([self._fading.draw() for _ in range(steps)])]
        for root in (
            plant.noise_root,
            np.empty((0, 0)) if plant.C is None else plant.sensors.noise_root,
        ):
            draws.append(self._rng.standard_normal((steps, self.count, len(root))) @ root.T)
        self._change(lambda rows: torch.cat([rows] * copies))
        x, actuators, memory = self._x, self._actuators, self._memory
        push, reference, x_rest, u_rest = (torch.cat([v] * copies) for v in self._conditions)
        ahead = plants.forecast(x - x_rest, [u - u_rest for u in actuators.under_way])
        for fade, w, v in zip(*(np.tile(draw, (1, copies, 1)) for draw in draws), strict=True):
            fresh, self._started = not self._started, True
            request = Request(
                plants.measure(x, v),
                observed=x.new_zeros(len(x), 1) if fresh else None,
                reference=reference if plant.track else None,
            )
            now = policy.observe(request, memory)
            with torch.no_grad():
                schedule = policy.schedule(request, now.information, chooser)
            response = policy.plan(request, memory, now, schedule)
            delivered = deliveries(fade, self._reach, schedule.numpy())
            reached = reached_actuators(schedule.numpy(), delivered, plant.actuators)
            actuators = actuators.step(
                response.packet - self._trim, tensor(reached[:, plant.owner])
            )
            memory, applied = response.memory, actuators.applied - u_rest
            regret = plants.regret(ahead, applied)
            x = plants.forecast(x, [actuators.acting]) + (torch.from_numpy(w) + push)
            ahead = plants.forecast(x - x_rest, [u - u_rest for u in actuators.under_way])
            z = torch.cat([ahead, applied], 1) if plant.queues else ahead
            estimates.append(now.information)
            rows.append((torch.from_numpy(reached), regret, z))
        self._x, self._actuators, self._memory = x, actuators, memory
        # Carry on with the first copy, from rest wherever it has run away.
        lost = ~((x - x_rest)[: self.count].abs() < self._bound).all(1)
        self._change(lambda rows: rows[: self.count].detach().index_put([lost], rows.new_zeros(())))
        return Window(estimates, *map(torch.stack, zip(*rows, strict=True)))

    def _change(self, change: Callable[[Tensor], Tensor]) -> None:
        self._x, self._actuators = change(self._x), self._actuators.map(change)
        self._memory = mapped(self._memory, lambda _, rows: change(rows))
