"""How well a chain's bursts of losses match those of the log that it was fitted to."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dira_plant import Channel
from dira_protocol.arrays import Bools, Ints

_GAP_LENGTHS = 64  # beyond these, the distributions are compared at the edges of the bins only


@dataclass(frozen=True)
class Bin:
    """The number of bursts with a length from `shortest` to `longest`."""

    shortest: int
    longest: int
    log: int
    fitted: float  # what the chain expects in as many packets
    memoryless: float  # what independent losses at the same rate would give


@dataclass(frozen=True)
class BurstMatch:
    bins: tuple[Bin, ...]  # none if the log has no loss
    log_mean: float
    fitted_mean: float
    longest: int  # in the log
    longest_chance: float  # about how likely the chain is to give one as long, in as many packets
    gap: float  # the largest difference between the two distribution functions of the length


def burst_lengths(delivered: Bools) -> Ints:
    edges = np.flatnonzero(np.diff(np.pad(delivered, 1, constant_values=True)))
    return edges[1::2] - edges[::2]


def expected_bursts(channel: Channel, packets: int, length: int) -> float:
    """How many bursts of at least this length the chain gives in so many packets, on average."""
    if length > packets:
        return 0.0
    losing = channel.loss[:, None] * channel.transition
    lasts = np.linalg.matrix_power(losing, length).sum(axis=1)
    after_delivery = (channel.stationary * (1 - channel.loss)) @ channel.transition
    # One may begin with the log itself, and the others each after a delivery.
    return float((channel.stationary + (packets - length) * after_delivery) @ lasts)


def match_bursts(channel: Channel, delivered: Bools) -> BurstMatch:
    lengths, packets = np.sort(burst_lengths(delivered)), len(delivered)
    longest, total = int(lengths.max(initial=0)), expected_bursts(channel, packets, 1)
    fitted_mean = packets * (1 - channel.delivery) / total
    if not longest:
        return BurstMatch((), 0.0, fitted_mean, 0, 1.0, 0.0)
    memoryless = Channel.memoryless(1 - delivered.mean())

    def at_least(length: int) -> tuple[int, float, float]:
        return (
            len(lengths) - int(lengths.searchsorted(length)),
            expected_bursts(channel, packets, length),
            expected_bursts(memoryless, packets, length),
        )

    edges = [1, *(2**k + 1 for k in range((longest - 1).bit_length() + 1))]
    bins = []
    for low, high in pairwise(edges):
        (a, b, c), (d, e, f) = at_least(low), at_least(high)
        bins.append(Bin(low, high - 1, a - d, b - e, c - f))
    tails = (at_least(length) for length in {*range(1, _GAP_LENGTHS), *edges})
    gap = max(abs(seen / len(lengths) - expected / total) for seen, expected, _ in tails)
    chance = -math.expm1(-expected_bursts(channel, packets, longest))
    return BurstMatch(tuple(bins), float(lengths.mean()), fitted_mean, longest, chance, gap)
