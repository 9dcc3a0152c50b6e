"""Closed-loop runs for training: many episodes, carried on from one window of steps to the next."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Scenario, Simulator, disturbances
from dira_plant.batch import Batch
from dira_plant.draws import Stream
from dira_plant.dynamics import LinearDynamics
from dira_trainer.export.memory import mapped, zeros
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.policy import InformationState, Memory, StructuredPolicy
from dira_trainer.step.schedule.q_network import Bids, Chooser, greedy

_ESTIMATED_EPISODES = 24  # each has a covariance to carry, which is most of the work
_LOST = 1e4  # standard deviations of a state, past which an episode starts again


@dataclass(frozen=True)
class Window:
    """A few steps of every episode. Tensors are (steps, episodes, ...)."""

    estimates: list[InformationState]
    reached: Tensor  # each node
    regret: Tensor  # with the price of the packets
    true_state: Tensor  # of the design, after each step

    def seen(self, steps: slice = slice(None)) -> InformationState:
        """These steps of every episode as one batch, with no gradients."""
        rows = [(e.z, e.delivery, e.held, e.renewal) for e in self.estimates[steps]]
        z, delivery, held, later = (
            None if column[0] is None else torch.cat(column).detach()
            for column in zip(*rows, strict=True)
        )
        assert z is not None and delivery is not None
        offers = [vars(e.bids).values() for e in self.estimates[steps] if e.bids]
        bids = Bids(*map(torch.cat, zip(*offers, strict=True))) if offers else None
        return InformationState(z, delivery, held, later, bids)


def step_work(scenario: Scenario, exact: bool) -> int:
    """A rough measure of the time and memory that one step of one episode takes."""
    plant, M = scenario.plant, len(scenario.channels)
    n, m = len(plant.A), len(plant.trim)
    choosing = M * m * (3 + M // 6 if exact else 1)
    queued = m * (plant.packet_life - 1) * (2 + plant.delay) * (1 + plant.plan_steps // 3)
    return choosing + n**2 * (1 + plant.delay) // 16 + queued


def batch_size(scenario: Scenario, exact: bool) -> int:
    """How many episodes to run at once: fewer for a large loop, to train it in minutes."""
    most = _ESTIMATED_EPISODES if scenario.plant.estimated else 128
    plants = 1 + len(scenario.plant.variants)
    return plants * max(
        4, math.ceil(min(max(2**18 // step_work(scenario, exact), 16), most) / plants)
    )


class Episodes:
    """The simulator in torch, on the plant and its variants in turn, with the policy's memory.

    Each episode has steady loads and a reference. Its `copies` share its draws, and unless they
    run `apart`, its state at the start of each window.
    """

    def __init__(
        self,
        fitted: Scenario,
        blank: Memory,
        seed: tuple[int, ...],
        copies: int = 1,
        apart: bool = False,
    ) -> None:
        self._plant = plant = fitted.plant
        count = len(blank.sent[0].control)
        self._count, self._copies = (count * copies, 1) if apart else (count, copies)
        self._first_outputs = np.unique(plant.sensor_of, return_index=True)[1]  # of each sensor
        batch = Batch(varied=True, copies=copies, torch=torch)
        self._dynamics = LinearDynamics(plant, count, seed, batch)
        self._simulator = Simulator(fitted, count, seed, dynamics=self._dynamics, batch=batch)
        self._memory = mapped(blank, lambda _, rows: torch.cat([rows] * copies))
        self._observed: Tensor | None = zeros(count * copies, 1)  # at the first step
        plants, rng = batch.plants(plant), Stream.LOADS.generator(seed)
        drawn = [disturbances.draw(each, count // len(plants), rng) for each in plants]
        loads, moves = (
            batch.copied(np.concatenate(np.stack(rows, 1))) for rows in zip(*drawn, strict=True)
        )
        self._simulator.disturb(loads, self._simulator.actuated.reference + moves)

    def run(self, policy: StructuredPolicy, steps: int, chooser: Chooser = greedy) -> Window:
        """Gradients flow through the control law and the plant, and never through a choice."""
        plant, actuated, estimates, rows = self._plant, self._simulator.actuated, [], []
        reference, ahead = tensor(actuated.reference) if plant.track else None, actuated.error_ahead
        for _ in range(steps):
            loads = tensor(self._simulator.measured_loads) if plant.measured_loads else None
            came = torch.from_numpy(self._simulator.came) if plant.wireless else None
            request = Request(
                actuated.outputs,
                observed=self._observed,
                sensors=came,
                reference=reference,
                loads=loads,
            )
            now = policy.observe(request, self._memory)
            with torch.no_grad():
                schedule = policy.schedule(request, now.information, chooser)
            response = policy.plan(request, self._memory, now, schedule)
            self._memory, self._observed = response.memory, None
            reached = self._simulator.advance(schedule.numpy(), response.packet)
            if (came_now := self._simulator.came) is not None:
                reached = np.hstack([reached, came_now[:, self._first_outputs]])
            applied = actuated.input_error
            regret, ahead = actuated.regret(ahead, applied), actuated.error_ahead
            if plant.packet_cost:
                packets = (schedule >= 0).double().sum(1)
                regret = regret + plant.packet_cost / plant.perfect_network.cost * packets
            z = torch.cat([ahead, applied], 1) if plant.queues else ahead
            estimates.append(now.information)
            rows.append((torch.from_numpy(reached), regret, z))
        self._carry_on()
        return Window(estimates, *map(torch.stack, zip(*rows, strict=True)))

    def _carry_on(self) -> None:
        """All copies go on from the first, with no gradients, and from rest if that ran away."""
        actuated, count = self._simulator.actuated, self._count
        bound = _LOST * tensor(self._plant.perfect_network.state_scale)
        lost = ~((self._dynamics.x - actuated.rest[0])[:count].abs() < bound).all(1)

        def first(rows: Tensor) -> Tensor:
            kept = rows[:count].detach().index_put([lost], rows.new_zeros(()))
            return torch.cat([kept] * self._copies)

        self._dynamics.x = first(self._dynamics.x)
        actuated.actuators = actuated.actuators.map(first)
        self._memory = mapped(self._memory, lambda _, rows: first(rows))
