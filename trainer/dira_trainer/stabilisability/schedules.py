"""Periodic schedules that are worth testing. These are guesses: no verdict rests on them."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
import scipy.linalg

from dira_plant import Channel, Plant, Scenario
from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.simulation import superframe
from dira_trainer.simulation.baselines import round_robin_cycle
from dira_trainer.stabilisability import fading

_MOST_CAPACITY = 4.0  # a lossless channel still serves only one actuator at a time


def needs(plant: Plant, radius: float) -> Floats:
    """(nodes,) for a plant in `Units`. A wireless sensor's need is the dual of an actuator's."""
    commands = _growth(plant.A, plant.B, plant.owner, radius)
    if not plant.wireless:
        return commands
    readings = _growth(plant.A.T, plant.sensors.C.T, plant.sensor_of, radius)
    return np.concatenate([commands, readings * np.isin(range(len(readings)), plant.wireless)])


def _growth(A: Floats, B: Floats, owner: Ints, radius: float) -> Floats:
    """(N,) the growth in log variance per step that each actuator has to undo.

    It is `log det(I + B_i'PB_i)` for the control of least energy that brings every pole within
    `radius`. For a subsystem of its own, that is the sum of `log |λ/radius|²` over those outside.
    """
    N = int(owner[-1]) + 1
    try:
        T, Z, size = scipy.linalg.schur(A.T, sort=lambda a, b: math.hypot(a, b) > radius)
    except np.linalg.LinAlgError:  # poles too near the radius to be sorted
        return _growth(A, B, owner, radius * 0.99)
    if not size:
        return np.zeros(N)
    back, B = np.linalg.inv(T[:size, :size].T / radius), Z[:, :size].T @ B
    gramian = Lyapunov(back).solve(back @ B @ B.T @ back.T)
    H = B.T @ np.linalg.pinv(gramian, 1e-14, hermitian=True) @ B
    blocks = (H[np.ix_(owner == i, owner == i)] for i in range(N))
    return np.array([np.log1p(np.linalg.eigvalsh(block).clip(0)).sum() for block in blocks])


def candidates(
    plant: Plant, channels: Sequence[Channel], need: Floats, vital: Bools, longest: int
) -> list[Ints]:
    """Schedules (period, M) of nodes, the likeliest first, with no period beyond `longest`.

    vital: the nodes that get a packet in every period, however small their need.
    """
    capacity, M = fading.capacity(channels, plant), len(channels)
    fades = np.array([len(channel.loss) > 1 for channel in channels])
    shortest = math.ceil(1.5 * max(vital.sum(), 1) / M)
    periods = [each for each in (shortest, 2 * shortest + 1, 6 * shortest + 1) if each <= longest]
    by_need = [_by_need(need, vital, capacity, fades, period) for period in periods]
    if plant.wireless:
        return [*_superframe(Scenario("", plant, tuple(channels)), longest), *by_need]
    in_turn = round_robin_cycle(plant.actuators, M)
    return by_need + [in_turn] * (len(in_turn) <= longest)


def _superframe(scenario: Scenario, longest: int) -> list[Ints]:
    """Its cycle, if that is short enough."""
    longest = min(longest, 4 * scenario.plant.nodes)
    rows = np.array(list(islice(superframe.slots(scenario), 2 * longest, 4 * longest)))
    cycles = (rows[:k] for k in range(1, longest + 1) if (rows[k:] == rows[:-k]).all())
    return list(islice(cycles, 1))


def _by_need(need: Floats, vital: Bools, capacity: Floats, fades: Bools, period: int) -> Ints:
    """Give each slot in turn to the node whose need is the least met."""
    M, N = capacity.shape
    worth, steps = capacity.clip(0, _MOST_CAPACITY), np.arange(period)
    schedule = np.full((period, M), IDLE)
    met, uses, open_to = np.zeros(N), np.zeros((M, N)), np.ones(N, dtype=bool)
    while (schedule == IDLE).any() and open_to.any():
        urgency = (need + 1e-9) / (met + worth.mean() / 2) + 1e9 * (vital & (met == 0)) * (1 + need)
        i = int(np.where(open_to, urgency, -1).argmax())
        # Far from its other slots, and on a channel whose fades it does not yet depend on.
        apart = np.abs(steps[:, None] - (schedule == i).any(axis=1).nonzero()[0])
        distance = np.minimum(apart, period - apart).min(axis=1, initial=period)
        free = schedule == IDLE
        fit = free * np.outer(
            1 + distance + free.mean(axis=1) / 2, worth[:, i] / (1 + fades * uses[:, i])
        )
        if not fit.any():
            open_to[i] = False
            continue
        k, j = np.unravel_index(fit.argmax(), fit.shape)
        schedule[k, j] = i
        met[i] += worth[j, i]
        uses[j, i] += 1
    return schedule
