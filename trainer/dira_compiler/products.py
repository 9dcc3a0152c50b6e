"""Matrix products. One with a constant of mostly zeros visits only the other entries."""

from functools import partial

import numpy as np

from dira_compiler.loops import Array, Const, Load, View, spread, viewed
from dira_compiler.program import Program

LARGE = 4096  # entries: from here on, columns are grouped by how full they are
# A looked-up term takes a Cortex-M4 five instructions instead of two, and cannot be vectorised.
_SPARSE, _LARGE_SPARSE = 1 / 4, 1 / 8
_WIDTHS = np.unique(np.ceil(1.4 ** np.arange(48)).astype(int))  # so a group is a sixth padding


def product(program: Program, left: View, right: View) -> Load:
    """`left @ right`, for matrices or stacks of them."""
    rows = viewed(left, lambda x: x[..., :, None, :])
    columns = viewed(right, lambda x: x.swapaxes(-1, -2)[..., None, :, :])
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    result = Load.new(left.kind, shape[:-1])
    for weights, other in ((columns, rows), (rows, columns)):
        if isinstance(weights, Const) and _sparse(program, result, weights.values, other):
            return result
    return program.reduce(result, "add", spread(rows, shape), spread(columns, shape))


def _sparse(program: Program, result: Load, weights: Array, other: View) -> bool:
    """Each sum gets as many terms as the fullest in its group. False if that saves too little."""
    length = weights.shape[-1]
    counts = np.count_nonzero(weights, axis=-1).clip(1)
    grouped = weights.size >= LARGE and counts.size == result.index.size
    widths = _WIDTHS[_WIDTHS.searchsorted(counts)] if grouped else np.array(counts.max())
    widths = widths.clip(max=counts.max())
    if widths.mean() > length * (_LARGE_SPARSE if weights.size >= LARGE else _SPARSE):
        return False
    shape = (*result.shape, length)
    places = np.broadcast_to(np.argsort(weights == 0, axis=-1, kind="stable"), shape)
    factors = spread(other, shape), spread(Const(weights), shape)
    for width in np.unique(widths):
        group = (widths == width).reshape(result.shape) if widths.min() < widths.max() else ...
        terms = partial(_terms, group, places[group][..., :width])
        into = Load(result.buffer, result.index[group])
        program.reduce(into, "add", *(viewed(factor, terms) for factor in factors))
    return True


def _terms(group: object, places: Array, entries: Array) -> Array:
    return np.take_along_axis(entries[group], places, -1)  # type: ignore[call-overload]
