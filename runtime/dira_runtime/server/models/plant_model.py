"""What the server can work out from the matrices that a model carries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Bools, Floats
from dira_protocol.model_file import ModelInfo

_FOR_EVER = 2**20  # steps
_FLOOR = 0.01  # of a signal's scale: no model is trusted more closely
_DOUBLINGS, _MOST_FILTERS = 12, 64
_FAINT = 1e-7  # of a usual size: no more than the rounding in a linearised model


@dataclass(frozen=True, eq=False)
class PlantModel:
    """`x' = Ax + Bu + Ed + w` and `y = Cx + v`, about the operating point.

    States and outputs are in their scales, and inputs in the user's units.
    """

    layout: Layout
    A: Floats
    B: Floats
    C: Floats
    E: Floats  # has no column if the model expects no loads
    by_measured: Floats  # the columns of its measured loads, for one of the user's units
    noise: Floats  # the covariance of w
    measurement_noise: Floats  # and of v
    state_scale: Floats
    output_scale: Floats
    bounded: bool  # whether it stays within bounds when left alone: no mode grows
    _filters: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, matrices: Mapping[str, Floats], info: ModelInfo) -> Self:
        x, y = np.array(info.state_scale)[:, None], np.array(info.measured_scale)[:, None]
        A, B = matrices["A"] * x.T / x, matrices["B"] / x
        C = matrices.get("C", np.eye(len(A))) * x.T / y
        unnamed = B if info.layout.tracked else B[:, :0]  # loads are then taken to act as inputs
        E = matrices["loads"] / x if "loads" in matrices else unnamed
        measured = E[:, :0]
        if info.layout.loads:
            measured = (E / matrices["load_size"])[:, matrices["measured_loads"].astype(int)]
        noises = matrices["noise"] / x / x.T, matrices.get("measurement_noise", 0) / y / y.T
        with np.errstate(over="ignore", invalid="ignore"):
            late = np.linalg.matrix_power(A, _FOR_EVER)
            # A chain of two integrators doubles in twice the time.
            bounded = bool(np.abs(late @ late).max() < 1.5 * np.abs(late).max() + _FAINT)
        return cls(info.layout, A, B, C, E, measured, *noises, x[:, 0], y[:, 0], bounded)

    def outputs_at(self, state: Floats) -> Floats:
        """Both are in the user's units."""
        move = (state - self.layout.operating_point) / self.state_scale
        return np.asarray(self.layout.measured_point + self.output_scale * (self.C @ move))

    def kalman_filter(self, read: Bools) -> tuple[Floats, Floats]:
        """For these sensors: the settled predictor's gain, and what whitens its innovations."""
        if (key := read.tobytes()) not in self._filters:
            if len(self._filters) == _MOST_FILTERS:
                self._filters.clear()
            self._filters[key] = self._predictor(self._settled(read), read)
        return self._filters[key]

    def kalman_steps(self, came: Bools, P: Floats | None) -> tuple[Floats, Floats, Floats | None]:
        """The same for each step of readings that come now and then, and the covariance after.

        Without a covariance `P`, it begins as if every sensor had always been read.
        """
        P, steps = self._settled(np.ones(len(self.C), bool)) if P is None else P, []
        for read in came:
            steps.append(self._predictor(P, read))
            gain, (C, V) = steps[-1][0], self._sensors(read)
            F = self.A - gain @ C
            P = F @ P @ F.T + gain @ V @ gain.T + self.noise
        gains, whitening = map(np.array, zip(*steps, strict=True))
        return gains, whitening, P if np.abs(P).max() < _FAINT**-2 else None

    def _sensors(self, read: Bools) -> tuple[Floats, Floats]:
        """C and the covariance of v. What is not read shows nothing."""
        V = self.measurement_noise * np.outer(read, read) + _FLOOR**2 * np.eye(len(read))
        return self.C * read[:, None], V

    def _settled(self, read: Bools) -> Floats:
        C, V = self._sensors(read)
        return _riccati(self.A, C.T @ np.linalg.solve(V, C), self.noise)

    def _predictor(self, P: Floats, read: Bools) -> tuple[Floats, Floats]:
        C, V = self._sensors(read)
        whiten = np.linalg.inv(np.linalg.cholesky(C @ P @ C.T + V))
        return self.A @ P @ C.T @ whiten.T @ whiten, whiten

    def settled_share(self, change: Floats, steps: float) -> float:
        """How much of their way the outputs have gone, this long after a change of the inputs."""
        n = len(self.A)
        held = np.block([[self.A, (self.B @ change)[:, None]], [np.zeros(n), 1.0]])
        so_far, in_the_end = (
            self.C @ np.linalg.matrix_power(held, int(min(k, _FOR_EVER)))[:n, n]
            for k in (steps, _FOR_EVER)
        )
        whole = in_the_end @ in_the_end
        return float(np.clip(so_far @ in_the_end / whole, 0, 1)) if whole > 0 else 1.0

    def lost_without(self, outputs: int | slice, read: Bools) -> str:
        """What these outputs show and the others that are `read` do not, in words, if any."""
        with_it, without = read.copy(), read.copy()
        with_it[outputs], without[outputs] = True, False
        anyway = self._unseen(with_it)
        return " or ".join([what for what in self._unseen(without) if what not in anyway][:4])

    def _unseen(self, read: Bools) -> list[str]:
        """The modes that do not die out, and the tracked outputs, that these readings hide."""
        layout, (n, d), C = self.layout, self.E.shape, self.C
        hidden = _unobservable(self.A, C[read])
        poles, modes = np.linalg.eig(hidden.T @ self.A @ hidden)
        most = np.abs(hidden @ modes[:, np.abs(poles) > 1 - _FAINT]).argmax(axis=0)
        found = [f"the unstable mode of {layout.states[k]!r}" for k in sorted(set(most))]
        E = self.E / np.linalg.norm(self.E, axis=0).clip(1e-300) * _speed(self.A)
        loaded, C = (
            np.block([[self.A, E], [np.zeros((d, n)), np.eye(d)]]),
            np.pad(C, [(0, 0), (0, d)]),
        )
        moved = np.linalg.norm(C @ _unobservable(loaded, C[read]), axis=1)
        return found + [
            f"the tracked output {name!r}"
            for name, size in zip(layout.measured, moved, strict=True)
            if name in layout.tracked and size > _FAINT**0.5
        ]


def _riccati(A: Floats, G: Floats, noise: Floats) -> Floats:
    """The P with `P = A (I + P G)⁻¹ P Aᵀ + noise`, by doubling the steps that it has run for."""
    identity = np.eye(len(A))
    P = noise + _FAINT**2 * identity  # so that no unstable mode seems to be known for sure
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(identity + P @ G)
        A, G, P = A @ inverse @ A, G + A.T @ G @ inverse @ A, P + A @ inverse @ P @ A.T
    return P


def _speed(A: Floats) -> float:
    return float(np.linalg.norm(A - np.eye(len(A)), np.inf)) or 1.0


def _unobservable(A: Floats, C: Floats) -> Floats:
    """Orthonormal columns that span the states which no reading ever shows."""
    hidden, rows = np.eye(len(A)), C
    change = (A - hidden) / _speed(A)  # at a short period, A itself is nearly the identity
    while rows.size and hidden.size:
        _, sizes, directions = np.linalg.svd(rows @ hidden)
        shown, rest = np.split(directions @ hidden.T, [np.count_nonzero(sizes > _FAINT)])
        hidden, rows = rest.T, shown @ change
    return hidden
