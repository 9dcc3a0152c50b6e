"""Whether a perfect network could control a plant at all and, if not, which mode is to blame."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dira_plant.plant import Plant
from dira_plant.reading.fields import at
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_MARGIN = 1e-9  # a pole this near the unit circle is on it
_HIDDEN = 1e-7  # rounding in a repeated pole's eigenvector is about this large


def check_solvable(plant: Plant) -> None:
    """Refuse a plant, or a variant, that not even a perfect network could control."""
    _check_control(plant if plant.C is None else replace(plant, C=None))
    if plant.C is not None:
        _check_estimation(plant, plant.C)
    if plant.disturbed:
        _check_tracking(plant)
    for name, variant in plant.varied.items():
        with at(f"variant {name!r}"):
            check_solvable(variant)


def _check_control(plant: Plant) -> None:
    """It must be stabilisable, and its cost must weigh every unstable mode."""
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
            "add a weight, there or in cost.outputs, or some noise"
        )


def _check_estimation(plant: Plant, C: Floats) -> None:
    """Every unstable mode must show in the outputs."""
    with np.errstate(all="ignore"):
        scale = _natural_scale(plant)
        exposure, pole, shape = _most_hidden((plant.A / scale[:, None] * scale).T, (C * scale).T)
        with suppress(np.linalg.LinAlgError):
            if exposure > _HIDDEN and np.isfinite(plant.perfect_network.cost):
                return
    if exposure > 1e-3:
        raise InputError("plant.C: its Kalman filter is too ill-conditioned to solve; check C")
    raise InputError(
        f"plant.C: the plant is not detectable: no output shows {_mode(plant, pole, shape)}, so "
        "nothing could stabilise it; measure one of those states"
    )


def _check_tracking(plant: Plant) -> None:
    try:
        _ = plant.equilibrium
    except np.linalg.LinAlgError:
        names, m = ", ".join(repr(plant.sensors.names[k]) for k in plant.track), len(plant.trim)
        cause = "at rest they are tied to each other or to zero, as a speed is"
        cause = f"there are only {m} inputs" if len(plant.track) > m else cause
        raise InputError(
            f"plant.track: {names} cannot each be held at a reference: {cause}; track fewer"
        ) from None


def _mode(plant: Plant, pole: complex, shape: Floats) -> str:
    involved = [plant.state_names[k] for k in np.flatnonzero(shape > 0.1 * shape.max())]
    states = ", ".join(involved[:6]) + (", …" if involved[6:] else "")
    value = f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if abs(pole.imag) > 1e-6 else "")
    return f"the mode with discrete-time pole {value} (states {states})"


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
    mode = _mode(plant, pole, shape)
    if shape is unmoved[2]:
        return (
            f"plant.B: the plant cannot be stabilised, even over a perfect network: no input moves "
            f"{mode}; check A, B and dt, or add an actuator"
        )
    return (
        f"cost.W: gives no weight to {mode}, so nothing would stabilise it; weigh one of them, "
        "or in cost.outputs an output that shows it"
    )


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
