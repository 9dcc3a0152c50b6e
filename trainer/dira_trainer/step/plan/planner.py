"""The later inputs of a packet, and what is at stake in replacing those that an actuator has."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.queues import Queue
from dira_trainer.step.estimate.ramp import ramped
from dira_trainer.step.inputs import input_bounds
from dira_trainer.step.quadratic import Quadratic

# A served actuator stands in for those whose plans are stale, until they are served in turn.
# If that did not fade, a quadrotor's excess cost would be about twice as high.
_STANDING_IN = 0.5
_URGENCY = 0.25  # an input's stake, beside that of the one before: there is time to replace it


@dataclass(frozen=True)
class PlanShape:
    """How a plan goes on after its first input. Each is (plan_steps − 1, m)."""

    lasting: Tensor  # the share left of the first input's departure from the forecast
    scale: Tensor  # on the forecast


class Planner:
    """Plans are (episodes, plan_steps, m), less the trim.

    They follow the closed loop's forecast, or else repeat one input, which makes them a hold.
    """

    def __init__(
        self, plant: Plant, form: Quadratic, forecasts: bool, learned: PlanShape | None = None
    ) -> None:
        (n, m), self._steps = plant.B.shape, plant.plan_steps
        self._form, self._bounds, self._forecasts = form, input_bounds(plant), forecasts
        self._slew = None if plant.slew is None else tensor(plant.slew)
        self._A, self._B = tensor(plant.A.T), tensor(plant.B.T)
        self._gain = -torch.linalg.solve(form.H, form.G).T  # from z to the change of input
        ahead = torch.arange(self._steps, dtype=torch.float64)[:, None]
        self._later, self._spread_weight = (
            _URGENCY**ahead * (ahead > 0),
            _URGENCY**ahead * form.H.diag(),
        )
        self._lasting = (_STANDING_IN if forecasts else 1.0) ** ahead.expand(-1, m)
        self._scale = torch.ones_like(self._lasting)
        if learned:
            first = torch.zeros(1, m, dtype=torch.float64)
            self._lasting = self._lasting + torch.cat([first, learned.lasting])
            self._scale = torch.cat([first, learned.scale]).exp()
        self._linear: Tensor | None = None  # with no limits the forecast is one product
        if forecasts and not self._bounds:
            self._linear = self._roll(torch.eye(n, dtype=torch.float64), None).flatten(1)

    def wanted(self, z: Tensor, held: Tensor) -> Tensor:
        """The inputs that the loop would apply if every packet arrived."""
        if not self._forecasts:
            u = torch.addmm(held, z, self._gain)
            u = u.clamp(*self._bounds) if self._bounds else u
            return u.unsqueeze(1).expand(-1, self._steps, -1)
        error, above_rest = torch.split(z, list(self._B.T.shape), 1)
        rest = held - above_rest
        if self._linear is None:
            return self._roll(error, rest) + rest.unsqueeze(1)
        return (error @ self._linear).reshape(len(z), self._steps, -1) + rest.unsqueeze(1)

    @torch.no_grad()
    def stakes(self, wanted: Tensor, queue: Queue) -> Tensor:
        """(episodes, N) what is at stake in the queue's later inputs, and in their variance.

        A queue that is about to run out has the trim among them.
        """
        form = self._form
        stale = form.slots(queue.mean - wanted) @ form.coupling
        spread = form.blocks.sum_inputs((queue.variance * self._spread_weight).sum(1))
        return form.blocks.sum_slots((stale * stale * self._later).sum(1)) + spread

    def plan(self, control: Tensor, wanted: Tensor) -> Tensor:
        departure = control.unsqueeze(1) - wanted.narrow(1, 0, 1)
        later = (wanted + self._lasting * departure).narrow(1, 1, self._steps - 1)
        later = later.clamp(*self._bounds) if self._bounds else later
        inputs = [control.unsqueeze(1)]
        if self._slew is None:
            return torch.cat([*inputs, later], 1)
        for each in torch.split(later, 1, 1):
            inputs.append(ramped(each, inputs[-1], self._slew))
        return torch.cat(inputs, 1)

    def _roll(self, error: Tensor, rest: Tensor | None) -> Tensor:
        """The closed loop's inputs, less those at rest."""
        gain, inputs = self._gain[: error.shape[1]], []
        room = self._bounds and rest is not None and [bound - rest for bound in self._bounds]
        for scale in self._scale:
            u = error @ (gain * scale)
            inputs.append(u := u.clamp(*room) if room else u)
            error = torch.addmm(error @ self._A, u, self._B)
        return torch.cat(inputs, 1).reshape(len(error), self._steps, -1)
