"""The target: the state and input at rest that meet the reference under the estimated loads.

It follows the loads' estimate, and no error is integrated, so nothing winds up.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_protocol.arrays import Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, tensor
from dira_trainer.step.estimate.interface import Estimate
from dira_trainer.step.inputs import input_bounds
from dira_trainer.step.mpc.optimiser import Course, CourseMemory, Optimiser
from dira_trainer.step.mpc.rows import Rows
from dira_trainer.step.target.compensation import Compensation, CompensationMemory
from dira_trainer.step.target.limits import LimitedTarget, LimitMemory
from dira_trainer.step.target.output_limits import OutputLimits


@dataclass(frozen=True)
class TargetMemory:
    limits: LimitMemory | None
    compensation: CompensationMemory | None
    course: CourseMemory | None


@dataclass(frozen=True)
class Aim:
    """States and inputs are less their operating points, with a row for each episode."""

    memory: TargetMemory
    state: Tensor
    inputs: Tensor | None  # what packets carry at rest; None for the trim
    error: Tensor  # the state when this step's input will act, less its target
    z: Tensor  # the same for the state of `Design`
    course: Course | None = None  # `inputs` and `error` are then those for this step of it


class Target:
    def __init__(self, plant: Plant, push: Tensor, channels: float, missed: Floats) -> None:
        """`push` (loads, n) is each estimated load's push on the state. `missed` is for `Rows`."""
        self._plant, self._output_limits = plant, OutputLimits(plant)
        self._A, self._B, self._C = tensor(plant.A), tensor(plant.B), tensor(plant.sensors.C.T)
        self._origin, self._point = tensor(plant.operating_point), tensor(plant.sensors.point)
        self._tracked = tensor(np.eye(len(self._point))[list(plant.track)])
        self._reference_point = self._point[list(plant.track)]
        self._limits = LimitedTarget.of(plant, self._output_limits)
        self._compensation = Compensation.of(plant, channels)
        self._bounds = input_bounds(plant)
        turn = max(1.0, plant.actuators / channels)
        self.rows = Rows(plant, missed, turn) if plant.constrained else None
        if plant.disturbed:
            rest = plant.equilibrium
            self._by_loads = push @ tensor(rest.by_push.T)
            self._by_reference = tensor(rest.by_reference.T)
        if plant.disturbed or plant.constrained:
            best = plant.perfect_network
            scaled_gain = best.gain * best.state_scale / best.input_scale[:, None]
            self._as_state = tensor(
                (np.linalg.pinv(scaled_gain, 1e-9) / best.input_scale).T * best.state_scale
            )

    def blank_memory(self, episodes: int) -> TargetMemory:
        limits, compensation = self._limits, self._compensation
        return TargetMemory(
            limits.blank_memory(episodes) if limits else None,
            compensation.blank_memory(episodes) if compensation else None,
            CourseMemory.blank(self._plant, self.rows, episodes) if self.rows else None,
        )

    def wanted(self, request: Request) -> Tensor:
        """(episodes or 1, p) the outputs that the request asks for, whatever the loads."""
        if self._plant.track:
            return torch.addmm(self._point, self._reference(request), self._tracked)
        return torch.addmm(self._point, self._setpoint(request), self._C)

    def aim(
        self, request: Request, found: Estimate[object], memory: TargetMemory, mpc: Optimiser | None
    ) -> Aim:
        plant, limits, compensation = self._plant, memory.limits, memory.compensation
        if not (plant.disturbed or mpc):
            x = self._setpoint(request)
            error = forecast(self._A, self._B, found.state - x, found.under_way)
            z = error if found.held is None else torch.cat([error, found.held], 1)
            return Aim(memory, x, None, error, z)
        assert found.loads is not None and found.applied is not None
        x, u = self.rest(request, found.loads)
        if self._limits and limits:
            x, u, limits = self._limits.nearest(x, u, found.state, found.applied, limits)
        error = forecast(self._A, self._B, found.state - x, (v - u for v in found.under_way))
        course = None
        if mpc and memory.course:
            near, u, error = mpc.rows.legs.shortened(x, u, error)
            course = mpc(found, near, u, error, memory.course)
            error, u = (1 - course.share) * error, u + course.inputs.narrow(1, 0, 1).squeeze(1)
        steady = u
        if self._compensation and compensation:
            steady, compensation = self._compensation.steady(error, u, found.applied, compensation)
        if found.held is None:  # the law acts on the state alone: on the error that calls for u
            z = torch.addmm(error, -steady, self._as_state)
        else:
            z = torch.cat([error, found.held - steady], 1)
        steady = steady.clamp(*self._bounds) if self._bounds else steady
        kept = TargetMemory(limits, compensation, course.memory if course else None)
        return Aim(kept, x, steady, error, z, course)

    def rest(self, request: Request, loads: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The state and the input, whatever their limits. By default there are no loads."""
        plant = self._plant
        if not plant.disturbed:
            return self._setpoint(request), zeros(1, len(plant.trim))
        both = zeros(1, sum(plant.B.shape)) if loads is None else loads @ self._by_loads
        if plant.track:
            both = torch.addmm(both, self._reference(request), self._by_reference)
        x, u = torch.split(both, list(plant.B.shape), 1)
        return x if plant.track else x + self._setpoint(request), u

    def outputs(self, aim: Aim) -> Tensor:
        """What it steers to, in the user's units."""
        return self._output_limits.clip(torch.addmm(self._point, aim.state, self._C))

    def _reference(self, request: Request) -> Tensor:
        reference = self._reference_point[None] if request.reference is None else request.reference
        return self._output_limits.clip_reference(reference) - self._reference_point

    def _setpoint(self, request: Request) -> Tensor:
        if request.setpoint is None:
            return torch.zeros_like(self._origin)[None]
        return self._output_limits.clip_move(request.setpoint - self._origin)
