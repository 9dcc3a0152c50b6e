"""Slow actuators: the applied input moves towards the queue's by at most `slew` in a step."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_trainer.export.memory import zeros

_ANY = 1e30  # a move that is never too large


@dataclass(frozen=True)
class Ramp:
    """(episodes, m) after a step, less the trim."""

    applied: Tensor  # the expected input
    behind: Tensor  # the queue's input less that: the part of the ramp that is still to come

    @classmethod
    def blank(cls, episodes: int, inputs: int) -> Self:
        return cls(zeros(episodes, inputs), zeros(episodes, inputs))


def ramped(wanted: Tensor, last: Tensor, slew: Tensor) -> Tensor:
    return wanted.clamp(last - slew, last + slew)


def unless_starting(slew: Tensor, started: Tensor) -> Tensor:
    """At a start the inputs in force are told as a packet, and are there already."""
    return torch.where(started > 0, slew, _ANY)
