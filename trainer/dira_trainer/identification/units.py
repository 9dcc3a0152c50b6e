"""Between the user's units and period, and those in which a model is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from dira_protocol.arrays import Floats
from dira_trainer.identification.predictor import Predictor, Segment

# Beside an input's. It is felt only at a steady gain far above what the run shows, as an
# integrator's, whose outputs would otherwise rest anywhere.
_OUTPUT_WEIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Units:
    """Each signal's mean and deviation over the run, and the rows in one step of the fit."""

    u_mean: Floats  # (m + d,)
    u_scale: Floats
    y_mean: Floats
    y_scale: Floats
    averaged: int = 1

    def scaled(self, segment: Segment) -> Segment:
        u, y = (segment.u - self.u_mean) / self.u_scale, (segment.y - self.y_mean) / self.y_scale
        return replace(segment, u=u, y=y)

    def plant(self, model: Predictor) -> tuple[Floats, Floats, Floats]:
        """A, `[B E]` and C as the user's."""
        A, B, steps = model.A, model.B, self.averaged
        if steps > 1:
            poles, modes = np.linalg.eig(A)
            # A mode that changes sign in each step has no real root, and is made to only fade.
            roots = np.where(poles.imag == 0, np.abs(poles), poles) ** (1 / steps)
            gains = np.divide(1 - roots, 1 - poles, out=0 * roots + 1 / steps, where=poles != 1)
            back = np.linalg.inv(modes)
            A, B = (modes * roots @ back).real, (modes * gains @ back).real @ B
        return A, B / self.u_scale, self.y_scale[:, None] * model.C

    def rest(self, model: Predictor, centre: Floats) -> tuple[Floats, Floats]:
        """The inputs and outputs at the rest nearest to the inputs `centre`, under mean loads."""
        (p, n), m = model.C.shape, len(centre)
        balance = np.hstack([model.A - np.eye(n), model.B[:, :m]])
        signals = np.block([[np.zeros((m, n)), np.eye(m)], [model.C, np.zeros((p, m))]])
        off = signals @ np.linalg.lstsq(balance, -model.b)[0] + np.append(-centre, model.c)
        moves, weights = signals @ np.linalg.svd(balance)[2][n:].T, np.ones(m + p)
        weights[m:] = _OUTPUT_WEIGHT
        off -= moves @ np.linalg.lstsq(weights[:, None] * moves, weights * off)[0]
        trim = self.u_mean[:m] + self.u_scale[:m] * (centre + off[:m])
        return trim, self.y_mean + self.y_scale * off[m:]
