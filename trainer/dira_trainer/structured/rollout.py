"""Closed-loop runs for training: many episodes, carried on from one window of steps to the next."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_emulator import Scenario
from dira_emulator.ideal import ideal
from dira_trainer.step import Memory, Request, tensor
from dira_trainer.structured.policy import Situation, StructuredPolicy
from dira_trainer.structured.qnetwork import Chooser, greedy
from dira_trainer.structured.world import World

_LOST = 1e4  # standard deviations of a state, past which an episode starts again


@dataclass(frozen=True)
class Window:
    """A few steps of every episode. Tensors are (steps, episodes, ...)."""

    situations: list[Situation]
    reached: Tensor
    regret: Tensor
    true_state: Tensor  # of the design, after each step

    def seen(self, steps: slice = slice(None)) -> Situation:
        """These steps of every episode as one batch, with no gradients."""
        z = torch.cat([situation.z for situation in self.situations[steps]]).detach()
        delivery = torch.cat([situation.delivery for situation in self.situations[steps]])
        held = self.situations[0].held
        return Situation(z, delivery, None if held is None else z[:, -held.shape[1] :], {})


def step_work(scenario: Scenario, exact: bool) -> int:
    """A rough measure of the time and memory that one step of one episode takes."""
    plant, M = scenario.plant, len(scenario.channels)
    n, m = len(plant.A), len(plant.trim)
    choosing = M * m * (3 + M // 6 if exact else 1)
    return choosing + n**2 * (1 + plant.delay) // 16 + m * plant.hold_steps * (2 + plant.delay)


def batch_size(scenario: Scenario, exact: bool) -> int:
    """How many episodes to run at once: fewer for a large loop."""
    return int(np.clip(2**18 // step_work(scenario, exact), 16, 128))


class Episodes:
    """Episodes on the fitted channels. Copies of one share its starting state and its draws."""

    def __init__(self, world: World, blank: Memory, seed: tuple[int, ...]) -> None:
        self._world, self.count = world, len(next(iter(blank.values())))
        self._air, self._rng = world.air(self.count, seed), np.random.default_rng(seed)
        self._now, self._memory = world.at_rest(self.count), blank
        self._noise_root = world.plant.noise_root.T
        self._bound = _LOST * tensor(ideal(world.plant).state_scale)

    def run(
        self, policy: StructuredPolicy, steps: int, chooser: Chooser = greedy, copies: int = 1
    ) -> Window:
        """Gradients flow through the control law and the plant, and never through a choice."""
        world, situations, rows = self._world, [], []
        now, memory = _tile(self._now, copies), _tile(self._memory, copies)
        fades = np.stack([self._air.draw() for _ in range(steps)])
        noise = self._rng.standard_normal((steps, *self._now["x"].shape)) @ self._noise_root
        draws = (torch.from_numpy(np.tile(values, (1, copies, 1))) for values in (fades, noise))
        for fade, w in zip(*draws, strict=True):
            request = Request(world.state(now))
            situation = policy.observer.observe(request, memory)
            with torch.no_grad():
                schedule = policy.schedule(request, situation, chooser)
            response = policy.act(request, memory, situation, schedule)
            reached = world.reached(schedule, fade)
            (now, regret), memory = (
                world.advance(now, response.control, reached, w),
                response.memory,
            )
            z = world.forecast(now)
            situations.append(situation)
            rows.append(
                (reached, regret, torch.cat([z, now["held"]], 1) if world.plant.hold_steps else z)
            )
        sound = (now["x"][: self.count].abs() < self._bound).all(1)
        self._now, self._memory = _first_copy(now, sound), _first_copy(memory, sound)
        return Window(situations, *map(torch.stack, zip(*rows, strict=True)))


def _tile(values: Memory, copies: int) -> Memory:
    return {name: torch.cat([value] * copies) for name, value in values.items()}


def _first_copy(values: Memory, sound: Tensor) -> Memory:
    """Carry on with the first copy, from rest wherever it has run away."""
    carried = {name: value[: len(sound)].detach().clone() for name, value in values.items()}
    for value in carried.values():
        value[~sound] = 0
    return carried
