"""Random plants, and a logged test of each, for benchmarks/identification.py."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dira_plant.equations import kalman, riccati
from dira_trainer.identification.run import Run


@dataclass
class Rig:
    """A plant, and how it is tested. Without a `gain` the loop is open."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    delay: int
    noise: np.ndarray
    measurement_noise: np.ndarray
    trim: np.ndarray
    point: np.ndarray
    steps: np.ndarray  # the size of each input's steps
    hold: int  # the steps between them, on average
    gain: np.ndarray | None = None
    filter: np.ndarray | None = None

    @property
    def stable(self):
        return np.abs(np.linalg.eigvals(self.A)).max() < 0.9999

    def excitation(self, rng, rows):
        """Each input steps to a new level at times of its own."""
        moves = (rng.random((rows, len(self.trim))) < 1 / self.hold).cumsum(axis=0)
        return self.steps * np.take_along_axis(rng.uniform(-1, 1, moves.shape), moves, axis=0)

    def respond(self, excitation, rng=None, model=None, closed=True):
        """The inputs and outputs less their points. `model` takes the plant's place, unbeknown."""
        A, B, C, delay = model or (self.A, self.B, self.C, self.delay)
        rows, m = excitation.shape
        w, v = np.zeros((rows, len(A))), np.zeros((rows, len(C)))
        if rng is not None:
            w = rng.multivariate_normal(w[0], self.noise, rows)
            v = rng.multivariate_normal(v[0], self.measurement_noise, rows)
        x, belief = np.zeros(len(A)), np.zeros(len(self.A))
        u, y = np.vstack([excitation, np.zeros((32, m))]), v  # so that early steps look back at 0
        for k in range(rows):
            y[k] += C @ x
            if closed and self.gain is not None:
                ahead = belief = belief + self.filter @ (y[k] - self.C @ belief)
                for j in range(k - self.delay, k):
                    ahead = self.A @ ahead + self.B @ u[j]
                u[k] -= self.gain @ ahead
                belief = self.A @ belief + self.B @ u[k - self.delay]
            x = A @ x + B @ u[k - delay] + w[k]
        return u[:rows], y

    def log(self, rng, rows):
        """It starts in the middle of the test, and so not at rest."""
        u, y = (each[100:] for each in self.respond(self.excitation(rng, 100 + rows), rng))
        names = [tuple(f"{c}{k}" for k in range(a.shape[1])) for c, a in (("u", u), ("y", y))]
        return Run(1.0, self.trim + u, u[:, :0], self.point + y, names[0], (), names[1])


def draw(rng, closed):
    """Up to 8 states, with lags and resonances of 2 to 60 steps, in units up to 10,000 apart.

    Of those in closed loop, a third integrate and a third are unstable. Each noise makes 1% to 20%
    of an output's deviation.
    """
    n = int(rng.integers(1, 9))
    m, p = (int(rng.integers(1, min(n, 3) + 1)) for _ in range(2))
    modes = [[], [[[0.0]]], [[[rng.uniform(0.01, 0.08)]]]][rng.integers(3) if closed else 0]
    while (left := n - sum(map(len, modes))) > 0:
        rate, turn = np.exp(-rng.uniform(np.log(2), np.log(60))), rng.uniform(0.05, 0.5)
        swings = left > 1 and rng.random() < 0.4
        modes.append([[-rate, turn], [-turn, -rate]] if swings else [[-rate]])
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = basis @ scipy.linalg.expm(scipy.linalg.block_diag(*modes)) @ basis.T
    B, C = 0.1 * rng.normal(size=(n, m)), rng.normal(size=(p, n))
    delay, hold = int(rng.choice([0, 0, 1, 3])), int(rng.integers(5, 40))
    rig = Rig(A, B, C, delay, np.eye(n), np.zeros((p, p)), np.zeros(m), 0, np.ones(m), hold)
    if closed:
        P = riccati(A, B, C.T @ C, np.eye(m))
        rig.gain = np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
        rig.filter = kalman(A, C, 0.01 * np.eye(n), np.eye(p))[1]
    moved = rig.respond(rig.excitation(rng, 1000))[1].std(axis=0)
    shaken = rig.respond(np.zeros((1000, m)), rng)[1].std(axis=0)
    process, sensor = 10 ** rng.uniform(-2, -0.7, 2)
    u_unit, y_unit = 10 ** rng.uniform(-2, 2, m), 10 ** rng.uniform(-2, 2, p)
    return Rig(
        *(A, B / u_unit, y_unit[:, None] * C, delay),
        noise=np.eye(n) * (process * (moved / shaken).min()) ** 2,
        measurement_noise=np.diag((sensor * moved * y_unit) ** 2),
        trim=u_unit * rng.normal(0, 3, m),
        point=y_unit * moved * rng.normal(0, 10, p),
        steps=u_unit,
        hold=hold,
        gain=u_unit[:, None] * rig.gain if closed else None,
        filter=rig.filter / y_unit if closed else None,
    )


def simulation_fit(rig, model, excitation):
    """Of a model's answer to the plant's, with no noise, in percent and over the outputs.

    The loop is open unless the plant needs its controller.
    """
    with np.errstate(all="ignore"):
        y, ours = (rig.respond(excitation, None, each, not rig.stable)[1] for each in (None, model))
        fit = 100 * (1 - np.linalg.norm(y - ours, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))
    return float(np.nan_to_num(fit.mean(), nan=0).clip(0))
