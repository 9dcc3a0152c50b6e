"""Whether a perfect network could control a plant at all and, if not, which mode is to blame."""

import numpy as np

from dira_plant.plant import Plant
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_MARGIN = 1e-9  # a pole this near the unit circle is on it


def check_solvable(plant: Plant) -> None:
    """Refuse a plant that is not stabilisable, or whose cost is blind to an unstable mode."""
    with np.errstate(all="ignore"):
        try:
            best = plant.perfect_network
            stable = np.abs(np.linalg.eigvals(plant.A - plant.B @ best.gain)).max() < 1 - _MARGIN
        except np.linalg.LinAlgError:
            stable = False
        if not stable or not np.isfinite(best.cost):
            raise InputError(_diagnose(plant))
    if not best.cost > 0:
        raise InputError(
            "cost.W: weighs no state that the noise moves, so every cost would be zero; "
            "add a weight or some noise"
        )


def _diagnose(plant: Plant) -> str:
    try:
        scale = _natural_scale(plant)
        A = plant.A / scale[:, None] * scale
        unmoved = _most_hidden(A, plant.B / scale[:, None])
        unseen = _most_hidden(A.T, plant.W * scale[:, None])
    except np.linalg.LinAlgError:
        unmoved = unseen = np.inf, 0j, np.ones(1)
    exposure, pole, shape = unmoved if unmoved[0] < max(unseen[0], 1e-9) else unseen
    if exposure > 1e-3:
        return (
            "plant: the Riccati equation is too ill-conditioned to solve, so the plant cannot be "
            "stabilised in practice; check A, B and dt, and that R is not vast beside W"
        )
    involved = [plant.state_names[k] for k in np.flatnonzero(shape > 0.1 * shape.max())]
    states = ", ".join(involved[:6]) + (", …" if involved[6:] else "")
    value = f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if abs(pole.imag) > 1e-6 else "")
    mode = f"the mode with discrete-time pole {value} (states {states})"
    if shape is unmoved[2]:
        return (
            f"plant.B: the plant cannot be stabilised, even over a perfect network: no input moves "
            f"{mode}; check A, B and dt, or add an actuator"
        )
    return f"cost.W: gives no weight to {mode}, so nothing would stabilise it; weigh one of them"


def _natural_scale(plant: Plant) -> Floats:
    """A size for each state that changes with its unit: how far the noise can move it."""
    scale = np.sqrt(np.diag(plant.noise))
    effort = np.abs(plant.B) @ np.diag(plant.R) ** -0.5
    weight = np.diag(plant.W)
    for source in (0.0, effort, np.where(weight > 0, weight**-0.5, 0.0), 1.0):
        scale = np.where(scale > 0, scale, source)
        while (reached := (scale == 0) & ((spread := np.abs(plant.A) @ scale) > 0)).any():
            scale = np.where(reached, spread, scale)
    return scale


def _most_hidden(A: Floats, B: Floats) -> tuple[float, complex, Floats]:
    """The unstable mode that B moves least: by how much, its pole, and each state's share in it."""
    size = np.linalg.norm(B, axis=0)
    B = B / np.where(size > 0, size, 1.0)
    # Feedback moves every pole but the hidden ones, and so parts them from equal poles in reach.
    feedback = np.random.default_rng(0).normal(size=B.T.shape) / len(A)
    poles, vectors = np.linalg.eig((A + B @ feedback).T)
    exposure = np.where(np.abs(poles) > 1 - 1e-6, np.linalg.norm(B.T @ vectors, axis=0), np.inf)
    k = exposure.argmin()
    return float(exposure[k]), complex(poles[k]), np.abs(vectors[:, k])
