"""Where the alarmed outputs go after an outage, as linear functions of the loop's state.

In an outage the silenced actuators play their queues, and the silenced sensors go unread. After it
either the perfect network's law acts, or every input pushes back from its limit. An output that
crosses even then is past saving. The loop's state is the plant's, its estimate and the inputs under
way, each less its value at rest.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_protocol.arrays import Bools, Floats, Ints

_HORIZONS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512


@dataclass(frozen=True)
class Step:
    """`state' = F state + U inputs + N noise`, for white noise: the plant's, then the sensors'."""

    F: Floats
    U: Floats
    N: Floats

    @classmethod
    def of(cls, plant: Plant, nominal: Plant, served: Bools, heard: Bools) -> Self:
        """The law, which knows the `nominal` plant, sets the `served` inputs. U adds to them."""
        (n, m), C, best = plant.B.shape, plant.sensors.C, nominal.perfect_network
        sizes = [n, n, *[m] * plant.delay, m, n, len(C)]
        x, estimate, *under_way, u, w, v = np.hsplit(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        u = u - forecast(nominal.A, nominal.B, estimate, under_way) @ best.gain.T * served
        acting, *under_way = *under_way, u
        x = forecast(plant.A, plant.B, x, [acting]) + w @ plant.noise_root.T
        estimate = forecast(nominal.A, nominal.B, estimate, [acting])
        innovation = (x - estimate) @ C.T + v @ plant.sensors.noise_root.T
        moved = np.hstack([x, estimate + innovation * heard @ best.kalman_gain.T, *under_way]).T
        return cls(*np.hsplit(moved, [len(moved), len(moved) + m]))


def through_outage(step: Step, silenced: Bools, lengths: Ints) -> tuple[Floats, Floats]:
    """For each length: the state at the end, and its covariance.

    That state is a matrix on the first step's noise, the state now, and the inputs that the queues
    hold for each step. An outage of no steps has no noise.
    """
    (size, m), noises = step.U.shape, step.N.shape[1]
    first_input = noises + size
    state, covariance = np.eye(size, first_input + lengths[-1] * m, noises), np.zeros((size, size))
    states, covariances = [state], [covariance]
    for k in range(lengths[-1]):
        state, covariance = step.F @ state, step.F @ covariance @ step.F.T + step.N @ step.N.T
        state[:, first_input + k * m :][:, :m] = step.U * silenced
        if not k:
            state[:, :noises] = step.N
        if k + 1 in lengths:
            states.append(state)
            covariances.append(covariance)
    return np.array(states), np.array(covariances)


@dataclass(frozen=True)
class Recoveries:
    """Some signals, at several times after an outage. Arrays begin with (recoveries, signals)."""

    steps: Ints  # (recoveries,) since its end
    by_state: Floats  # at its end
    by_noise: Floats  # of the first step after it
    variance: Floats  # that the noise since then adds
    by_limits: Floats  # of the highest inputs and then the lowest, if they push a signal down

    @classmethod
    def of(cls, plant: Plant, nominal: Plant, signals: Floats) -> Self:
        """`signals` has rows on the plant's state."""
        m, heard = len(plant.trim), np.ones(len(plant.sensors.C), dtype=bool)
        # Half of `settle` is four time constants, after which little is left of any state.
        horizons = {0, plant.delay, *(h for h in _HORIZONS if h <= nominal.settle_steps / 2 + 8)}
        found = []
        for saturated in (False, True)[: 1 + plant.limited]:
            step = Step.of(plant, nominal, np.full(m, not saturated), heard)
            by_state = signals @ np.eye(len(plant.A), len(step.F))
            by_noise, variance = 0 * by_state @ step.N, np.zeros(len(signals))
            by_limits = np.zeros((len(signals), 2 * m))
            for k in range(max(horizons) + 1):
                if k in horizons and (not saturated or k > plant.delay):
                    found.append((k, by_state, by_noise, variance, by_limits))
                by_noise, by_input = by_state @ step.N, by_state @ step.U * saturated
                by_limits = by_limits + np.hstack([by_input.clip(max=0), by_input.clip(0)])
                by_state, variance = by_state @ step.F, variance + (by_noise**2).sum(axis=1)
        return cls(*map(np.array, zip(*found, strict=True)))
