"""When a loop has plainly run away. Scores and the emulators both judge by this."""

import numpy as np

from dira_plant.plant import Plant
from dira_protocol.arrays import Bools, Floats

DIVERGED_REGRET = 1e7  # one step's regret, in perfect-network costs
DIVERGED_STATE = 1e9  # a state, in its standard deviations with a perfect network


def within_bounds(plant: Plant, state: Floats, regret: Floats, allowance: float = 1.0) -> Bools:
    """(episodes,) false where a step's regret or the state after it is too large, or not finite.

    `allowance` multiplies the bound on the regret, and its root the bound on the state.
    """
    bound = DIVERGED_STATE * allowance**0.5 * plant.perfect_network.state_scale
    near = (np.abs(state - plant.operating_point) < bound).all(axis=1)
    return np.asarray(near & (regret < DIVERGED_REGRET * allowance))
