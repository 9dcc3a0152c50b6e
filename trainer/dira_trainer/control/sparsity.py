"""The entries that matter, in the gains of a large plant whose parts are weakly coupled.

Such gains are dense, but fall off quickly away from each actuator's own states. Without the faint
entries, a step's work grows with the number of actuators, and not with its square.
"""

import torch
from torch import Tensor

_LEFT_OUT = 0.01  # of a column, in the root mean square. It costs its square.
_LARGE, _MOST_KEPT = 4096, 1 / 8  # entries, and the share up to which skipping the rest pays


def strongest(matrix: Tensor) -> Tensor | float:
    """A factor that keeps equally many of each column's largest entries. It is 1 if none may go.

    The rows must be scaled to multiply values of like size.
    """
    if matrix.numel() < _LARGE:
        return 1.0
    squares, places = matrix.square().sort(0, descending=True)
    left_out = (squares.flip(0).cumsum(0).flip(0) / (squares.sum(0) + 1e-300)).mean(1)
    count = max(1, int((left_out > _LEFT_OUT**2).sum()))
    if count > _MOST_KEPT * len(matrix):
        return 1.0
    return torch.zeros_like(matrix).scatter(0, places[:count], 1.0)
