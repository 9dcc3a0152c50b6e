"""A model in innovations form, its forecasts along a segment, and their derivatives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from dira_protocol.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Segment:
    """Rows without a break. Each signal has a mean of 0 and a deviation of 1 over its run."""

    u: Floats  # (rows, m + d) the inputs, then the loads
    y: Floats  # (rows, p) NaN where missing
    inputs: int  # m
    first: int  # the run's row at which it starts
    rest: Floats | None = None  # (p,) the outputs, if nothing moves until the inputs first do
    from_rest: bool = False  # whether all is taken to have stood like that for long

    def __len__(self) -> int:
        return len(self.u)

    def cut(self, start: int, stop: int) -> Self:
        part = replace(self, u=self.u[start:stop], y=self.y[start:stop], first=self.first + start)
        return replace(part, rest=None, from_rest=False) if start else part

    def delayed(self, delay: int) -> Self:
        """With the inputs as the plant feels them, from the first row at which they are known."""
        felt, m = self.u[np.maximum(np.arange(len(self)) - delay, 0)], self.inputs
        late = replace(self, u=np.hstack([felt[:, :m], self.u[:, m:]]))
        return late.cut(0 if self.from_rest else min(delay, len(self) - 2), len(self))

    @property
    def seen(self) -> Bools:
        return ~np.isnan(self.y)


@dataclass(frozen=True, eq=False)
class Predictor:
    """`x' = Ax + Bu + b + Ke` and `y = Cx + c + e`. Where a reading is missing, e is 0."""

    A: Floats
    B: Floats
    b: Floats
    K: Floats
    C: Floats
    c: Floats
    drifts: int = 0  # the last states, which neither the inputs nor the other states move

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.A)).max())

    def settled(self, push: Floats) -> Floats:
        """The state that the forecasts come to under a steady push."""
        return np.linalg.solve(np.eye(self.order) - self.A + self.K @ self.C, push)

    def moved(self, step: Floats) -> "Predictor":
        """With `step` added to the entries of `[A B b K]` and then `[C c]`, row by row."""
        state, output = self.split(step)
        n, m = self.B.shape
        A, B, b, K = np.split(state, [n, n + m, n + m + 1], axis=1)
        C, c = output[:, :n], output[:, n]
        return Predictor(
            self.A + A,
            self.B + B,
            self.b + b[:, 0],
            self.K + K,
            self.C + C,
            self.c + c,
            self.drifts,
        )

    def split(self, steps: Floats) -> tuple[Floats, Floats]:
        (p, n), rest = self.C.shape, steps.shape[1:]
        state, output = np.split(steps, [len(steps) - p * (n + 1)])
        return state.reshape(n, -1, *rest), output.reshape(p, n + 1, *rest)

    def in_basis(self, T: Floats) -> "Predictor":
        """The same model for the state z, with `x = T z`."""
        to = np.linalg.inv(T)
        return replace(
            self, A=to @ self.A @ T, B=to @ self.B, b=to @ self.b, K=to @ self.K, C=self.C @ T
        )

    def directions(self) -> Floats:
        """Orthonormal steps that are at right angles to every change of the state's basis or zero.

        These are the data-driven local coordinates of McKelvey, Helmersson and Ribarits (2004).
        """
        (n, m), driven = self.B.shape, self.order - self.drifts
        whole = np.column_stack([self.A, self.B, self.b, self.K])
        fixed = np.zeros(whole.shape, bool)
        fixed[driven:, :driven] = fixed[driven:, n : n + m] = True
        # Each is a small `[T, shift]` of `x = (I + T) z + shift`.
        changes = np.eye(n * (n + 1)).reshape(n, n + 1, n, n + 1)[~fixed[:, [*range(n), n + m]]]
        state = -changes[..., :n] @ whole
        state[..., [*range(n), n + m]] += self.A @ changes
        state[..., n + m] -= changes[..., n]
        idle = np.hstack([part.reshape(len(changes), -1) for part in (state, self.C @ changes)])
        barred = np.vstack([idle, np.eye(idle.shape[1])[np.flatnonzero(fixed)]])
        return np.asarray(scipy.linalg.qr(barred.T)[0][:, len(barred) :])


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One step ahead along a segment, from rest or else from the initial state that fits best."""

    model: Predictor
    segment: Segment
    states: Floats  # (rows, n)
    errors: Floats  # (rows, p)
    transitions: Floats  # (rows, n, n) of the state's error
    free: Floats  # (rows p, n) an orthonormal basis of what the initial state does to white errors

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Predictor, segment: Segment, whiten: Floats) -> Self:
        """Raises `LinAlgError` if the predictor does not forget its initial state."""
        n, seen, y = model.order, segment.seen, np.nan_to_num(segment.y - model.c)
        each = np.einsum("ip,pj->pij", model.K, model.C).reshape(-1, n * n)
        F = model.A - (seen @ each).reshape(-1, n, n)
        drive = np.zeros((len(y), n, n + 1))
        drive[0, :, :n] = np.eye(n)
        drive[1:, :, n] = (segment.u @ model.B.T + model.b + y @ model.K.T)[:-1]
        if segment.from_rest and segment.rest is not None:
            push = model.B @ segment.u[0] + model.b + model.K @ (segment.rest - model.c)
            drive[0, :, n] = model.settled(push)
        x = recursion(F, drive)
        # One that grows, with its initial state chosen to match, would read the future.
        if not np.abs(np.linalg.eigvals(x[-1, :, :n])).max() < 1:
            raise np.linalg.LinAlgError("the predictor is unstable")
        forecast = model.C @ x * seen[..., None]
        forecast[..., n] -= y
        white = (whiten @ forecast).reshape(-1, n + 1)
        free, sizes, back = np.linalg.svd(white[:, :n], full_matrices=False)
        shown = (sizes > 1e-9 * sizes[0]) & (not segment.from_rest)
        start = np.append(-(white[:, n] @ free[:, shown] / sizes[shown]) @ back[shown], 1)
        return cls(model, segment, x @ start, -forecast @ start, F, free[:, shown])

    def jacobian(self, directions: Floats, whiten: Floats) -> Floats:
        """(rows p, directions) of the whitened forecasts, with the initial state following."""
        model, x, seen = self.model, self.states, self.segment.seen
        (rows, n), p, one = x.shape, len(model.C), np.ones((len(x), 1))
        state, output = (part.swapaxes(0, 1) for part in model.split(directions))
        direct = (np.hstack([x, one]) @ output.reshape(n + 1, -1)).reshape(rows, p, -1)
        direct *= seen[..., None]
        signals = np.hstack([x, self.segment.u, one, self.errors])
        drive = np.zeros((rows, n, directions.shape[1]))
        np.matmul(signals[:-1], state.reshape(len(state), -1), out=drive.reshape(rows, -1)[1:])
        drive[1:] -= model.K @ direct[:-1]
        if self.segment.from_rest and self.segment.rest is not None:
            signals[0, -p:] = self.segment.rest - model.c - model.C @ x[0]
            seeing = model.K @ np.tensordot(np.append(x[0], 1), output, 1)
            drive[0] = model.settled(np.tensordot(signals[0], state, 1) - seeing)
        direct += model.C @ recursion(self.transitions, drive)
        white = (whiten * seen[:, None] @ direct).reshape(rows * p, -1)
        return np.asarray(white - self.free @ (self.free.T @ white))


def recursion(F: Floats, x: Floats) -> Floats:
    """`x[k + 1] += F[k] @ x[k]` for each k in turn, in place.

    The odd rows obey a recursion of the same form and half the length, so Python loops log k times.
    """
    if (rows := len(x)) > 1:
        x[1::2] += F[: rows - 1 : 2] @ x[: rows - 1 : 2]
        recursion(F[2 : rows - 1 : 2] @ F[1 : rows - 2 : 2], x[1::2])
        x[2::2] += F[1 : rows - 1 : 2] @ x[1 : rows - 1 : 2]
    return x
