"""Periodic schedules that are worth testing. These are guesses: no verdict rests on them."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.simulation.baselines import round_robin_cycle
from dira_trainer.stabilisability.jump_system import Scaled

_MOST_CAPACITY = 4.0  # a lossless channel still serves only one actuator at a time


def needs(units: Scaled, owner: Ints, radius: float) -> Floats:
    """(N,) the growth in log variance per step that each actuator has to undo.

    It is `log det(I + B_i'PB_i)` for the control of least energy that brings every pole within
    `radius`. For a subsystem of its own, that is the sum of `log |λ/radius|²` over those outside.
    """
    N = int(owner[-1]) + 1
    try:
        T, Z, size = scipy.linalg.schur(units.A.T, sort=lambda a, b: math.hypot(a, b) > radius)
    except np.linalg.LinAlgError:  # poles too near the radius to be sorted
        return needs(units, owner, radius * 0.99)
    if not size:
        return np.zeros(N)
    back, B = np.linalg.inv(T[:size, :size].T / radius), Z[:, :size].T @ units.B
    gramian = Lyapunov(back).solve(back @ B @ B.T @ back.T)
    H = B.T @ np.linalg.pinv(gramian, 1e-14, hermitian=True) @ B
    blocks = (H[np.ix_(owner == i, owner == i)] for i in range(N))
    return np.array([np.log1p(np.linalg.eigvalsh(block).clip(0)).sum() for block in blocks])


def candidates(
    need: Floats, vital: Bools, capacity: Floats, fades: Bools, longest: int
) -> Iterator[Ints]:
    """Schedules (period, M), the likeliest first, with no period beyond `longest`.

    vital: (N,) the actuators that get a packet in every period, however small their need.
    capacity: (M, N). fades: (M,) which channels have memory.
    """
    M, N = capacity.shape
    shortest = math.ceil(1.5 * max(vital.sum(), 1) / M)
    for period in (shortest, 2 * shortest + 1, 6 * shortest + 1):
        if period <= longest:
            yield _by_need(need, vital, capacity, fades, period)
    if len(in_turn := round_robin_cycle(N, M)) <= longest:
        yield in_turn


def _by_need(need: Floats, vital: Bools, capacity: Floats, fades: Bools, period: int) -> Ints:
    """Give each slot in turn to the actuator whose need is the least met."""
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
