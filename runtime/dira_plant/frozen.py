"""Arrays that cannot change once they are checked, so that what is derived from them stays true."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    frozen = array.copy()
    frozen.flags.writeable = False
    return frozen


def freeze_arrays(value: object) -> None:
    """Give a frozen dataclass its own read-only copy of each of its arrays."""
    vars(value).update(
        {k: read_only(v) for k, v in vars(value).items() if isinstance(v, np.ndarray)}
    )
