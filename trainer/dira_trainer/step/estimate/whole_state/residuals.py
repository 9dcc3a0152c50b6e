"""What the state says about the inputs that acted: `x' − A x = B u + w`."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from dira_plant import Plant
from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor
from dira_trainer.step.quadratic import times

MODEL_ERROR = 0.1  # the relative error in each entry of B that a reading allows for
_NOISE_FLOOR = 1e-5  # of each state's variance: no state is trusted to be free of noise
_ARRIVAL_VARIANCE = 0.25  # the most that q (1 − q) can be


class ResidualGenerator:
    """One reading for each input, `signal(u) + noise`, where the plant's noise has variance 1.

    The filter is the least-squares one that takes the other actuators' inputs for noise. What it
    leaves of them is subtracted in the mean, and allowed for in the variance.
    """

    def __init__(self, plant: Plant) -> None:
        same = plant.owner[:, None] == plant.owner
        F = _filter(plant)
        response = F @ plant.B
        own, crosstalk = response * same, response * ~same
        self._read, self._carry = tensor(-F.T), tensor((F @ plant.A).T)
        self._rest = tensor(F @ (plant.operating_point - plant.A @ plant.operating_point))
        self._own = tensor(own.diagonal() if plant.actuators == len(same) else own.T)
        leaks = np.abs(crosstalk).max(axis=0) > 0.01 * np.abs(own).max(axis=0)
        self._crosstalk = tensor(crosstalk.T) if leaks.any() else None
        self._leakage = tensor(crosstalk.T**2) if leaks.any() else None
        self._spread = tensor((MODEL_ERROR**2 * F**2 @ plant.B**2).T)
        self._unit = torch.ones(len(same), dtype=torch.float64)

    def expect(self, state: Tensor) -> Tensor:
        """The next state's raw reading, if every input is at its trim."""
        return torch.addmm(self._rest, state, self._carry)

    def shortfall(self, state: Tensor, expected: Tensor, mean_input: Tensor) -> Tensor:
        """Minus the reading of the inputs that led to `state`."""
        shortfall = torch.addmm(expected, state, self._read)
        if self._crosstalk is None:
            return shortfall
        return torch.addmm(shortfall, mean_input, self._crosstalk)

    def signal(self, inputs: Tensor) -> Tensor:
        return times(inputs, self._own)

    def variance(self, mean: Tensor, mean_square: Tensor) -> Tensor:
        """Of each reading, given the first two moments of the inputs."""
        variance = torch.addmm(self._unit, mean_square, self._spread)
        if self._leakage is None:
            return variance
        return torch.addmm(variance, (mean_square - mean * mean).clamp(min=0), self._leakage)


def _filter(plant: Plant) -> Floats:
    best = plant.perfect_network
    root = np.linalg.cholesky(plant.noise + _NOISE_FLOOR * np.diag(best.state_scale**2))
    B: Floats = scipy.linalg.solve_triangular(root, plant.B * best.typical_input, lower=True)
    F = np.linalg.solve(np.eye(len(plant.trim)) + _ARRIVAL_VARIANCE * B.T @ B, B.T)
    for i in range(plant.actuators):
        rows = plant.owner == i
        left, sizes, right = np.linalg.svd(F[rows], full_matrices=False)
        F[rows] = left * (sizes > 1e-9 * sizes[0]) @ right
    return scipy.linalg.solve_triangular(root.T, F.T).T
