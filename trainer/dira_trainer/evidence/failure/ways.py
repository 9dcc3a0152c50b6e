"""How likely each run is to fail soon, and draws that push it on its way there.

A *way* is an outage that begins now, a time after it, and one limit. Its chance is the outage's
times `exp(−z²/2)`, where z is the forecast's distance to the limit, in standard deviations. A push
picks a way by its chance. It then loses the packets that the outage loses, and shifts the noise's
mean to its likeliest value on a path that ends at the limit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dira_plant.actuators import Actuators
from dira_protocol.arrays import Array, Floats, Ints
from dira_trainer.evidence.failure.outages import Outages, choose

_FAR = 1e3  # standard deviations, at which a distance is cut off
_EXPONENT = 60  # beyond which an exponential is as good as 0 or infinite, and slow to compute


class Outlook(NamedTuple):
    """With a row for each run. Arrays over the ways take most of the time, so they are single."""

    danger: Floats  # the logarithm of all ways' chances together
    distances: Floats  # (ways,) z
    shares: Floats  # (ways,) in proportion to their chances
    channels: Ints  # (M,) the chains' states


@dataclass(frozen=True)
class Ways:
    """Arrays have a column for each. The distances are `offset − state @ by_state`."""

    outages: Outages
    outage: Ints  # as those number them
    offset: Floats
    by_state: Floats
    by_noise: Floats  # how much this step's noise takes off the distance
    queued: int  # the steps of the queues that are in the state

    def state(self, x: Floats, estimate: Floats, actuators: Actuators) -> Floats:
        """From the plant's state and its estimate, both less the operating point."""
        ahead = np.arange(self.queued)
        queues = actuators.plan[:, (ahead + 1).clip(max=actuators.plan.shape[1] - 1)]
        queues = queues * (actuators.left[:, None] > ahead[:, None])
        return np.hstack([x, estimate, *actuators.under_way, queues.reshape(len(x), -1)])

    def outlook(self, state: Floats, channels: Ints) -> Outlook:
        z = _single(self.offset) - _single(np.nan_to_num(state)) @ _single(self.by_state)
        z = np.fmax(z, 0).clip(max=_FAR)
        chances = self.outages.chances(channels).take(self.outage, axis=1) - z * z / 2
        best = chances.max(axis=1)
        shares = _exp(chances - best[:, None])
        return Outlook(best + np.log(shares.sum(axis=1)), z, shares, channels)

    def draw_twice(
        self, outlook: Outlook, rows: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Ints, Floats, Floats]:
        """The next step's noise, chains' states and fade, and `p / (p + q)` at those.

        Each of `rows` gets two rows of them: a plain draw from p, and a pushed one from q.
        """
        danger, z, channels = outlook.danger[rows], outlook.distances[rows], outlook.channels[rows]
        way, by_noise = choose(outlook.shares[rows], rng), _single(self.by_noise)
        # A push beyond the rarest event that is looked for would only waste its draw.
        pushes = z.clip(max=math.sqrt(-2 * math.log(self.outages.rarest)))
        plain = rng.standard_normal((len(rows), len(by_noise)))
        # Mirrored, the two draws' shares add up to nearly 1.
        pushed = pushes[np.arange(len(way)), way, None] * by_noise.T[way] - plain
        noise, outage = _paired(plain, pushed), _paired(0 * way, self.outage[way])
        channels, fade = self.outages.draw(channels.repeat(2, axis=0), outage, rng)
        # Each way's chance, times the ratio of the draw's density under its push to the plain one.
        odds = (_single(noise) @ by_noise).reshape(len(rows), 2, -1) * pushes[:, None]
        squares = z * z + pushes * pushes * (by_noise**2).sum(axis=0)
        odds = (odds - (squares / 2 + danger[:, None])[:, None]).reshape(len(noise), -1)
        odds += self.outages.chances_after(channels, fade).take(self.outage, axis=1)
        return noise, channels, fade, 1 / (1 + _exp(odds).sum(axis=1, dtype=float))


def _single(values: Floats) -> Floats:
    return values.astype(np.float32)


def _exp(values: Floats) -> Floats:
    return np.asarray(np.exp(values.clip(-_EXPONENT, _EXPONENT)))


def _paired(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])
