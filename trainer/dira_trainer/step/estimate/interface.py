"""What each estimator takes and gives. `whole_state/` and `outputs/` are the two."""

from dataclasses import dataclass, field
from typing import Generic, Protocol

from torch import Tensor

from dira_trainer.export.memory import M
from dira_trainer.step.estimate.channels import Quality
from dira_trainer.step.estimate.probe import Probe
from dira_trainer.step.estimate.queues import Queue
from dira_trainer.step.sent import Sent


@dataclass(frozen=True)
class Measurement:
    """One step's readings, with a row for each episode."""

    values: Tensor  # (p,) in the user's units; finite even where none came
    came: Tensor | None = None  # (p,) flags; None if all did
    consecutive: Tensor | None = None  # (1,) 1 if the last step was a period ago, else 0; None is 1
    polled: Tensor | None = None  # (M,) with wireless sensors: whom each channel asked, or -1
    loads: Tensor | None = None  # the measured ones, in the user's units; NaN or None if missing


@dataclass(frozen=True)
class Uncertainty:
    """What a poll could tell, in the blocks and the padded outputs of `ObserverModel`."""

    covariance: Tensor  # (blocks, size, size) of the estimate's error
    awake: Tensor  # 1 for each output that is neither silent nor stuck, or is due for another try
    unheard: Tensor  # 1 for each that has had no reading since the start, or for too long


@dataclass(frozen=True)
class Estimate(Generic[M]):
    """States and inputs are less their operating points, with a row for each episode."""

    memory: M
    quality: Quality
    state: Tensor
    under_way: list[Tensor]  # the expected inputs that have yet to act, the oldest first
    held: Tensor | None = None  # (m,) what an actuator applies now if its packet is lost
    queue: Queue | None = None  # with plans: that, and the inputs after it
    expiring: Tensor | None = None  # (m,) with a hold: the chance that it runs out soon
    applied: Tensor | None = None  # (m,) the expected input that has just acted
    last: Tensor | None = None  # (m,) the expected input before the one that is now decided
    variance: Tensor | None = None  # (n,) of the state, if outputs are kept within bounds
    loads: Tensor | None = None  # in the coordinates that `Estimator.push` takes
    uncertainty: Uncertainty | None = None  # with wireless sensors
    reports: dict[str, Tensor] = field(default_factory=dict)  # further outputs of the model file


class Estimator(Protocol[M]):
    """A new measurement speaks of the oldest packets in `sent`. Later ones go by their chances."""

    @property
    def push(self) -> Tensor:
        """From `Estimate.loads` to their push on the state."""

    @property
    def probe(self) -> Probe | None:
        """The test signal that it needs to see a dead channel's return, if any."""

    def blank_memory(self, episodes: int) -> M: ...

    def update(
        self, measured: Measurement, sent: tuple[Sent, ...], memory: M, wanted: Tensor
    ) -> Estimate[M]:
        """`wanted` (episodes, p) is where the outputs are asked to be: the guess at a start."""
