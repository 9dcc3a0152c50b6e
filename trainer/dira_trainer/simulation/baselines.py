"""The schedulers that a model has to beat, each with the schedule-aware control law.

Unlike a model, they are told the channels' true mean delivery rates. Where only outputs are
measured, they act on a Kalman filter's estimate. Their plans are the LQR loop's forecast.
Only the superframe polls wireless sensors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from dira_plant import Channel, Plant, Scenario
from dira_plant.channel import delivery_chances
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import forecast
from dira_plant.simulator import Policy
from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.layout import READINGS
from dira_protocol.model_file import IDLE
from dira_trainer.control.design import Design
from dira_trainer.control.law import control_law
from dira_trainer.simulation.baseline_filter import BaselineFilter, FilterGains
from dira_trainer.simulation.random_agent import random_agent_rates, random_agent_weights
from dira_trainer.simulation.superframe import slots

# A forecast of this many times the perfect network's cost marks rates that are nearly critical.
_NEAR_CRITICAL = 10.0
_RENEWAL = 0.8  # the share of a hold that is left when greedy begins to count on its running out
_FRAME_STEPS = 2000  # over which the superframe's delivery rates are averaged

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

    return _Baseline(scenario, _look_ahead_in_turn(scenario), in_turn)


def round_robin_rates(scenario: Scenario) -> Floats:
    """(N,) the share of steps in which each actuator is reached, if they are served in turn."""
    cycle = round_robin_cycle(scenario.plant.actuators, len(scenario.channels))
    return np.asarray(delivery_chances(scenario.mean_delivery, cycle).mean(axis=0))


def round_robin_cycle(actuators: int, channels: int) -> Ints:
    """(period, M) the schedules of one turn."""
    return np.arange(math.lcm(actuators, channels)).reshape(-1, channels) % actuators


def greedy(scenario: Scenario) -> Policy:
    """Best channel first, each to the actuator with the largest expected saving `(1 − q_i) p v_i`.

    The stake `v_i = g_i' H_ii⁻¹ g_i` and the control rest on the ordinary Riccati solution. While
    loads are estimated that is too bold to be stable, so they then rest on round robin's K∞.
    """
    plant, delivery = scenario.plant, scenario.mean_delivery
    inverse = np.linalg.inv(plant.perfect_network.H * (plant.owner[:, None] == plant.owner))
    first_inputs = np.searchsorted(plant.owner, np.arange(plant.actuators))
    order = np.argsort(-delivery.max(axis=1), kind="stable")

    def by_stake(_: int, g: Floats, __: np.random.Generator) -> Ints:
        stake = np.add.reduceat(g @ inverse * g, first_inputs, axis=1)
        schedule, rows = np.empty((len(g), len(order)), dtype=np.int64), np.arange(len(g))
        for j in order:
            schedule[:, j] = chosen = (stake * delivery[j]).argmax(axis=1)
            stake[rows, chosen] *= 1 - delivery[j, chosen]
        return schedule

    form = _look_ahead_in_turn(scenario) if plant.disturbed else _look_ahead(plant)
    return _Baseline(scenario, form, by_stake)


def superframe(scenario: Scenario, share: float = 1.0) -> Policy:
    """Each loop's sensors and then its actuator, in a fixed cycle on this share of the slots."""
    if not 0 < share <= 1:
        raise InputError(f"share is {share:g}; it must be above 0, and at most 1")
    source, table = slots(scenario, share), list[Ints]()

    def in_turn(step: int, g: Floats, _: np.random.Generator) -> Ints:
        table.extend(islice(source, max(step + 1 - len(table), 0)))
        return np.tile(table[step], (len(g), 1))

    table.extend(islice(source, _FRAME_STEPS))
    rates = _command_chances(scenario.mean_delivery, np.array(table)).mean(axis=0)
    return _Baseline(scenario, _look_ahead_in_turn(scenario, rates), in_turn, polls=True)


def perfect_network(plant: Plant) -> tuple[Scenario, Policy]:
    """The plant with wired sensors and a free, lossless channel for each actuator, under LQG."""
    plant = replace(plant.wired, packet_cost=0.0) if plant.packet_cost else plant.wired
    lossless = (Channel.memoryless(0.0, name) for name in plant.actuator_names)
    scenario = Scenario("perfect network", plant, tuple(lossless))
    return scenario, _Lqg(plant)


def _drawn(scenario: Scenario, weights: Floats, seed: Seed) -> Policy:
    def draw(_: int, g: Floats, rng: np.random.Generator) -> Ints:
        return rng.choice(len(weights), size=(len(g), len(scenario.channels)), p=weights)

    rates = random_agent_rates(weights, scenario.mean_delivery)
    return _Baseline(scenario, _look_ahead(scenario.plant, rates), draw, seed)


def _command_chances(delivery: Floats, schedules: Ints) -> Floats:
    return delivery_chances(delivery, np.where(schedules < delivery.shape[1], schedules, IDLE))


def _look_ahead_in_turn(scenario: Scenario, rates: Floats | None = None) -> tuple[Floats, Floats]:
    # K∞ takes deliveries to be independent. Near its critical rates that is far too gloomy for a
    # cycle, and would make a straw man of it. With a hold, the stand-in is worse still.
    most = math.inf if scenario.plant.hold_steps else _NEAR_CRITICAL
    rates = round_robin_rates(scenario) if rates is None else rates
    return _look_ahead(scenario.plant, rates, most)


def _look_ahead(
    plant: Plant, rates: Floats | None = None, most: float = math.inf
) -> tuple[Floats, Floats]:
    """H and G, such that changing the held input h by v costs `v'Hv + 2 v'G (x, h)` more.

    They rest on K∞ for these rates. The ordinary Riccati solution stands in if there are no rates,
    if they admit no K∞, or if K∞ forecasts more than `most` times its cost. So it does with plans,
    where an unserved actuator does nearly what is wanted.
    """
    # The hold's time-out counts as a decay of the same mean life.
    design = Design.of(plant, kept=1 - 1 / plant.packet_life)
    K = None if rates is None or plant.plan_steps > 1 else design.solve(rates, design.P)
    return design.look_ahead(design.P if K is None or design.forecast_ratio(K) > most else K)


def _planned(plant: Plant, control: Floats, error: Floats, u_rest: Floats) -> Floats:
    """(episodes, plan_steps, m) the control, and then the perfect network's forecast."""
    inputs, room = [], [limit - plant.trim - u_rest for limit in (plant.input_min, plant.input_max)]
    for _ in range(plant.plan_steps):
        inputs.append((-error @ plant.perfect_network.gain.T).clip(*room))
        error = forecast(plant.A, plant.B, error, inputs[-1:])
    return np.stack([control, *(u_rest + u for u in inputs[1:])], 1)


class _Lqg:
    """It is told the true loads. If the whole state is measured, it is plain LQR."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._gains = plant, FilterGains.knowing_loads(plant)

    def reset(self, episodes: int) -> None:
        self._filter = BaselineFilter(self._plant, self._gains, episodes)

    def tell(self, loads: Floats) -> None:
        self._filter.loads = loads

    def step(
        self, outputs: Floats, reference: Floats | None = None, loads: Floats | None = None
    ) -> tuple[Ints, Floats]:
        error, u_rest = self._filter.read(outputs, reference)
        control = self._filter.send(u_rest - error @ self._plant.perfect_network.gain.T, 1.0)
        return np.tile(np.arange(self._plant.actuators), (len(outputs), 1)), control


class _Baseline:
    """A scheduler and a one-step look-ahead. Held and delayed inputs count at their mean."""

    def __init__(
        self,
        scenario: Scenario,
        form: tuple[Floats, Floats],
        choose: _Scheduler,
        seed: Seed = 0,
        polls: bool = False,
    ) -> None:
        if scenario.plant.wireless and not polls:
            raise InputError("this baseline polls no wireless sensor; the superframe does")
        self._plant, (self._H, self._G) = scenario.plant, form
        self._delivery, self._choose, self._seed = scenario.mean_delivery, choose, seed
        commanding = [channel.carries != READINGS for channel in scenario.channels]
        delivery = self._delivery[commanding].mean(axis=0)
        self._gains = FilterGains.estimating_loads(scenario.plant, delivery)

    def reset(self, episodes: int) -> None:
        self._rng, self._step = Stream.SCHEDULE.generator(self._seed), 0
        self._filter = BaselineFilter(self._plant, self._gains, episodes)

    def step(
        self, outputs: Floats, reference: Floats | None = None, loads: Floats | None = None
    ) -> tuple[Ints, Floats]:
        plant, actuators = self._plant, self._filter.actuators
        held, (error, u_rest) = actuators.held, self._filter.read(outputs, reference, loads)
        g = urgent = self._slope(error, held, u_rest)
        if plant.disturbed and plant.queues:
            # A queue that runs out drops the load, so it is renewed in time for a few tries.
            fresh = actuators.left > _RENEWAL * (plant.packet_life - 1)
            urgent = self._slope(error, held * fresh, u_rest)
        schedule = self._choose(self._step, urgent, self._rng)
        chances = _command_chances(self._delivery, schedule)
        # The applied input is `held + Δ(ũ − held)`, so the usual law holds for that difference.
        control = held + control_law(self._H, g, plant.owner, chances)
        self._step += 1
        if plant.plan_steps > 1:
            control = _planned(plant, control, error, u_rest)
        return schedule, self._filter.send(control, chances[:, plant.owner])

    def _slope(self, error: Floats, held: Floats, u_rest: Floats) -> Floats:
        """g, for an actuator that applies `held` unless a packet reaches it."""
        if self._plant.queues:
            return np.hstack([error, held - u_rest]) @ self._G.T
        return error @ self._G.T - u_rest @ self._H
