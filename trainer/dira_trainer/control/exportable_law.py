"""The schedule-aware control law in operations that ONNX has, which do not include a solve.

For `H = R + B'KB`, `g = B'KAx` and delivery chances q, the control to send solves

    H_ii u_i + Σ_{l≠i} H_il q_l u_l = −g_i.

`law.control_law` solves that directly, and a test holds the two equal.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.precision import by_precision

SURE = 1 - 1e-6  # no delivery counts as more certain: the exact law divides by 1 − q
# That magnifies rounding by 1 / (1 − q), and moves the result by 1 − q. In single precision the two
# errors are equal at the root of the rounding.
_SUREST = by_precision(SURE, 1 - 2.0**-12)
STRONG_COUPLING = 0.75  # from this radius on, over a dozen sweeps cost more than elimination
_SWEEP_ERROR = 0.02  # in the control, which costs its square
_BOX_SWEEPS = 4  # each adds seven nodes to a step

Bounds = tuple[Tensor, Tensor]


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.dim() == 1 else rows @ matrix


class Blocks:
    """The actuators' inputs, each padded to the widest: N blocks of `width` slots."""

    def __init__(self, plant: Plant) -> None:
        sizes = plant.inputs_per_actuator
        self.count, self.width = len(sizes), max(sizes)
        self.owner = torch.tensor(plant.owner)
        self.same = self.owner[:, None] == self.owner  # (m, m) within one actuator
        slots = np.concatenate([i * self.width + np.arange(k) for i, k in enumerate(sizes)])
        self.pad = torch.eye(self.count * self.width, dtype=torch.float64)[torch.tensor(slots)]
        self._slot_owner = torch.arange(self.count).repeat_interleave(self.width)
        self._members = torch.eye(self.count, dtype=torch.float64)[self.owner]

    def to_inputs(self, values: Tensor) -> Tensor:
        """(..., N) to (..., m)."""
        return values if self.width == 1 else values.index_select(-1, self.owner)

    def to_slots(self, values: Tensor) -> Tensor:
        """(..., N) to (..., N width)."""
        return values if self.width == 1 else values.index_select(-1, self._slot_owner)

    def sum_inputs(self, values: Tensor) -> Tensor:
        """(..., m) to (..., N)."""
        return values if self.width == 1 else values @ self._members

    def sum_slots(self, values: Tensor) -> Tensor:
        """(..., N width) to (..., N)."""
        return values if self.width == 1 else values.unflatten(-1, (-1, self.width)).sum(-1)  # type: ignore[no-untyped-call]


class Quadratic:
    """`u'Hu + 2 u'G x`, in slots that are scaled so that each actuator's own block of H is I.

    The *slope* is `g = Gx` in those slots: half the cost's gradient in u, at u = 0. An actuator's
    stake `g_i' H_ii⁻¹ g_i` is the sum of squares of its slots of `x @ slope`.
    """

    def __init__(
        self, H: Tensor, G: Tensor, blocks: Blocks, kept: tuple[Tensor | float, ...] = (1.0, 1.0)
    ) -> None:
        """`kept` has factors from `sparsity.strongest`, for the slope and for the cross terms."""
        self.H, self.G, self.blocks = H, G, blocks
        root = torch.linalg.cholesky(H * blocks.same)
        whiten = torch.linalg.solve_triangular(root.T, blocks.pad, upper=True)  # (m, slots)
        self.slope = G.T @ whiten * kept[0]  # (n, slots)
        # (slots, slots) H off its own blocks
        self.cross = whiten.T @ (H * ~blocks.same) @ whiten * kept[1]
        self.coupling = self.cross + torch.eye(len(self.cross), dtype=H.dtype)
        single = blocks.width == 1
        self._to_control = -whiten.diagonal() if single else -whiten.T
        self._to_slots = -root.diagonal() if single else -root @ blocks.pad

    def control(self, slope: Tensor) -> Tensor:
        """The inputs with which each actuator would answer its slope alone."""
        return times(slope, self._to_control)

    def slots(self, control: Tensor) -> Tensor:
        """The inverse of `control`."""
        return times(control, self._to_slots)

    @cached_property
    def radius(self) -> float:
        """How far actuators stand in for each other: 0 not at all; from 1 sweeps may diverge."""
        return float(torch.linalg.eigvalsh(self.cross.detach()).abs().max())

    def sweeps_needed(self) -> int | None:
        """How many Jacobi sweeps solve the law, or None if elimination is the quicker way."""
        if self.radius >= STRONG_COUPLING:
            return None
        return math.ceil(math.log(_SWEEP_ERROR, self.radius)) - 1 if self.radius > 0 else 0


class Elimination:
    """The saving `g'(H + D)⁻¹g`, `D_i = H_ii (1/q_i − 1)`, built up one actuator at a time.

    It has the algebra of a Kalman update with prior covariance H, measurement g and noise D. So
    serving an actuator is a low-rank update, after which `slope` is what is left for the others.
    """

    def __init__(self, form: Quadratic, slope: Tensor) -> None:
        self._form, self.slope = form, slope
        self.leverage = torch.ones(slope.shape, dtype=slope.dtype)  # the diagonal left of H
        self._columns: Tensor | None = None  # (episodes, updates, slots); H − C'C is left

    def serve(self, actuator: Tensor, gained: Tensor, lost: Tensor) -> None:
        """Add a link to `actuator` (episodes, 1), of precision `gained / lost`."""
        width = self._form.blocks.width
        for k in range(width):
            slot = actuator if width == 1 else actuator * width + k
            column = self._form.coupling[slot]  # (episodes, 1, slots)
            if self._columns is not None:
                index = slot.unsqueeze(1).expand(-1, self._columns.shape[1], 1)
                # Not a transposed product: ONNX Runtime up to 1.24 fuses that into a float32 node.
                column = column - (self._columns.gather(2, index) * self._columns).sum(1, True)
            column = column.squeeze(1)
            # The tiny term keeps the root's gradient finite for a link that adds nothing.
            weight = (gained / (gained * column.gather(1, slot) + lost) + 1e-30).sqrt()
            column = column * weight
            self.slope = self.slope - column * (self.slope.gather(1, slot) * weight)
            self.leverage = self.leverage - column * column
            new = column.unsqueeze(1)
            self._columns = new if self._columns is None else torch.cat([self._columns, new], 1)


class ControlLaw:
    """The control for a schedule: by `sweeps` Jacobi sweeps, or exactly if that is None."""

    def __init__(self, form: Quadratic, sweeps: int | None = None) -> None:
        self._form, self._sweeps = form, sweeps
        self._minus_cross = -form.cross

    def __call__(
        self, x: Tensor, served: Tensor, q: Tensor, bounds: Bounds | None = None
    ) -> Tensor:
        """(episodes, m) the control, less the trim.

        x: (episodes, n) the state, less the set-point.
        served: (episodes, M) the schedule, with any actuator in place of -1.
        q: (episodes, N) each actuator's chance of being reached.
        bounds: the least and the greatest control, if there are limits.
        """
        form = self._form
        left = slope = x @ form.slope
        if self._sweeps is None:
            left = self._eliminate(slope, served, q.clamp(max=_SUREST))
        else:
            chance = form.blocks.to_slots(q)
            for _ in range(self._sweeps):
                left = torch.addmm(slope, chance * left, self._minus_cross)
        u = form.control(left)
        return u if bounds is None else self._confine(u, x, q, bounds)

    def _eliminate(self, slope: Tensor, served: Tensor, q: Tensor) -> Tensor:
        blocks, elimination = self._form.blocks, Elimination(self._form, slope)
        if blocks.count <= served.shape[1]:
            served = torch.arange(blocks.count).expand(len(q), -1)
        waiting, done = q, torch.zeros(len(q), 1, dtype=q.dtype)
        for actuator in served.split(1, 1):  # type: ignore[no-untyped-call]
            chance = waiting.gather(1, actuator)
            waiting = waiting.scatter(1, actuator, done)  # a second channel is in q already
            elimination.serve(actuator, chance, 1 - chance)
        return elimination.slope / blocks.to_slots(1 - q)

    def _confine(self, u: Tensor, x: Tensor, q: Tensor, bounds: Bounds) -> Tensor:
        """Clip, then let the other inputs make up for it by projected gradient steps."""
        form, blocks = self._form, self._form.blocks
        chance, g = blocks.to_inputs(q), x @ form.G.T
        own, others, step = form.H * blocks.same, form.H * ~blocks.same, self._safe_step
        u = u.clamp(*bounds)
        for _ in range(_BOX_SWEEPS):
            gradient = torch.addmm(torch.addmm(g, u, own), chance * u, others)
            u = (u - step * gradient).clamp(*bounds)
        return u

    @cached_property
    def _safe_step(self) -> Tensor:
        H = self._form.H.detach()
        size = H.diagonal().sqrt()
        step: Tensor = 1 / (size**2 * torch.linalg.eigvalsh(H / size / size[:, None])[-1])
        return step


def input_bounds(plant: Plant) -> Bounds | None:
    """The limits on the control less the trim, or None for a plant without any."""
    if not plant.limited:
        return None
    return torch.tensor(plant.input_min - plant.trim), torch.tensor(plant.input_max - plant.trim)


def user_control(u: Tensor, plant: Plant) -> Tensor:
    """A control less the trim, in the user's units. Rounding cannot take it past a limit."""
    if plant.trim.any():
        u = u + torch.tensor(plant.trim)
    if plant.limited:
        u = u.clamp(torch.tensor(plant.input_min), torch.tensor(plant.input_max))
    return u


def miss_chances(served: Tensor, loss: Tensor, actuators: int) -> Tensor:
    """(episodes, N) `1 − q`: the product of `loss` over the channels that serve each actuator."""
    ones = torch.ones(len(served), actuators, dtype=loss.dtype)
    return ones.scatter_reduce(1, served, loss, "prod")
