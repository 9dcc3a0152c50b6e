"""Names for the kinds of array that pass between the packages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = Any  # of NumPy or of torch: such code keeps to the operators that both have
