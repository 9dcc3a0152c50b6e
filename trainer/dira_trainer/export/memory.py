"""A step's memory: nested frozen dataclasses, whose tensors each have a row for each episode.

In the model file a tensor is named by its field, and within a tuple by its position too. A field
that is None is a part that this plant has no use for.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

M = TypeVar("M")


def zeros(episodes: int, *shape: int) -> Tensor:
    return torch.zeros(episodes, *shape, dtype=torch.float64)


def mapped(memory: M, change: Callable[[str, Tensor], Tensor]) -> M:
    """The same memory with each tensor changed. `change` is given its name."""

    def visit(part: Any, name: str, position: str) -> Any:
        if isinstance(part, Tensor):
            return change(name + position, part)
        if isinstance(part, tuple):
            return tuple(visit(each, name, str(k)) for k, each in enumerate(part))
        if part is None:
            return None
        return replace(part, **{k: visit(v, k, position) for k, v in vars(part).items()})

    changed: M = visit(memory, "", "")
    return changed


def named(memory: object) -> dict[str, Tensor]:
    found: dict[str, Tensor] = {}

    def keep(name: str, value: Tensor) -> Tensor:
        assert name not in found, f"two parts of the memory are named {name!r}"
        found[name] = value
        return value

    mapped(memory, keep)
    return found
