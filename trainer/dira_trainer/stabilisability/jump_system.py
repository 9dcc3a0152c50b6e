"""A plant with its delay and its actuators' queues, as one linear system with packet losses in it.

    z' = F z + G Δ (U − Q z),    y = H z

z is the state x, the `delay` inputs that have yet to act (the oldest first), and what the queues
have left. A packet U has an input for each of `life` steps. Where it arrives, Δ is 1, and U takes
the place of the queue Q z. A hold is a packet whose inputs are all alike.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Floats, Ints

HOPELESS = 1e10  # growth of a second moment past which rounding would spoil a certificate


@dataclass(frozen=True, eq=False)
class JumpSystem:
    F: Floats
    G: Floats
    Q: Floats
    H: Floats
    life: int
    actuator: Ints  # for each entry of U

    @classmethod
    def of(cls, plant: Plant, life: int) -> Self:
        (n, m), C = plant.B.shape, plant.sensors.C
        size, waiting = loop_size(plant, life), plant.delay * m
        # From x and all the inputs in their order: the oldest acts, and the others move up.
        step = np.eye(size, size + m, m)
        step[:n] = np.hstack([plant.A, plant.B, np.zeros((n, size - n))])
        Q = np.eye(life * m, size, n + waiting)
        H = np.hstack([C, np.zeros((len(C), size - n))])
        return cls(step[:, :size], step[:, n + waiting :], Q, H, life, np.tile(plant.owner, life))


def loop_size(plant: Plant, life: int) -> int:
    """The length of z."""
    return len(plant.A) + len(plant.trim) * (plant.delay + life - 1)


def sensor_nodes(plant: Plant) -> Ints:
    """(p,) the node that each output is polled as, or -1 if it is wired."""
    if not plant.wireless:
        return np.full(len(plant.sensors.C), -1)
    return np.where(np.isin(plant.sensor_of, plant.wireless), plant.actuators + plant.sensor_of, -1)


def arrivals(chances: Floats, nodes: Ints) -> tuple[Floats, Floats]:
    """The mean and the covariance of flags for these nodes, from `chances` (..., all nodes)."""
    mean = np.where(nodes < 0, 1.0, chances[..., nodes])
    return mean, (nodes[:, None] == nodes) * (mean * (1 - mean))[..., None]


@dataclass(frozen=True, eq=False)
class Units:
    """Sizes that do not depend on the user's units."""

    state: Floats  # (n,) each has a cost-to-go of about 1
    input: Floats  # (m,) each moves the state by 1
    output: Floats  # (p,)

    @classmethod
    def of(cls, plant: Plant) -> Self:
        best = plant.perfect_network
        state = 1 / np.sqrt(np.diag(best.P).clip(0) + 1e-6 * best.cost / best.state_scale**2)
        effect = np.linalg.norm(plant.B / state[:, None], axis=0)
        shown = np.linalg.norm(plant.sensors.C * state, axis=1)
        return cls(state, 1 / np.where(effect > 0, effect, 1.0), np.where(shown > 0, shown, 1.0))

    def loop(self, size: int) -> Floats:
        """Those of z."""
        return np.concatenate([self.state, np.resize(self.input, size - len(self.state))])

    def scaled(self, plant: Plant) -> Plant:
        """Its matrices in these units."""
        x, u, y, best = self.state, self.input, self.output, plant.perfect_network
        return replace(
            plant,
            A=plant.A / x[:, None] * x,
            B=plant.B / x[:, None] * u,
            C=plant.sensors.C / y[:, None] * x,
            noise=plant.noise / np.outer(x, x),
            measurement_noise=plant.sensors.definite_noise(best.state_scale) / np.outer(y, y),
            W=plant.W * np.outer(x, x),
            R=plant.R * np.outer(u, u),
            variants=tuple(
                replace(v, A=v.A / x[:, None] * x, B=v.B / x[:, None] * u) for v in plant.variants
            ),
        )
