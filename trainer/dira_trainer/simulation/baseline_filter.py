"""The baselines' estimator: a Kalman filter of the state and the loads, and their target.

Its gain is steady, unless sensors are wireless. Then it takes whichever readings came.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_plant.actuators import Actuators, as_plan
from dira_plant.dynamics import forecast
from dira_plant.equations import kalman
from dira_protocol.arrays import Bools, Floats

_NOISE_FLOOR = 1e-10  # of each state's variance, so that the filter heeds modes that no noise moves
_UNSEEN = 1e-6  # of the loads' largest effect on the outputs: a lesser one gets no state
_LEFT_OVER = 0.1  # of the innovations' deviation: what a load of 1 may leave after `settle`


@dataclass(frozen=True, eq=False)
class FilterGains:
    """For `x' = A x + B u + push d` and `d' = d`, a reading adds `gain (y − C x̂)` to `(x̂, d̂)`."""

    push: Floats  # (n, loads)
    gain: Floats  # (n + loads, p)
    drift: Floats  # (loads,) the variance by which each is taken to wander in a step

    @classmethod
    def knowing_loads(cls, plant: Plant) -> Self:
        """The perfect network's, whose loads need no correcting."""
        L, loads = plant.perfect_network.kalman_gain, plant.E.shape[1]
        return cls(plant.E, np.pad(L, ((0, loads), (0, 0))), np.zeros(loads))

    @classmethod
    def estimating_loads(cls, plant: Plant, delivery: Floats) -> Self:
        """`delivery` (N,) is a packet's chance. The doubt about its arrival counts as noise."""
        if not plant.estimated:
            return cls.knowing_loads(plant)
        A, B, C = plant.A, plant.B, plant.sensors.C
        best, q = plant.perfect_network, delivery[plant.owner]
        noise = _process_noise(plant) + B * (q * (1 - q) * best.typical_input**2) @ B.T
        V = plant.sensors.definite_noise(best.state_scale)
        P, L = kalman(A, C, noise, V)
        if not plant.disturbed:
            return cls(plant.E, L, np.zeros(0))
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
            _with_loads(A, push),
            np.pad(C, ((0, 0), (0, count))),
            scipy.linalg.block_diag(noise, np.diag(drift)),
            V,
        )
        return cls(push, gain, drift)


def _process_noise(plant: Plant) -> Floats:
    return plant.noise + _NOISE_FLOOR * np.diag(plant.perfect_network.state_scale**2)


def _with_loads(A: Floats, push: Floats) -> Floats:
    return np.block([[A, push], [np.zeros_like(push.T), np.eye(push.shape[1])]])


class _Covariance:
    """Of `(x̂, d̂)` in each episode, where readings come now and then."""

    def __init__(self, plant: Plant, gains: FilterGains, episodes: int) -> None:
        loads, self._plant = len(gains.drift), plant
        self._A = _with_loads(plant.A, gains.push)
        self._B = np.pad(plant.B, ((0, loads), (0, 0)))
        self._C = np.pad(plant.sensors.C, ((0, 0), (0, loads)))
        self._Q = scipy.linalg.block_diag(_process_noise(plant), np.diag(gains.drift))
        self._V = plant.sensors.definite_noise(plant.perfect_network.state_scale)
        self._P = np.tile(kalman(self._A, self._C, self._Q, self._V)[0], (episodes, 1, 1))
        self._input_variance: Floats = np.zeros((episodes, len(plant.trim)))

    def update(self, innovation: Floats, came: Bools) -> Floats:
        """What the readings that `came` add to the estimate."""
        # Each episode's readings are gathered. Those that pad its row have no weight.
        picked = np.argsort(~came, axis=1, kind="stable")[:, : came.sum(axis=1).max()]
        real = np.take_along_axis(came, picked, axis=1)[:, :, None]
        C, V = self._C[picked] * real, self._V[picked[:, :, None], picked[:, None]]
        V = np.where(real & real.swapaxes(1, 2), V, np.eye(picked.shape[1]))
        CP = C @ self._P
        gain = np.linalg.solve(CP @ C.swapaxes(1, 2) + V, CP).swapaxes(1, 2)
        self._P = self._P - gain @ CP
        seen = np.take_along_axis(np.where(came, innovation, 0.0), picked, axis=1)
        return np.asarray((gain @ seen[:, :, None])[:, :, 0])

    def predict(self, change: Floats, chances: Floats | float) -> None:
        """A packet would `change` each input, and arrives with these chances."""
        kept = self._input_variance * self._plant.queues
        self._input_variance = (1 - chances) * (kept + chances * change**2)
        P = self._A @ self._P @ self._A.T + self._B * self._input_variance[:, None] @ self._B.T
        self._P = (P + P.swapaxes(1, 2)) / 2 + self._Q


class BaselineFilter:
    """It gets no ACKs, so `actuators` holds each input's mean. Arrays have a row per episode."""

    def __init__(self, plant: Plant, gains: FilterGains, episodes: int) -> None:
        self._plant, self._gains = plant, gains
        self._x: Floats = np.zeros((episodes, len(plant.A)))
        self.loads: Floats = np.zeros((episodes, gains.push.shape[1]))
        self._known: Floats | float = 0.0  # the push of the measured loads
        self.actuators = Actuators.at_rest(plant, episodes)
        self._covariance = _Covariance(plant, gains, episodes) if plant.wireless else None

    def read(
        self, outputs: Floats, reference: Floats | None, measured: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The state's expected error when an input sent now will act, and the input at rest."""
        plant, y = self._plant, outputs - self._plant.sensors.point
        if measured is not None:
            which = list(plant.measured_loads)
            point, size = plant.load_units[:, which]
            self._known = (measured - point) / size @ plant.E.T[which]
        innovation, n = y - self._x @ plant.sensors.C.T, len(plant.A)
        if self._covariance:
            step = self._covariance.update(innovation, ~np.isnan(y))
        else:
            step = innovation @ self._gains.gain.T
        self._x, self.loads = self._x + step[:, :n], self.loads + step[:, n:]
        error = self._x
        u_rest: Floats = np.zeros((len(y), len(plant.trim)))
        if plant.disturbed:
            point = plant.sensors.point[list(plant.track)]
            move = (point if reference is None else reference) - point
            x_rest, u_rest = plant.equilibrium.at(self._push, move)
            error = error - x_rest
        under_way = (u - u_rest for u in self.actuators.under_way)
        return forecast(plant.A, plant.B, error, under_way), u_rest

    def send(self, control: Floats, chances: Floats | float) -> Floats:
        """Move on a step. Takes the control less the trim, and returns it as it is sent."""
        plant = self._plant
        sent = (plant.trim + control).clip(plant.input_min, plant.input_max)
        if self._covariance:
            change = as_plan(sent - plant.trim)[:, 0] - self.actuators.held
            self._covariance.predict(change, chances)
        self.actuators = self.actuators.step(sent - plant.trim, chances, plant.slew)
        moved = forecast(plant.A, plant.B, self._x, [self.actuators.acting])
        self._x = moved + self._push
        return np.asarray(sent)

    @property
    def _push(self) -> Floats:
        return self.loads @ self._gains.push.T + self._known
