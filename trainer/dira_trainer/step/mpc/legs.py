"""A long move is made in legs: the QP is aimed no further ahead than one leg, which moves along.

A fixed horizon and a fixed number of iterations solve problems up to some size, and no further.
This keeps every problem within that size, and the plant slow enough to stop within a leg.
"""

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.equations import riccati
from dira_plant.large_moves import linear_peaks
from dira_plant.plant import further_limit
from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor

# A leg would take the linear law this many times past a limit. ADMM's error, a few hundredths of
# the correction, is then still within that limit. Shorter legs slow a move down.
_PAST = 12.0
_SHORTEST, _ENDLESS = 20.0, 1e8  # deviations at rest. Only rounding sets a longer one.
_LOOKED_AT = 1000  # steps of the linear law's move


class Legs:
    """A move's *directions* are the references, or with none the free moves of the set-point."""

    def __init__(self, plant: Plant) -> None:
        (n, m), best, C = plant.B.shape, plant.perfect_network, plant.sensors.C
        if plant.track:
            rests, along = plant.equilibrium.by_reference, C[list(plant.track)]
        else:
            rests = np.pad(plant.free_moves, ((0, m), (0, 0)))
            along = plant.free_moves.T / best.state_scale**2
        room, reach = _room(plant.kept_room), _room(plant.input_room)

        def used(y: Floats, u: Floats) -> Floats:
            """(directions,) the most of its room that any signal takes."""
            return np.asarray(np.abs(np.hstack([y / room, u / reach])).max(axis=1))

        past = used(*linear_peaks(plant, rests.T, _LOOKED_AT)[:2])
        usual = np.sqrt((along @ best.covariance * along).sum(axis=1))
        lengths = np.maximum(_PAST / past.clip(1e-30), _SHORTEST * usual)
        self._along, self._rests, self._lengths = tensor(along.T), tensor(rests.T), tensor(lengths)
        # No move goes past a bound, or takes an input past its limit at rest.
        longest = np.minimum(lengths, 1 / used((C @ rests[:n]).T, rests[n:].T).clip(1e-30))
        moves, shares = rests[:n] * longest, along / longest[:, None]
        limited = lengths < _ENDLESS * usual
        self.steps = _steps(plant, moves[:, limited], shares[limited], room, reach)

    def shortened(self, x: Tensor, u: Tensor, error: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The target's state and input, and the error from it, for this leg."""
        if not len(self._lengths):
            return x, u, error
        way = error @ self._along
        back = (way - way.clamp(-self._lengths, self._lengths)) @ self._rests
        dx, du = torch.split(back, [x.shape[1], u.shape[1]], 1)
        return x + dx, u + du, error - dx


def _room(limits: Floats) -> Floats:
    """It is infinite for a signal that has no limit."""
    further = further_limit(limits)
    return np.where(further > 0, further, np.inf)


def _steps(plant: Plant, moves: Floats, shares: Floats, room: Floats, reach: Floats) -> float:
    """About how long the longest of the `moves` (n, directions) takes within the limits.

    That is its least cost by Bryson's rule: a step costs 1 for each signal that is at its limit,
    and 1 for a move that is all still to go. `shares` gives that part of each from the state.
    """
    if not moves.any():
        return 0.0
    C, faint = plant.sensors.C, 1 / (plant.perfect_network.P @ moves * moves).sum(axis=0).max()
    W = C.T / room**2 @ C + shares.T @ shares + faint * plant.W  # the last adds a step at most
    R = np.diag(1 / reach**2) + faint * plant.R
    return float((riccati(plant.A, plant.B, W, R) @ moves * moves).sum(axis=0).max())
