"""The most recent steps of a live loop, on one timeline in which gaps are idle steps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dira_protocol import Experience
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE

_LONGEST_GAP = 64  # a longer one, or a new run, is shortened to this
_SEQUENCE = 500  # steps in each of the pieces that are processed side by side


@dataclass(frozen=True, eq=False)
class History:
    """Arrays with a row for each step, or (sequences, steps, ...) once folded."""

    present: Bools  # false in a gap
    state: Floats  # what was measured: with an estimator the outputs, and NaN for no reading
    setpoint: Floats
    reference: Floats
    plan: Floats  # of one step, unless packets carry plans
    schedule: Ints  # of nodes
    delivered: Bools
    known: Bools

    @classmethod
    def of(cls, batch: Experience) -> Self:
        stride = np.diff(batch.step, prepend=batch.step[0])
        same_run = (np.diff(batch.run, prepend=batch.run[0]) == 0) & (stride > 0)
        stride = np.where(same_run, stride.clip(max=_LONGEST_GAP), _LONGEST_GAP)
        at = np.where(batch.follows, 1, stride).cumsum() - 1
        plan = batch.control[:, None]
        plan = np.concatenate([plan, batch.later], 1) if batch.later.size else plan

        def spread(values: NDArray[Any], fill: int = 0) -> NDArray[Any]:
            timeline = np.full((at[-1] + 1, *values.shape[1:]), fill, values.dtype)
            timeline[at] = values
            return timeline

        return cls(
            present=spread(np.ones(len(batch), dtype=bool)),
            state=spread(batch.state),
            setpoint=spread(batch.setpoint),
            reference=spread(
                batch.reference.reshape(len(batch), -1 if batch.reference.size else 0)
            ),
            plan=spread(plan),
            schedule=spread(batch.schedule, IDLE),
            delivered=spread(batch.delivered),
            known=spread(batch.known),
        )

    def then(self, later: "History") -> "History":
        return History(**{k: np.concatenate([v, vars(later)[k]]) for k, v in vars(self).items()})

    def last(self, steps: int) -> "History":
        """From the oldest of the last `steps` steps that are present."""
        start = np.flatnonzero(self.present)[-steps:][0]
        return History(*(array[start:] for array in vars(self).values()))

    def folded(self) -> "History":
        """Cut into sequences of one length, the last filled up with a gap."""
        filling = -len(self.present) % _SEQUENCE
        shape = (len(self.present) + filling) // _SEQUENCE, _SEQUENCE
        arrays = []
        for array in vars(self).values():
            fill = IDLE if array is self.schedule else 0
            gap = np.full((filling, *array.shape[1:]), fill, array.dtype)
            arrays.append(np.concatenate([array, gap]).reshape(*shape, *array.shape[1:]))
        return History(*arrays)
