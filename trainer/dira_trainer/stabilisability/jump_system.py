"""A plant with its delay and its held inputs, as one linear system with packet losses in it.

    ξ' = fixed ζ + lossy Δ ζ[source],    ζ = (ξ, v)

v is the control that is sent, and Δ holds each δ_i. The state ξ is, in this order:

- x;
- the `delay` controls that were sent and do not act yet. A controller without ACKs cannot tell
  whether a packet is lost before or after its wait, so the loss is put after;
- with a hold, one slot for each age from 1 to `hold_steps + 1`. An actuator's last packet sits in
  the slot of its age, and the others are zero. That makes the time-out linear.
"""

from dataclasses import dataclass

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Scaled:
    """The plant in units that do not depend on the user's."""

    A: Floats
    B: Floats  # its columns have length 1
    weight: Floats  # the perfect network's P, made definite: a first guess at a Lyapunov function
    state_unit: Floats  # (n,) in the user's units
    input_unit: Floats  # (m,)


def scaled(plant: Plant) -> Scaled:
    best = plant.perfect_network
    state_unit = 1 / np.sqrt(np.diag(best.P).clip(0) + 1e-6 * best.cost / best.state_scale**2)
    B = plant.B / state_unit[:, None]
    length = np.linalg.norm(B, axis=0)
    input_unit = 1 / np.where(length > 0, length, 1.0)
    weight = best.P * np.outer(state_unit, state_unit) + 1e-4 * np.eye(len(B))
    A = plant.A / state_unit[:, None] * state_unit
    return Scaled(A, B * input_unit, weight, state_unit, input_unit)


def loop_size(plant: Plant) -> int:
    """The length of ξ."""
    slots = plant.hold_steps + 1 if plant.hold_steps else 0
    return len(plant.A) + len(plant.trim) * (plant.delay + slots)


class Loop:
    def __init__(self, plant: Plant, units: Scaled) -> None:
        (n, m), size, B = units.B.shape, loop_size(plant), units.B
        blocks = np.arange(n, size + m).reshape(-1, m)
        waiting, self._slots, sent = blocks[: plant.delay], blocks[plant.delay : -1], blocks[-1]
        self.size = size
        self.fixed = np.zeros((size, size + m))
        self.fixed[:n, :n] = units.A
        queue = np.array([sent, *waiting])
        self.fixed[queue[1:], queue[:-1]] = 1
        held = self._slots[:-1]
        self.source: Ints = np.concatenate([queue[-1], *held])
        self.owner: Ints = np.tile(plant.owner, 1 + len(held))
        self.lossy = np.zeros((size, len(self.source)))
        self.lossy[:n, :m] = B
        if len(held):
            # A packet takes the first slot, and cancels what would otherwise act and age.
            columns = np.arange(len(self.source)).reshape(-1, m)
            self.lossy[self._slots[0], columns[0]] = 1
            self.fixed[:n, held.ravel()] = np.tile(B, len(held))
            self.fixed[self._slots[1:], held] = 1
            self.lossy[:, m:] = -self.fixed[:, held.ravel()]
        self.weight = np.eye(size)
        self.weight[:n, :n] = units.weight
        self.weight[n:, n:] *= 1e-2
        self._inputs_show = bool(len(held)) and np.linalg.matrix_rank(B, tol=1e-6) == m

    def realisable(self, gain: Floats) -> Floats:
        """A gain on ξ that is near this one, and needs no ACKs.

        The slots are hidden, but their sum is the last input that acted. If B has independent
        columns, `x' − Ax` shows that sum but for added noise, which does not bear on stability.
        """
        gain = gain.copy()
        if len(self._slots):
            gain[:, self._slots] = gain[:, None, self._slots[0]] if self._inputs_show else 0.0
        return gain
