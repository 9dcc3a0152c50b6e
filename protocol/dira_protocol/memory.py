"""The parts of a model's memory that a host may read or write. All others are the graph's own.

The graph remembers the packets of its last `delay + 1` steps, the newest at lag 0. A model lacks
the parts that it has no use for.
"""

from collections.abc import Iterator
from enum import StrEnum

from dira_protocol.layout import Layout
from dira_protocol.model_file import MEMORY


class Part(StrEnum):
    CONTROL = "control"  # (m,) for each lag: the inputs that were sent, less the trim
    PLAN = "plan"  # (plan_steps, m) for each lag: the same, with plans
    CHANCE = "chance"  # (N,) for each lag: that they reached each actuator
    CHANNELS = "belief"  # the chance of each state of each channel's fitted chain

    def tensor(self, lag: int | None = None) -> str:
        """The name of the graph's input."""
        return f"{MEMORY}{self}{'' if lag is None else lag}"


def inputs_in_force(layout: Layout) -> Iterator[tuple[str, bool]]:
    """How a blank memory is told of the inputs at a start: as packets that have surely arrived.

    Each item is a tensor, and whether its rows take those inputs less the trim, or else ones.
    """
    for lag in range(layout.delay + 1):
        yield Part.CONTROL.tensor(lag), True
        yield Part.PLAN.tensor(lag), True
        yield Part.CHANCE.tensor(lag), False
