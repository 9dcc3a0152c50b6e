"""The baselines' estimator: a steady Kalman filter of the state and the loads, and their target."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_plant.actuators import Actuators
from dira_plant.dynamics import forecast
from dira_plant.equations import kalman
from dira_protocol.arrays import Floats

_NOISE_FLOOR = 1e-10  # of each state's variance, so that the filter heeds modes that no noise moves
_UNSEEN = 1e-6  # of the loads' largest effect on the outputs: a lesser one gets no state
_LEFT_OVER = 0.1  # of the innovations' deviation: what a load of 1 may leave after `settle`


@dataclass(frozen=True, eq=False)
class FilterGains:
    """For `x' = A x + B u + push d` and `d' = d`, a reading adds `gain (y − C x̂)` to `(x̂, d̂)`."""

    push: Floats  # (n, loads)
    gain: Floats  # (n + loads, p)

    @classmethod
    def knowing_loads(cls, plant: Plant) -> Self:
        """The perfect network's, whose loads need no correcting."""
        L = plant.perfect_network.kalman_gain
        return cls(plant.E, np.pad(L, ((0, plant.E.shape[1]), (0, 0))))

    @classmethod
    def estimating_loads(cls, plant: Plant, delivery: Floats) -> Self:
        """`delivery` (N,) is a packet's chance. The doubt about its arrival counts as noise."""
        if not plant.estimated:
            return cls.knowing_loads(plant)
        A, B, C = plant.A, plant.B, plant.sensors.C
        best, q = plant.perfect_network, delivery[plant.owner]
        noise = plant.noise + _NOISE_FLOOR * np.diag(best.state_scale**2)
        noise += B * (q * (1 - q) * best.typical_input**2) @ B.T
        V = plant.sensors.definite_noise(best.state_scale)
        P, L = kalman(A, C, noise, V)
        if not plant.disturbed:
            return cls(plant.E, L)
        # Each load state is scaled to shift the innovations by one deviation. Its error then
        # fades at about the root of its drift, which is set to absorb a load within `settle`.
        E = B * best.input_scale if plant.loads is None else plant.E
        lag = np.linalg.solve(np.eye(len(A)) - A + A @ L @ C, E)
        shift = np.linalg.solve(np.linalg.cholesky(C @ P @ C.T + V), C @ lag)
        _, sizes, directions = np.linalg.svd(shift, full_matrices=False)
        seen = sizes > _UNSEEN * max(sizes[0], 1.0)
        push, count = E @ directions[seen].T / sizes[seen], int(seen.sum())
        drift = (np.log(np.e + sizes[seen] / _LEFT_OVER) / plant.settle_steps) ** 2
        _, gain = kalman(
            np.block([[A, push], [np.zeros_like(push.T), np.eye(count)]]),
            np.pad(C, ((0, 0), (0, count))),
            scipy.linalg.block_diag(noise, np.diag(drift)),
            V,
        )
        return cls(push, gain)


class SteadyFilter:
    """It gets no ACKs, so `actuators` holds each input's mean. Arrays have a row per episode."""

    def __init__(self, plant: Plant, gains: FilterGains, episodes: int) -> None:
        self._plant, self._gains = plant, gains
        self._x: Floats = np.zeros((episodes, len(plant.A)))
        self.loads: Floats = np.zeros((episodes, gains.push.shape[1]))
        self.actuators = Actuators.at_rest(plant, episodes)

    def read(self, outputs: Floats, reference: Floats | None) -> tuple[Floats, Floats]:
        """The state's expected error when an input sent now will act, and the input at rest."""
        plant, y = self._plant, outputs - self._plant.sensors.point
        step, n = (y - self._x @ plant.sensors.C.T) @ self._gains.gain.T, len(plant.A)
        self._x, self.loads = self._x + step[:, :n], self.loads + step[:, n:]
        error = self._x
        u_rest: Floats = np.zeros((len(y), len(plant.trim)))
        if plant.disturbed:
            point = plant.sensors.point[list(plant.track)]
            move = (point if reference is None else reference) - point
            x_rest, u_rest = plant.equilibrium.at(self.loads @ self._gains.push.T, move)
            error = error - x_rest
        under_way = (u - u_rest for u in self.actuators.under_way)
        return forecast(plant.A, plant.B, error, under_way), u_rest

    def send(self, control: Floats, chances: Floats | float) -> Floats:
        """Move on a step. Takes the control less the trim, and returns it as it is sent."""
        plant = self._plant
        sent = (plant.trim + control).clip(plant.input_min, plant.input_max)
        self.actuators = self.actuators.step(sent - plant.trim, chances)
        moved = forecast(plant.A, plant.B, self._x, [self.actuators.acting])
        self._x = moved + self.loads @ self._gains.push.T
        return np.asarray(sent)
