"""Constants that depend on the precision, such as guards against rounding and underflow.

A model computes in double precision. Its graph also holds the value that each such constant takes
in single precision, as a JSON list in the tensor's `doc_string`, and `dira compile` uses that.
"""

import json

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

_TWIN = "single_precision_twin"


def by_precision(double: ArrayLike, single: ArrayLike) -> Tensor:
    """A float64 constant that is `double`, except in single-precision C, where it is `single`.

    What a step computes from it has a twin too. What is computed outside the step has none, so
    declare the finished constant: `by_precision(1e-100 * prior, 1e-30 * prior)`.
    """
    value, twin = (
        torch.tensor(each.copy(), dtype=torch.float64)
        for each in np.broadcast_arrays(double, single)
    )
    set_twin(value, twin)
    return value


def twin_of(value: object) -> Tensor | None:
    return getattr(value, _TWIN, None)


def set_twin(value: Tensor, twin: Tensor) -> None:
    setattr(value, _TWIN, twin)


def describe_twin(value: Tensor) -> str:
    """The `doc_string` of a constant. It is empty for one that is the same in both precisions."""
    twin = twin_of(value)
    return "" if twin is None else json.dumps(twin.flatten().tolist())
