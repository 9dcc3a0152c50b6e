"""How commands, polls and the price of a packet weigh against each other, found by trial.

The stakes give the order of their worth. But a poll is of use only once a command follows it, and a
command lasts until the next poll brings news. No closed form says by how much, so each kind gets
one factor. A few trials run side by side on the same draws, and a parabola finds the least cost.
"""

from dataclasses import replace

import numpy as np

from dira_plant import Scenario
from dira_protocol.arrays import Floats
from dira_protocol.layout import BOTH
from dira_trainer.step.policy import Derived
from dira_trainer.structured.candidates import Candidate, settling, side_by_side
from dira_trainer.structured.weights import PolicyFamily, Prior

_STEP = 2.5  # between trials: far enough apart to show through the noise of a few hundred steps
_STEPS = 500  # that are scored
_MOST_MOVES = 4


def trial(
    prior: Prior, derived: Derived, fitted: Scenario, episodes: int, seed: tuple[int, ...]
) -> tuple[float, Prior]:
    """The least cost of this balance and its neighbours, and the prior with a better balance."""
    axes = np.eye(2)[_free(fitted)]
    moves = np.vstack([np.zeros(2), -axes, axes])
    rows = np.repeat(prior.balance * _STEP**moves, episodes, axis=0)
    policy = PolicyFamily(replace(prior, balance=rows), derived).policy({})
    runs = side_by_side(policy, fitted, episodes, seed, settling(fitted.plant), _STEPS, len(moves))
    costs = np.array([Candidate("", ratios).merit.mean() for ratios in runs])
    if np.isfinite(costs).all():
        move = _vertex(np.log(costs[0]), *np.log(costs[1:]).reshape(2, -1)) @ axes
    else:  # fewest failures first
        failures = [sum(Candidate("", ratios).diverged.values()) for ratios in runs]
        move = moves[np.lexsort(np.array([costs, failures]))[0]]
    return float(costs.min()), replace(prior, balance=prior.balance * _STEP**move)


def balanced(
    prior: Prior, derived: Derived, fitted: Scenario, episodes: int, seed: tuple[int, ...]
) -> Prior:
    """Move on until the least cost lies well between the trials."""
    for k in range(_MOST_MOVES if any(_free(fitted)) else 0):
        last, prior = prior.balance, trial(prior, derived, fitted, episodes, (*seed, k))[1]
        if np.abs(np.log(prior.balance / last)).max() < 0.75 * np.log(_STEP):
            break
    return prior


def _free(fitted: Scenario) -> list[bool]:
    """Whether the factors on commands and on polls matter. With no price, only their ratio does."""
    plant, shared = fitted.plant, any(channel.carries == BOTH for channel in fitted.channels)
    return [plant.packet_cost > 0, bool(plant.wireless) and (shared or plant.packet_cost > 0)]


def _vertex(middle: Floats, below: Floats, above: Floats) -> Floats:
    """Where each parabola through the values at 0, −1 and 1 is least, within ±1."""
    curvature = np.maximum(below + above - 2 * middle, 1e-12)
    return np.asarray(((below - above) / (2 * curvature)).clip(-1, 1))
