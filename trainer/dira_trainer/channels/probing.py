"""A scenario as a learner may know it: with channels that were fitted from ACKs."""

import math
from dataclasses import replace

import numpy as np

from dira_plant import Channel, Scenario
from dira_plant.channel import Fading, deliveries, reach_matrix
from dira_plant.draws import Seed, Stream
from dira_protocol.arrays import Bools, Ints
from dira_trainer.channels.fit import fit_channels

PROBE_PACKETS = 50_000  # on each channel: a hundred fades, even if they are rare
_PROBE_SEQUENCES = 25  # simulated side by side


def probe(scenario: Scenario, seed: Seed, packets: int = PROBE_PACKETS) -> tuple[Ints, Bools]:
    """Send at least `packets` on each channel to random actuators: the schedule and the ACKs.

    Both are (sequences, steps, M), as `fit_channels` takes them.
    """
    N, M = scenario.plant.actuators, len(scenario.channels)
    rng = Stream.PROBE.generator(seed)
    fading = Fading(scenario.channels, _PROBE_SEQUENCES, int(rng.integers(2**63)))
    reach, steps = reach_matrix(scenario.channels, N), math.ceil(packets / _PROBE_SEQUENCES)
    schedule = rng.integers(N, size=(_PROBE_SEQUENCES, steps, M))
    delivered = np.empty(schedule.shape, dtype=bool)
    for k in range(steps):
        delivered[:, k] = deliveries(fading.draw(), reach, schedule[:, k])
    return schedule, delivered


def measured(scenario: Scenario, seed: Seed, packets: int = PROBE_PACKETS) -> Scenario:
    schedule, delivered = probe(scenario, seed, packets)
    channels = fit_channels(schedule, delivered, scenario.plant.actuators, scenario.layout.channels)
    # A fit keeps every loss off 0, and a plant with near-equal actuators would pay to hedge that.
    fits = (
        Channel.memoryless(0.0, channel.name) if delivered[..., j].all() else channel
        for j, channel in enumerate(channels)
    )
    both = zip(fits, scenario.channels, strict=True)
    return replace(scenario, channels=tuple(replace(a, carries=b.carries) for a, b in both))
