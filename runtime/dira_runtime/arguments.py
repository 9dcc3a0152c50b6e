"""Checks of what a caller hands to `Controller.step`."""

from math import isfinite

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.model_file import IDLE


def all_finite(values: Floats) -> bool:
    # A sum is the quickest test, and only an overflow needs the slow one.
    return isfinite(sum(values.tolist())) or bool(np.isfinite(values).all())


def numbers(values: ArrayLike, size: int, what: str) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiu":
            raise ValueError
    except ValueError:
        raise InputError(f"{what} must be {size} real numbers") from None
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}, but the model needs ({size},)")
    return array


def finite(values: ArrayLike, size: int, what: str, needed: Bools | None = None) -> Floats:
    """Entries that are not `needed` may be anything, and become 0."""
    array = numbers(values, size, what)
    if needed is not None:
        array = np.where(needed, array, 0.0)
    if not all_finite(array):
        raise InputError(f"{what} is not finite at index {np.isfinite(array).argmin()}")
    return array


def loads(values: ArrayLike, layout: Layout) -> Floats:
    """An entry that is None has no value, like one that is NaN."""
    if isinstance(values, list | tuple):
        values = [np.nan if value is None else value for value in values]
    if not layout.loads and np.size(values):
        raise InputError("this model measures no load; give its scenario measured_loads")
    return numbers(values, len(layout.loads), "the list of loads")


def flags(values: ArrayLike, size: int, what: str) -> Bools:
    array = np.asarray(values)
    if array.shape != (size,) or not (array.dtype == bool or np.isin(array, (0, 1)).all()):
        raise InputError(f"{what} must be {size} flags, true where available")
    return array.astype(bool)


def schedule(values: ArrayLike, layout: Layout) -> Ints:
    array, M, N = np.asarray(values), len(layout.channels), len(layout.nodes)
    if (
        array.shape != (M,)
        or array.dtype.kind not in "iu"
        or array.min() < IDLE
        or array.max() >= N
    ):
        raise InputError(f"the schedule must be {M} whole numbers from -1 (idle) to {N - 1}")
    for j, node in enumerate(array.tolist() if layout.wireless else ()):
        barred = READINGS if node < len(layout.actuators) else COMMANDS
        if node != IDLE and (layout.carries[j] == barred or node not in layout.wireless_nodes):
            whom = layout.name_nodes([node])
            raise InputError(f"the channel {layout.channels[j]!r} cannot be given to {whom}")
    return array.astype(np.int64)
