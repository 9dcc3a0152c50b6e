"""The schedule-aware control law in operations that ONNX has, which do not include a solve.

For `H = R + B'KB`, `g = B'KAx` and delivery chances q, the control to send solves

    H_ii u_i + Σ_{l≠i} H_il q_l u_l = −g_i.

`control.law` solves that directly, and a test holds the two equal.
"""

from functools import cached_property

import torch
from torch import Tensor

from dira_trainer.export.precision import by_precision
from dira_trainer.step.inputs import SURE, Bounds
from dira_trainer.step.quadratic import Elimination, Quadratic

# A bound on q magnifies rounding by 1 / (1 − q), and moves the result by 1 − q. In single precision
# the two errors are equal at the root of the rounding.
_SUREST = by_precision(SURE, 1 - 2.0**-12)
_BOX_SWEEPS = 4  # each adds seven nodes to a step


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
