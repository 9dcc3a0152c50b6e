"""Whether a sensor that leaves its polls unanswered is dead, or only behind a fading channel.

For each sensor, a forward filter on the channels' chains gives the chance that a live one would
have lost all its polls since its last answer. So polls in one burst count for little more than one,
polls far apart count in full, and a sensor that is not polled adds nothing.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dira_protocol.arrays import Floats
from dira_runtime.delivery import Delivery

_FALSE_ALARM = 1e-9  # for each run of losses: once in a year, at 30 of those a second
_LEAST_LOSS = 0.25  # since a channel may be much worse than it was fitted, and readings late


class Fate(NamedTuple):
    """Of one poll."""

    channel: int
    sensor: int
    answered: bool


@dataclass
class _Silence:
    since: int  # the step of its first poll
    polls: int = 0
    chance: float = 1.0
    # For each channel that it was polled on: the last such step, and the chain's state then.
    beliefs: dict[int, tuple[int, Floats]] = field(default_factory=dict)
    overdue: bool = False


class SilenceCheck:
    def __init__(self, least_steps: float) -> None:
        """A sensor has `least_steps` in any case, in which it can restart."""
        self._least_steps = least_steps
        self._silences: dict[int, _Silence] = {}

    @property
    def findings(self) -> dict[int, str]:
        return {
            s: f"has not answered its last {silence.polls} polls"
            for s, silence in self._silences.items()
            if silence.overdue
        }

    def forget(self, sensor: int) -> None:
        self._silences.pop(sensor, None)

    def forget_chains(self) -> None:
        """Another model's have other states."""
        for silence in self._silences.values():
            silence.beliefs.clear()

    def see_loss(self, step: int, channel: int, sensor: int, delivery: Delivery) -> None:
        silence = self._silences.setdefault(sensor, _Silence(step))
        silence.polls += 1
        if silence.chance > _FALSE_ALARM:
            chain = delivery.chains[channel]
            then, belief = silence.beliefs.get(channel, (step, chain.stationary))
            belief = belief @ np.linalg.matrix_power(chain.transition, step - then)
            belief = belief * np.maximum(chain.loss, _LEAST_LOSS)
            silence.chance *= (lost := float(belief.sum()))
            silence.beliefs[channel] = step, belief / lost
        silence.overdue = (
            silence.chance <= _FALSE_ALARM and step - silence.since >= self._least_steps
        )
