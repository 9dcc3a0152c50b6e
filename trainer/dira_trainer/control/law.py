"""The control law that knows the schedule, by a linear solve."""

import numpy as np

from dira_protocol.arrays import Floats, Ints


def control_law(H: Floats, g: Floats, owner: Ints, q: Floats) -> Floats:
    """(..., m) the control to send: `ũ = −E[ΔHΔ]⁻¹ E[Δ] g`, and zero to unserved actuators.

    H is `R + B'KB` (m, m), g is `B'KAx` (..., m), and q (..., N) is each actuator's chance of
    delivery under the schedule. Only the served inputs enter the linear solve.
    """
    g, chance = np.broadcast_arrays(g, q[..., owner])
    size = int(np.count_nonzero(chance, axis=-1).max(initial=0))
    served = np.argsort(chance == 0, axis=-1, kind="stable")[..., :size]
    chance = np.take_along_axis(chance, served, axis=-1)
    rows, columns = served[..., :, None], served[..., None, :]
    # Row i of E[ΔHΔ] ũ = −E[Δ] g, divided by q_i. An unserved input that pads a row of the batch
    # has weight 0 in the other equations. The scaling keeps pivoting blind to units.
    weight = np.where(owner[rows] == owner[columns], 1.0, chance[..., None, :])
    scale = np.sqrt(np.where(np.diag(H) > 0, np.diag(H), 1.0))[served]
    system = H[rows, columns] * weight / (scale[..., :, None] * scale[..., None, :])
    slope = np.take_along_axis(g, served, axis=-1) / scale
    sent = -np.linalg.solve(system, slope[..., None])[..., 0] / scale
    u = np.zeros(g.shape)
    np.put_along_axis(u, served, np.where(chance > 0, sent, 0.0), axis=-1)
    return u
