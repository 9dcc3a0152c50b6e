"""How few channels would do for stability, at any cost."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from dira_plant import Channel, Plant
from dira_plant.reading.channels import MAX_CHANNELS
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.proofs import disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

_BUDGET, _TRIAL_BUDGET = 3e11, 1e11  # floating-point operations, in all and for one count


def fewest_channels(
    plant: Plant, search: Search, channels: Sequence[Channel], best: int | None
) -> tuple[int | None, int | None]:
    """An estimate, and the fewest for which a certificate was found, which is `best` so far.

    The best channels are taken first, and then copies of the best. The estimate is the fewest
    that no proof rules out, and whose `−log loss` adds up to `log |λ|²` over the unstable poles.
    Fades enter by the proofs alone, because a schedule can spread an actuator's packets in time.
    """
    parts = unstable_parts(plant)
    shares = (search.need + 1e-9) / (search.need + 1e-9).sum()
    order = np.argsort(-fading.capacity(channels, plant) @ shares, kind="stable")
    order = np.concatenate([order, np.full(max(MAX_CHANNELS - len(order), 0), order[0])])
    ranked = [channels[j] for j in order]
    steady = [Channel.memoryless(1 - c.delivery, reach=c.reach) for c in channels]
    supply = (fading.capacity(steady, plant) @ shares)[order].cumsum()
    demand = sum(2 * float(np.log(part.poles).sum()) for part in parts)

    def possible(count: int) -> bool:
        return bool(supply[count - 1] > demand) and not disprove(plant, parts, ranked[:count])

    estimate = low = bisect_left(range((best or len(ranked)) + 1), True, 1, key=possible)
    count, limit = low, search.spent + _BUDGET
    for _ in range(math.ceil(math.log2(len(channels))) + 4):
        if search.spent >= limit or count >= (best or len(ranked) + 1):
            break
        if found := search.run(ranked[:count], _TRIAL_BUDGET):
            best = len(found.channels)
        else:
            low = count + 1
        count = low + low // 4 if best is None else (low + best) // 2
    if best is None:
        return estimate if estimate <= len(ranked) else None, None
    return min(estimate, best), best
