"""The cost still to come, as a quadratic in this step's inputs. Stages 3 and 4 rest on it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from dira_trainer.step.inputs import Blocks

STRONG_COUPLING = 0.75  # from this radius on, over a dozen sweeps cost more than elimination
_SWEEP_ERROR = 0.02  # in the control, which costs its square


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.dim() == 1 else rows @ matrix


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
