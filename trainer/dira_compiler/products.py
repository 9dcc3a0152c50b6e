"""Matrix products. Of a factor that is always mostly zeros, only the other entries are used."""

from functools import partial

import numpy as np

from dira_compiler.loops import Array, Load, View, spread, viewed
from dira_compiler.program import Program

_LARGE = 4096  # entries
# The most of the terms that may be left. A looked-up term takes a Cortex-M4 five instructions
# instead of two, and cannot be vectorised, unless the look-up serves a whole row of the result.
_SPARSE, _LARGE_SPARSE, _SHARED_SPARSE = 1 / 4, 1 / 8, 1 / 2
_SHARED = 4  # entries in such a row
# A long row gets a loop of its own, with no table and no padding, at 12 bytes of flash a term.
_LONG_ROW, _MOST_WRITTEN_OUT = 12, 400
_WIDTHS = np.unique(np.ceil(1.4 ** np.arange(48)).astype(int))  # so a group is a sixth padding


def product(program: Program, left: View, right: View) -> Load:
    """`left @ right`, for matrices or stacks of them."""
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = (spread(each, (*stack, *each.shape[-2:])) for each in (left, right))
    result = Load.new(left.kind, (*stack, left.shape[-2], right.shape[-1]))
    turned = Load(result.buffer, result.index.swapaxes(-1, -2))
    ways = [(result, left, right), (turned, _turned(right), _turned(left))]
    ways.sort(key=lambda way: program.support(way[1]).mean())
    if not any(_sparse(program, *way) for way in ways):
        program.reduce(result, "add", *_factors(left, right))
    return result


def _sparse(program: Program, result: Load, left: View, right: View) -> bool:
    """By the left's zeros. False if that saves too little.

    Each sum gets as many terms as the fullest in its group. Small products are one group.
    """
    support, shared = program.support(left), result.shape[-1] >= _SHARED
    counts, large = support.sum(axis=-1).clip(1), support.size >= _LARGE
    groups = _WIDTHS.searchsorted(counts) * (large or shared)
    if result.shape[-1] >= _LONG_ROW and support.sum() <= _MOST_WRITTEN_OUT:
        groups = np.where(counts > 2, -1 - np.arange(counts.size).reshape(counts.shape), groups)
    rows = [groups == group for group in np.unique(groups)]
    terms = sum(counts[chosen].max() * chosen.sum() for chosen in rows)
    if terms > support.size * (_SHARED_SPARSE if shared else _LARGE_SPARSE if large else _SPARSE):
        return False
    places = np.argsort(~support, axis=-1, kind="stable")[..., None, :]
    for chosen in rows:
        select = partial(_terms, chosen, places[chosen][..., : counts[chosen].max()])
        into = Load(result.buffer, result.index[chosen])
        program.reduce(into, "add", *(viewed(each, select) for each in _factors(left, right)))
    return True


def _factors(left: View, right: View) -> tuple[View, View]:
    """Both as (..., rows, columns, terms)."""
    rows = viewed(left, lambda x: x[..., :, None, :])
    columns = viewed(right, lambda x: x.swapaxes(-1, -2)[..., None, :, :])
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    return spread(rows, shape), spread(columns, shape)


def _terms(rows: Array, places: Array, entries: Array) -> Array:
    return np.take_along_axis(entries[rows], places, -1)


def _turned(matrix: View) -> View:
    return viewed(matrix, lambda x: x.swapaxes(-1, -2))
