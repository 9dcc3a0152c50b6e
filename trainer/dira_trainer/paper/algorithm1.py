"""Algorithm 1 of the paper. The scenario's channels are seen only through the simulator's ACKs."""

import math

import numpy as np
import torch
from torch import Tensor

from dira_plant import Scenario, Simulator
from dira_plant.simulator import Outcome
from dira_protocol import RunError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.model_file import FREE
from dira_trainer.paper.agent import Agent
from dira_trainer.paper.k_infinity import Acks, KInfinity
from dira_trainer.paper.q_learning import QLearning
from dira_trainer.paper.q_network import QNetwork
from dira_trainer.paper.replay import Replay
from dira_trainer.paper.settings import PaperSettings
from dira_trainer.simulation.random_agent import random_agent_rates, random_agent_weights

RUNAWAY = 100.0  # a state of this many deviations with a perfect network has run away
_SIMULATOR, _START, _EPOCH = range(3)  # streams of draws


class Algorithm1:
    def __init__(self, scenario: Scenario, seed: int, settings: PaperSettings) -> None:
        self._plant = plant = scenario.plant
        self._seed, self._settings, self._M = seed, settings, len(scenario.channels)
        self._simulator = Simulator(scenario, seed=(seed, _SIMULATOR, 1))
        self._weights = random_agent_weights(plant)
        self._runaway = RUNAWAY * plant.perfect_network.state_scale

        rng = np.random.default_rng((seed, _START, 1))
        self.network = QNetwork(plant, self._M, settings)
        self.network.initialise(rng)
        self._learning = QLearning(self.network, QNetwork(plant, self._M, settings), settings)
        mirror = settings.mirror_states and not plant.limited
        self._replay = Replay(settings.replay, len(plant.A), self._M, mirror)
        self.acks = Acks(plant.actuators, self._M, settings.epochs)
        self.k_infinity = KInfinity(plant)

        # K∞ starts from the Random Agent's rates, and those need a first look at the channels.
        for _ in range(settings.steps):
            schedule = self._draw(rng)[None]
            self.acks.count(schedule[0], self._send_trim(schedule).delivered[0], None)
        self._refresh_k(random_agent_rates(self._weights, self.acks.delivery))

    def run_epoch(self, epoch: int) -> float:
        """Take T steps. Returns their cost over the perfect network's: infinite after a runaway."""
        settings, simulator, M = self._settings, self._simulator, self._M
        rng = np.random.default_rng((self._seed, _EPOCH, epoch))
        agent, baseline, regret = self.agent(), self._typical_reward(), 0.0
        self._learning.set_rate(self._learning_rate(epoch))
        x = self._restart(rng)
        for t in range(epoch * settings.steps, (epoch + 1) * settings.steps):
            # Schedule, ε-greedily and one channel at a time. Then control, and act.
            explore = rng.random(M if settings.explore_by_channel else 1) < self.epsilon(t)
            schedule = agent.schedule(x, np.where(explore, self._draw(rng), FREE).tolist())
            outcome = simulator.step(schedule, agent.control(x, schedule))
            self.acks.count(schedule[0], outcome.delivered[0], epoch)
            next_x = simulator.state - self._plant.operating_point

            # Store the M intermediate states, and take a gradient step for each.
            before, choices, after = (torch.from_numpy(row[0]) for row in (x, schedule, next_x))
            self._replay.store(before, choices, self._reward(outcome), after)
            self._learning.learn(self._replay.sample(M * settings.batch, rng), baseline)
            self._learning.move_target()

            x, regret = next_x, regret + float(outcome.regret[0])
            if not (np.abs(x) < self._runaway).all():
                regret = math.inf
                x = self._restart(rng) if settings.restart_runaways else x

        if not self.network.theta.isfinite().all():
            raise RunError(f"the Q-network's weights overflowed in epoch {epoch + 1}")
        if settings.adaptive_k:
            settled = self.epsilon((epoch + 1) * settings.steps) <= settings.epsilon_floor
            D = settings.settled_window if settled else settings.window
            rates = self.acks.rates(range(epoch + 1)[-D:], settings.steps)
            if settings.floor_rates:
                rates = np.maximum(rates, random_agent_rates(self._weights, self.acks.delivery))
            self._refresh_k(rates)
        return 1 + regret / settings.steps

    def epsilon(self, step: int) -> float:
        return max(self._settings.epsilon_floor, self._settings.epsilon_decay ** (step * self._M))

    def agent(self) -> Agent:
        return Agent(self._plant, self.network, self.k_infinity.K, self.acks.delivery)

    @property
    def tensors(self) -> dict[str, Tensor]:
        """All that one epoch hands to the next, as live buffers, but for the simulator's draws."""
        parts = self._learning, self._replay, self.acks, self.k_infinity
        return {name: value for part in parts for name, value in part.tensors.items()}

    def skip(self, epochs: int) -> None:
        """Use up those epochs' draws, which do not depend on what was sent."""
        schedule = np.zeros((1, self._M), dtype=np.int64)
        for _ in range(epochs * self._settings.steps):
            self._send_trim(schedule)

    def _draw(self, rng: np.random.Generator) -> Ints:
        """(M,) a schedule of the Random Agent."""
        return rng.choice(len(self._weights), size=self._M, p=self._weights)

    def _restart(self, rng: np.random.Generator) -> Floats:
        """Reset the state to a draw from N(0, I), in the network's units."""
        x = self.network.unit * rng.standard_normal((1, len(self._plant.A)))
        self._simulator.restart(self._plant.operating_point + x)
        return x

    def _send_trim(self, schedule: Ints) -> Outcome:
        self._simulator.restart(self._plant.operating_point)
        return self._simulator.step(schedule, self._plant.trim[None])

    def _reward(self, outcome: Outcome) -> float:
        if self._settings.regret_reward:
            # So an actuator's share of the perfect network's cost is 1, as in the paper.
            return -self._plant.actuators * float(outcome.regret[0])
        return -float(outcome.cost[0])

    def _typical_reward(self) -> float:
        """The same amount off every reward moves no choice, and spares Q a large constant."""
        rewards = self._replay.rewards
        return float(rewards.median()) if self._settings.centre_reward and len(rewards) else 0.0

    def _learning_rate(self, epoch: int) -> float:
        period = self._settings.rate_decay_epochs
        return self._settings.learning_rate * math.pow(3, -(epoch // period) if period else 0)

    def _refresh_k(self, rates: Floats) -> None:
        if not self.k_infinity.refresh(rates) and not self._settings.keep_last_k:
            raise RunError(f"the delivery rates {rates.round(3).tolist()} admit no K∞")
