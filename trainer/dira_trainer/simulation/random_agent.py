"""The paper's Random Agent, which draws each channel's actuator without looking at the state."""

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Floats


def random_agent_weights(plant: Plant) -> Floats:
    """(N,) the chance that a channel is given to each actuator.

    It is in proportion to the spectral radius of the actuator's subsystem. Where the plant has no
    subsystems, that is A restricted to the states that the actuator's columns of B touch.
    """
    n, N = len(plant.A), plant.actuators
    touched = np.array([plant.B[:, plant.owner == i].any(axis=1) for i in range(N)])
    if n % N == 0:
        # Equal runs of states, one to an actuator, are subsystems even where B has zeros in them.
        runs = np.arange(n) // (n // N) == np.arange(N)[:, None]
        if not (touched & ~runs).any():
            touched = runs
    radii = np.array(
        [np.abs(np.linalg.eigvals(plant.A[np.ix_(s, s)])).max(initial=0.0) for s in touched]
    )
    return np.asarray(radii / radii.sum() if radii.any() else np.full(N, 1 / N))


def random_agent_rates(weights: Floats, delivery: Floats) -> Floats:
    """(N,) each actuator's delivery rate, given the channels' mean ones (M,) or (M, N)."""
    return np.asarray(1 - (1 - delivery.reshape(len(delivery), -1) * weights).prod(axis=0))
