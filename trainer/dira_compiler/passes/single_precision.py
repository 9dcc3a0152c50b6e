"""Constants that were chosen for double precision, made fit for single."""

from dataclasses import replace

import numpy as np

from dira_compiler.loops import Array, Assign, Const, Expression, Op, Statement, rewritten

_GUARD = 1e-30  # too small to matter, yet a product with a small chance is still a normal number
# A chance is kept below 1 so that 1 − q can divide. That magnifies rounding by 1 / (1 − q), and
# moves the result by 1 − q: the two errors are equal at the root of the rounding.
_HAIR, _SURE = 2e-6, 1 - 2.0**-12


def fit_constants(statements: list[Statement]) -> list[Statement]:
    return [
        replace(each, value=rewritten(each.value, _fitted)) if isinstance(each, Assign) else each
        for each in statements
    ]


def _fitted(part: Expression) -> Expression:
    if not (isinstance(part, Op) and isinstance(last := part.operands[-1], Const)):
        return part
    if last.kind != "real" or part.name not in ("add", "mul", "max", "min"):
        return part
    values = last.values
    # A factor within a few units of rounding of 1 is a guard against rounding, and grows with it.
    if part.name == "mul":
        if not np.abs(values - 1).max() < 16 * np.finfo(float).eps:
            return part
        values = 1 + (values - 1) * (np.finfo(np.float32).eps / np.finfo(float).eps)
    # A tiny term or floor only keeps 0 / 0 away. Its entries keep their ratios.
    elif part.name != "min" and 0 < (size := np.abs(values).max()) < _GUARD:
        values = values * (_GUARD / size)
    if part.name == "min":
        values = -_rounded_up(-np.where((values > 1 - _HAIR) & (values < 1), _SURE, values))
    elif part.name == "max":
        values = _rounded_up(values)
    return replace(part, operands=(*part.operands[:-1], Const(values)))


def _rounded_up(values: Array) -> Array:
    """So that rounding takes no input past its limit."""
    with np.errstate(over="ignore"):
        nearest = values.astype(np.float32)
    above = np.nextafter(nearest, np.float32(np.inf))
    return np.where(nearest < values, above, nearest).astype(float)
