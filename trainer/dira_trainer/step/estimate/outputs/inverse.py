"""Inverses of a batch (episodes, blocks, p, p) of small matrices."""

import torch
from torch import Tensor


def inverse_of_part(S: Tensor, part: Tensor) -> Tensor:
    """The inverse of the diagonal blocks of S in which `part` is 1, and 0 elsewhere."""
    return inverse(S * torch.maximum(part, torch.eye(S.shape[-1], dtype=S.dtype))) * part


def inverse(S: Tensor) -> Tensor:
    """Of positive definite matrices, by Gauss-Jordan elimination: ONNX has no solve."""
    if (p := S.shape[-1]) == 1:
        return 1 / S
    identity = torch.eye(p, dtype=S.dtype)
    both = torch.cat([S, identity.expand(S.shape)], 3)
    for k in range(p):
        row = both.narrow(2, k, 1)
        both = both - (both.narrow(3, k, 1) - identity[:, k, None]) * (row / row.narrow(3, k, 1))
    return both.narrow(3, p, p)
