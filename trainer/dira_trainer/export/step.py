"""One control step as plain torch code: what training runs in batches, and what export traces."""

from dataclasses import dataclass, field
from typing import Any, Generic, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dira_protocol.arrays import Floats, Ints
from dira_protocol.model_file import FREE, IDLE
from dira_trainer.export.memory import M


def tensor(values: ArrayLike) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64)


def split_nodes(schedule: Tensor, actuators: int) -> tuple[Tensor, Tensor]:
    """Each channel's actuator and its sensor, with -1 where it has none."""
    polls = (schedule - actuators).clamp(min=IDLE)
    return torch.where(schedule < actuators, schedule, IDLE), polls


@dataclass(frozen=True)
class Request:
    """The inputs of `dira_protocol.model_file`, one row an episode. None is the usual case."""

    state: Tensor
    setpoint: Tensor | None = None
    override: Tensor | None = None
    actuator_up: Tensor | None = None
    observed: Tensor | None = None
    sensors: Tensor | None = None
    reference: Tensor | None = None
    loads: Tensor | None = None

    def left_free(self, polling: bool) -> Tensor:
        """Which channels the model gives out. One that is `polling` also has `NO_COMMAND`."""
        assert self.override is not None
        return self.override < IDLE if polling else self.override == FREE

    def overrule(self, schedule: Tensor, polling: bool = False) -> Tensor:
        """The schedule with the caller's forced and idle channels put in."""
        if self.override is None:
            return schedule
        return torch.where(self.left_free(polling), schedule, self.override)

    def unless_idle(self, delivery: Tensor) -> Tensor:
        """Each channel's chance of delivery, or 0 where it is out of service."""
        return (
            delivery if self.override is None else torch.where(self.override == IDLE, 0, delivery)
        )

    def mask(self, values: Tensor, worst: float = -torch.inf) -> Tensor:
        """Each actuator's value, or `worst` where it is not available."""
        return values if self.actuator_up is None else torch.where(self.actuator_up, values, worst)


@dataclass(frozen=True)
class Response(Generic[M]):
    schedule: Tensor  # (episodes, M) of nodes: the actuators, and then any sensors
    control: Tensor  # (episodes, m) in the user's units
    memory: M
    quality: Tensor | None = None  # (episodes, M) the delivery chance expected of each channel
    reports: dict[str, Tensor] = field(default_factory=dict)  # further outputs of the file
    plan: Tensor | None = None  # (episodes, plan_steps, m) with plans; the control comes first

    @property
    def packet(self) -> Tensor:
        return self.control if self.plan is None else self.plan


class Step(Protocol[M]):
    """A controller as a pure function. Its tensors' values must never steer its Python."""

    def blank_memory(self, episodes: int) -> M:
        """All zeros: the memory at the start of a run."""

    def __call__(self, request: Request, memory: M) -> Response[M]: ...


class StepPolicy:
    """Runs a `Step` as the simulator's `Policy`."""

    def __init__(self, step: Step[Any]) -> None:
        self._step = step
        self.reset(1)

    def reset(self, episodes: int) -> None:
        self._memory = self._step.blank_memory(episodes)
        self._observed: Tensor | None = torch.zeros(episodes, 1, dtype=torch.float64)

    def step(
        self, states: Floats, reference: Floats | None = None, loads: Floats | None = None
    ) -> tuple[Ints, Floats]:
        moved, d = (None if each is None else tensor(each) for each in (reference, loads))
        missing, came = np.isnan(states), None
        if missing.any():
            states, came = np.where(missing, 0, states), torch.from_numpy(~missing)
        read = torch.from_numpy(states)
        request = Request(read, observed=self._observed, sensors=came, reference=moved, loads=d)
        with torch.inference_mode():
            response = self._step(request, self._memory)
        self._memory, self._observed = response.memory, None
        return response.schedule.numpy(), response.packet.numpy()
