"""A plant in scaled units, cut into subsystems that can each have a Kalman filter of their own.

A filter's work grows with the cube of its size. So the subsystems are the smallest for which
separate filters, which share their estimates but not their covariances, lose next to nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dira_plant import Plant
from dira_plant.equations import Lyapunov, kalman
from dira_protocol.arrays import Floats, Ints

_NOISE_FLOOR = 1e-7  # of each state's variance: no state is trusted to be free of noise
ARRIVAL_NOISE = 0.05  # of each input's variance: about what a loss of 5% adds
# The share of the cost that cutting a plant up may lose. A large one has far more time to gain.
_TOLERANCE, _LARGE_TOLERANCE, _LARGE = 0.002, 0.01, 64
_SMALLEST = 2  # states in a subsystem, at the first try
_FAINT = 1e-9  # a coupling that is only rounding


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """States, inputs and outputs are in their standard deviations with a perfect network."""

    A: Floats
    B: Floats
    C: Floats
    E: Floats
    noise: Floats
    V: Floats  # the sensors' noise
    state_unit: Floats
    input_unit: Floats
    output_unit: Floats

    @classmethod
    def of(cls, plant: Plant) -> Self:
        best, C = plant.perfect_network, plant.sensors.C
        x, u = best.state_scale, best.typical_input
        V = plant.sensors.definite_noise(x)
        y = np.sqrt(np.diag(C @ best.covariance @ C.T + V))
        noise = plant.noise / np.outer(x, x) + _NOISE_FLOOR * np.eye(len(x))
        A, B, E = (X / x[:, None] for X in (plant.A * x, plant.B * u, plant.E))
        return cls(A, B, C * x / y[:, None], E, noise, V / np.outer(y, y), x, u, y)


@dataclass(frozen=True, eq=False)
class Subsystem:
    """Indices into the plant, and the steady filter of this part of it."""

    states: Ints
    inputs: Ints
    outputs: Ints
    loads: Ints
    noise: Floats  # its own, and what the others' errors add
    P: Floats  # the covariance before a reading
    L: Floats  # the gain


def subsystems(plant: Plant, scaled: ScaledPlant) -> list[Subsystem]:
    A, B, C = scaled.A, scaled.B, scaled.C
    noise = scaled.noise + ARRIVAL_NOISE * B @ B.T
    best = plant.perfect_network
    gain = best.gain * scaled.state_unit
    price = gain.T @ best.H @ gain / best.cost

    def cost(L: Floats) -> tuple[float, Floats]:
        """What this gain's errors cost, and their covariance."""
        kept = np.eye(len(A)) - L @ C
        if not (errors := Lyapunov(kept @ A)).stable:
            return np.inf, kept
        covariance = errors.solve(kept @ noise @ kept.T + L @ scaled.V @ L.T)
        return float(np.vdot(price, covariance)), covariance

    least, errors = cost(kalman(A, C, noise, scaled.V)[1])
    most, tolerance = _SMALLEST, _LARGE_TOLERANCE if len(A) > _LARGE else _TOLERANCE
    while True:
        try:
            parts = [_filtered(scaled, errors, *p) for p in _partition(plant, scaled, most)]
            L = np.zeros(C.T.shape)
            for part in parts:
                L[np.ix_(part.states, part.outputs)] = part.L
            if most >= len(A) or cost(L)[0] < least + tolerance:
                return parts
        except np.linalg.LinAlgError:  # a part cannot see one of its own unstable modes
            if most >= len(A):
                raise
        most *= 2


def _partition(plant: Plant, scaled: ScaledPlant, most: int) -> list[list[Ints]]:
    """Join states along their strongest couplings, for as long as at most `most` are together."""
    n, owner = len(scaled.A), plant.owner
    moved = np.add.reduceat(np.abs(scaled.B), np.searchsorted(owner, range(plant.actuators)), 1)
    pushed = [X / np.abs(X).max(axis=0, initial=_FAINT) for X in (moved, np.abs(scaled.E))]
    deviation = np.sqrt(np.diag(scaled.noise))
    strength = np.abs(scaled.A) + np.abs(scaled.noise) / np.outer(deviation, deviation)
    strength = strength + strength.T + sum(X @ X.T for X in pushed)
    # An output needs all the states that it reads, and those of outputs that share its noise.
    reads = (scaled.C != 0).astype(float)
    strength[reads.T @ (scaled.V != 0) @ reads > 0] = np.inf
    groups, (rows, columns) = DisjointSet(range(n)), np.triu(strength > _FAINT, 1).nonzero()
    for k in np.argsort(-strength[rows, columns].round(9), kind="stable"):
        i, j = int(rows[k]), int(columns[k])
        if strength[i, j] == np.inf or groups.subset_size(i) + groups.subset_size(j) <= most:
            groups.merge(i, j)
    label = np.array([groups[i] for i in range(n)])
    homes = [label[X.argmax(axis=0)] for X in (moved[:, owner], reads.T, pushed[1])]
    return [[np.flatnonzero(of == own) for of in (label, *homes)] for own in dict.fromkeys(label)]


def _filtered(
    scaled: ScaledPlant, errors: Floats, states: Ints, inputs: Ints, outputs: Ints, loads: Ints
) -> Subsystem:
    own, inflow, foreign = np.ix_(states, states), scaled.A[states], scaled.B[states]
    inflow[:, states], foreign[:, inputs] = 0, 0
    noise = scaled.noise[own] + inflow @ errors @ inflow.T + ARRIVAL_NOISE * foreign @ foreign.T
    B, C = scaled.B[np.ix_(states, inputs)], scaled.C[np.ix_(outputs, states)]
    V = scaled.V[np.ix_(outputs, outputs)]
    P, L = kalman(scaled.A[own], C, noise + ARRIVAL_NOISE * B @ B.T, V)
    return Subsystem(states, inputs, outputs, loads, noise, P, L)
