"""Gains and an observer for one schedule. These are proposals: no verdict rests on them.

Without ACKs the two cannot be designed apart, since each packet that the observer guesses wrongly
disturbs it. The best pair for independent losses solves four coupled equations (De Koning,
"Compensatability and optimal compensation of systems with white parameters", IEEE TAC 37, 1992).
Forwards run the covariances of the estimate, X, and of its error, S. Backwards run the cost-to-go
of the state, P, and of that error, M.
"""

import numpy as np

from dira_plant import Plant
from dira_protocol.arrays import Array, Floats, Ints
from dira_trainer.stabilisability.compensator import Compensator
from dira_trainer.stabilisability.jump_system import (
    HOPELESS,
    JumpSystem,
    Units,
    arrivals,
    sensor_nodes,
)

_FLOOR = 1e-6  # of the usual noise and cost, on every state, so that no mode is overlooked
_SETTLED = 1e-3  # the gains' change in a sweep


class Design:
    """`restraint` scales the inputs' cost and the sensors' noise: less gives a quicker loop."""

    def __init__(
        self, plant: Plant, units: Units, life: int, chances: Floats, restraint: float
    ) -> None:
        self._plant, self._units, self._chances = plant, units, chances
        scaled = units.scaled(plant)
        self._system = system = JumpSystem.of(scaled, life)
        (n, m), size, period = plant.B.shape, len(system.F), len(chances)
        # From what a packet is free to carry, to its inputs.
        self._free = np.eye(life * m) if plant.plan_steps > 1 else np.tile(np.eye(m), (life, 1))
        self._commands = [arrivals(each, system.actuator) for each in chances]
        self._readings = [arrivals(each, sensor_nodes(plant)) for each in chances]
        usual, states = plant.perfect_network.cost / n, np.eye(size, n)
        self._noise = states @ (scaled.noise / usual + _FLOOR * np.eye(n)) @ states.T
        self._V = restraint * scaled.sensors.noise / usual
        self._W = states @ scaled.W @ states.T + _FLOOR * np.eye(size)
        self._R = np.pad(restraint * scaled.R, (0, (life - 1) * m))
        self._K, self._L = np.zeros((period, life * m, size)), np.zeros((period, *system.H.T.shape))
        self._X, self._S = np.zeros((size, size)), states @ states.T
        self._P, self._M = np.eye(size), np.zeros((size, size))
        self.steps = 0  # taken so far

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, schedule: Ints, most_steps: int) -> Compensator | None:
        """None if the equations diverge: no gains are then likely to do with this schedule."""
        phases = range(len(schedule))
        while self.steps + len(phases) <= most_steps:
            before = self._K.copy(), self._L.copy()
            try:
                for t in phases:
                    self._forward(t)
                for t in reversed(phases):
                    self._backward(t)
            except np.linalg.LinAlgError:
                return None
            self.steps += len(phases)
            if not np.abs([self._P, self._S]).max() < HOPELESS:
                return None
            changes = zip((self._K, self._L), before, strict=True)
            if all(abs(new - old).max() <= _SETTLED * abs(new).max() for new, old in changes):
                break
        life, units = self._system.life, self._units
        z = units.loop(len(self._P))
        K = np.tile(units.input, life)[:, None] * self._K / z
        L = z[:, None] * self._L / units.output
        return Compensator(JumpSystem.of(self._plant, life), schedule, self._chances, K, L)

    def _forward(self, t: int) -> None:
        system, (p, doubt), (g, scatter) = self._system, self._commands[t], self._readings[t]
        F, G, Q, H, X, S = system.F, system.G, system.Q, system.H, self._X, self._S
        change = self._K[t] - Q
        opened, closed = F - G * p @ Q, F + G * p @ change
        at_stake = change @ X @ change.T + Q @ S @ Q.T
        S = opened @ S @ opened.T + G @ (doubt * at_stake) @ G.T + self._noise
        heard = g > 0
        shown = (g[:, None] * H @ S)[heard]
        surprise = (np.outer(g, g) + scatter) * (H @ S @ H.T + self._V)
        self._L[t][:, heard] = gain = np.linalg.solve(surprise[np.ix_(heard, heard)], shown).T
        learned = gain @ shown
        self._X, self._S = _symmetric(closed @ X @ closed.T + learned), _symmetric(S - learned)

    def _backward(self, t: int) -> None:
        system, (p, doubt), (g, scatter) = self._system, self._commands[t], self._readings[t]
        F, G, Q, H, L, P, R = system.F, system.G, system.Q, system.H, self._L[t], self._P, self._R
        left = np.eye(len(F)) - L * g @ H
        M = left.T @ self._M @ left + H.T @ (scatter * (L.T @ self._M @ L)) @ H
        opened, moved, kept = F - G * p @ Q, G * p, (1 - p)[:, None] * Q
        # The cost from here on, as a form in the packet and in z.
        risk = doubt * (G.T @ (P + M) @ G + R)
        Huu = moved.T @ P @ moved + p[:, None] * R * p + risk
        Huz = moved.T @ P @ opened + p[:, None] * R @ kept - risk @ Q
        Hzz = opened.T @ P @ opened + kept.T @ R @ kept + Q.T @ risk @ Q + self._W
        free = self._free[:, p @ self._free > 0]
        self._K[t] = K = -free @ np.linalg.solve(free.T @ Huu @ free, free.T @ Huz)
        saved = K.T @ Huu @ K
        self._P, self._M = _symmetric(Hzz - saved), _symmetric(opened.T @ M @ opened + saved)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
