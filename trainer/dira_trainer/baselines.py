"""The schedulers that a model has to beat, each with the schedule-aware control law.

Unlike a model, they are told the channels' true mean delivery rates.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from dira_emulator.ideal import ideal
from dira_emulator.physics import Seed
from dira_emulator.scenario import Channel, Plant, Scenario, reach_matrix
from dira_emulator.simulator import Policy
from dira_protocol.arrays import Floats, Ints
from dira_trainer.random_agent import random_agent_rates, random_agent_weights
from dira_trainer.riccati import control_law, solve_lossy_riccati

_SCHEDULE_STREAM = 5

# From the step's number, the slope g (episodes, m) and a generator, to the schedules (episodes, M).
_Scheduler = Callable[[int, Floats, np.random.Generator], Ints]


def uniform_random(scenario: Scenario, seed: Seed = 0) -> Policy:
    """Each channel goes to any actuator with equal chance."""
    N = scenario.plant.actuators
    return _drawn(scenario, np.full(N, 1 / N), seed)


def random_agent(scenario: Scenario, seed: Seed = 0) -> Policy:
    """The paper's baseline: actuators are drawn in proportion to their spectral radii."""
    return _drawn(scenario, random_agent_weights(scenario.plant), seed)


def round_robin(scenario: Scenario) -> Policy:
    """The channels go to the actuators in turn."""
    cycle = round_robin_cycle(scenario.plant.actuators, len(scenario.channels))

    def in_turn(step: int, g: Floats, _: np.random.Generator) -> Ints:
        return np.tile(cycle[step % len(cycle)], (len(g), 1))

    rates = delivery_chances(mean_delivery(scenario), cycle).mean(axis=0)
    # K∞ takes deliveries to be independent. Near its critical rates that is far too gloomy for a
    # cycle, and would make a straw man of it. With a hold, the stand-in is worse still.
    most = math.inf if scenario.plant.hold_steps else 10.0
    return _Baseline(scenario, _look_ahead(scenario.plant, rates, most), in_turn)


def round_robin_cycle(actuators: int, channels: int) -> Ints:
    """(period, M) the schedules of one turn."""
    return np.arange(math.lcm(actuators, channels)).reshape(-1, channels) % actuators


def greedy(scenario: Scenario) -> Policy:
    """Best channel first, each to the actuator with the largest expected saving `(1 − q_i) p v_i`.

    The stake `v_i = g_i' H_ii⁻¹ g_i` and the control rest on the ordinary Riccati solution.
    """
    plant, delivery = scenario.plant, mean_delivery(scenario)
    inverse = np.linalg.inv(ideal(plant).H * (plant.owner[:, None] == plant.owner))
    first_inputs = np.searchsorted(plant.owner, np.arange(plant.actuators))
    order = np.argsort(-delivery.max(axis=1), kind="stable")

    def by_stake(_: int, g: Floats, __: np.random.Generator) -> Ints:
        stake = np.add.reduceat(g @ inverse * g, first_inputs, axis=1)
        schedule, rows = np.empty((len(g), len(order)), dtype=np.int64), np.arange(len(g))
        for j in order:
            schedule[:, j] = chosen = (stake * delivery[j]).argmax(axis=1)
            stake[rows, chosen] *= 1 - delivery[j, chosen]
        return schedule

    return _Baseline(scenario, _look_ahead(plant), by_stake)


def perfect_network(plant: Plant) -> tuple[Scenario, Policy]:
    """The plant with a lossless channel for each actuator, and the LQR loop on it."""
    lossless = (Channel(name, np.ones((1, 1)), np.zeros(1)) for name in plant.actuator_names)
    scenario = Scenario("perfect network", plant, tuple(lossless))
    return scenario, _Lqr(plant)


def mean_delivery(scenario: Scenario) -> Floats:
    """(M, N) each channel's long-run delivery rate to each actuator."""
    rates = np.array([channel.delivery for channel in scenario.channels]).clip(0, 1)
    delivery: Floats = rates[:, None] * reach_matrix(scenario.channels, scenario.plant.actuators)
    return delivery


def delivery_chances(delivery: Floats, schedules: Ints) -> Floats:
    """(rows, N) the chance that some packet reaches each actuator, for schedules (rows, M)."""
    missed = np.ones((len(schedules), delivery.shape[1]))
    losses = 1 - delivery[np.arange(len(delivery)), schedules]
    np.multiply.at(missed, (np.arange(len(schedules))[:, None], schedules), losses)
    return 1 - missed


def _drawn(scenario: Scenario, weights: Floats, seed: Seed) -> Policy:
    def draw(_: int, g: Floats, rng: np.random.Generator) -> Ints:
        return rng.choice(len(weights), size=(len(g), len(scenario.channels)), p=weights)

    rates = random_agent_rates(weights, mean_delivery(scenario))
    return _Baseline(scenario, _look_ahead(scenario.plant, rates), draw, seed)


def _look_ahead(
    plant: Plant, rates: Floats | None = None, most: float = math.inf
) -> tuple[Floats, Floats]:
    """H and G, such that changing the held input h by v costs `v'Hv + 2 v'G (x, h)` more.

    They rest on K∞ for these rates. The ordinary Riccati solution stands in if there are no rates,
    if they admit no K∞, or if K∞ forecasts more than `most` times its cost.
    """
    A, B, W, R, P = plant.A, plant.B, plant.W, plant.R, ideal(plant).P
    n, m = B.shape
    if plant.hold_steps:
        # h joins the state. Its time-out counts as a decay of the same mean life, and the input
        # is charged one step late, as the next h.
        kept = plant.hold_steps / (plant.hold_steps + 1)
        B = np.vstack([B, kept * np.eye(m)])
        A = np.hstack([np.vstack([A, np.zeros((m, n))]), B])
        W, P, R = block_diag(W, R / kept**2), block_diag(P, R / kept**2), np.zeros((m, m))
    K = None if rates is None else solve_lossy_riccati(A, B, W, R, plant.owner, rates, start=P).K
    if K is None or np.vdot(K[:n, :n], plant.noise) > most * np.vdot(P[:n, :n], plant.noise):
        K = P
    return R + B.T @ K @ B, B.T @ K @ A


class _Pipeline:
    """The inputs that a controller believes to be under way, and where they will take the state."""

    def __init__(self, plant: Plant, episodes: int) -> None:
        self._plant = plant
        self._inputs: list[Floats] = [np.zeros((episodes, len(plant.trim)))] * plant.delay

    def forecast(self, states: Floats) -> Floats:
        x = states - self._plant.operating_point
        for u in self._inputs:
            x = x @ self._plant.A.T + u @ self._plant.B.T
        return x

    def push(self, u: Floats) -> None:
        self._inputs = [*self._inputs, u][1:]


class _Lqr:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._gain = plant, ideal(plant).gain

    def reset(self, episodes: int) -> None:
        self._pipeline = _Pipeline(self._plant, episodes)

    def step(self, states: Floats) -> tuple[Ints, Floats]:
        plant = self._plant
        control = plant.trim - self._pipeline.forecast(states) @ self._gain.T
        control = control.clip(plant.input_min, plant.input_max)
        self._pipeline.push(control - plant.trim)
        return np.tile(np.arange(plant.actuators), (len(states), 1)), control


class _Baseline:
    """A scheduler and a one-step look-ahead. Held and delayed inputs count at their mean."""

    def __init__(
        self, scenario: Scenario, form: tuple[Floats, Floats], choose: _Scheduler, seed: Seed = 0
    ) -> None:
        self._plant, (self._H, self._G) = scenario.plant, form
        self._delivery, self._choose, self._seed = mean_delivery(scenario), choose, seed

    def reset(self, episodes: int) -> None:
        stream = np.random.SeedSequence(self._seed, spawn_key=(_SCHEDULE_STREAM,))
        self._rng, self._step = np.random.default_rng(stream), 0
        self._pipeline = _Pipeline(self._plant, episodes)
        self._held = np.zeros((episodes, len(self._H)))  # what acts if nothing arrives
        self._age = np.zeros(self._held.shape, dtype=np.int64)

    def step(self, states: Floats) -> tuple[Ints, Floats]:
        plant, held = self._plant, self._held
        # The applied input is `held + Δ(ũ − held)`, so the usual law holds for that difference.
        x = self._pipeline.forecast(states)
        g = (np.hstack([x, held]) if plant.hold_steps else x) @ self._G.T
        schedule = self._choose(self._step, g, self._rng)
        chances = delivery_chances(self._delivery, schedule)
        control = plant.trim + held + control_law(self._H, g, plant.owner, chances)
        control = control.clip(plant.input_min, plant.input_max)
        q = chances[:, plant.owner]
        expected = held + q * (control - plant.trim - held)
        self._pipeline.push(expected)
        self._age = np.where(q > 0, 0, self._age + 1)
        self._held = np.where(self._age < plant.hold_steps, expected, 0.0)
        self._step += 1
        return schedule, control
