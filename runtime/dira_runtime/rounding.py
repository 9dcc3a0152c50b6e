"""How far two back ends, or two processors, may differ on one step."""

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol import Layout
from dira_protocol.arrays import Floats, Ints

MOST_NEAR_TIES = 0.002  # the share of choices that single precision may make otherwise
_EQUAL_CHANNELS = 1e-3  # in the chance of delivery, which sums the rounding of many steps


def control_tolerance(control: ArrayLike, move: float, single: bool) -> Floats:
    """For each input: a share of its own value, and one of `move`, a large move from the trim."""
    own, shared = (1e-6, 1e-2) if single else (1e-9, 1e-6)
    return np.asarray(own * np.abs(control) + shared * move)


def largest_move(controls: ArrayLike, layout: Layout) -> float:
    return float(np.abs(np.reshape(controls, (-1, len(layout.trim))) - layout.trim).max(initial=0))


def alike(schedule: Ints, other: Ints, quality: Floats | None) -> bool:
    """Whether two schedules differ only in the order of channels that are equally good."""
    weights = np.zeros(len(schedule)) if quality is None else quality
    ours, theirs = (np.lexsort((weights, each)) for each in (schedule, other))
    same = np.array_equal(schedule[ours], other[theirs])
    return same and bool(np.abs(weights[ours] - weights[theirs]).max() <= _EQUAL_CHANNELS)
