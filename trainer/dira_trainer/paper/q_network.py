"""The iterative Q-network: M choices among N actuators, in place of one among N^M schedules.

It maps `(x, h)` to a value for each actuator. The state x stays frozen while the channels are
assigned in turn, and h holds the codes of the choices so far, with zeros for those to come.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.step import tensor
from dira_trainer.paper.settings import PaperSettings


def codes(actuators: int, kind: str) -> Tensor:
    """(N + 1, bits) the code of each actuator, then zeros: row -1 stands for no choice."""
    numbers = torch.arange(actuators + 1).roll(-1)[:, None]
    if kind == "one-hot":
        return (numbers == torch.arange(1, actuators + 1)).float()
    return (numbers >> torch.arange(actuators.bit_length()).flip(0) & 1).float()


class QNetwork:
    """`Q(x, h) = s(x) (relu([x̂, h] W + b) V' + c)`, where `observe` gives x̂ and s.

    All weights are views of the one vector `theta`, so that Adam, the soft update and a
    checkpoint each take a single operation. They start at zero: see `initialise`.
    """

    def __init__(self, plant: Plant, channels: int, settings: PaperSettings) -> None:
        self.code = codes(plant.actuators, settings.code)
        self.states, self.channels = len(plant.A), channels
        self.unit = (
            plant.perfect_network.state_scale if settings.scale_states else np.ones(self.states)
        )
        self._per_unit, self._quadratic = tensor(1 / self.unit), settings.quadratic_growth
        inputs, hidden, N = self.states + channels * self.bits, settings.hidden, plant.actuators
        self._shapes = [(inputs, hidden), (hidden,), (N, hidden), (N,)]
        self.theta = torch.zeros(sum(int(np.prod(shape)) for shape in self._shapes))
        self.W, self.b, self.V, self.c = self.unpack(self.theta)
        self._from_x, *self._from_h = self.W.split([self.states] + [self.bits] * channels)  # type: ignore[no-untyped-call]

    @property
    def bits(self) -> int:
        return self.code.shape[1]

    def unpack(self, vector: Tensor) -> list[Tensor]:
        """W, b, V and c as views of a vector that is laid out like `theta`."""
        parts = vector.split([int(np.prod(shape)) for shape in self._shapes])  # type: ignore[no-untyped-call]
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def initialise(self, rng: np.random.Generator) -> None:
        """Uniform within `±1/√inputs`, as is usual for a linear layer."""
        inputs, hidden = self.W.shape
        for part, fan in ((self.W, inputs), (self.b, inputs), (self.V, hidden), (self.c, hidden)):
            part.copy_(torch.from_numpy(rng.uniform(-1, 1, tuple(part.shape)) / np.sqrt(fan)))

    def observe(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x̂ (episodes, n) and s (episodes, 1), for states less the set-point.

        Costs are quadratic, so the best schedule far out depends on the direction of x alone. Fed
        as it is, a large x would drown h, and every channel would go to the same actuator.
        """
        z = x * self._per_unit
        if not self._quadratic:
            return z.float(), torch.ones(len(x), 1)
        size = 1 + (z * z).sum(1, keepdim=True) / self.states
        return (z / size.sqrt()).float(), size.float()

    def inputs(self, seen: Tensor, choices: Tensor) -> Tensor:
        """`[x̂, h]`, for the choices so far (episodes, M) with -1 for those to come."""
        return torch.cat([seen, self.code[choices].flatten(1)], 1)

    def first_values(self, seen: Tensor, scratch: Tensor | None = None) -> Tensor:
        """(episodes, N) `Q(x, h) / s` for an empty h. `scratch` takes the hidden layer."""
        hidden = torch.addmm(self.b, seen, self._from_x, out=scratch).relu_()
        return torch.addmm(self.c, hidden, self.V.T)

    def select(self, seen: Tensor, choose: Callable[[int, Tensor], Tensor]) -> Tensor:
        """(episodes, M) the schedule, where `choose(j, values)` gives channel j's actuator."""
        drive, schedule = torch.addmm(self.b, seen, self._from_x), list[Tensor]()
        for j in range(self.channels):
            if j:  # only the last choice's part of h is new
                drive = torch.addmm(drive, self.code[schedule[-1]], self._from_h[j - 1])
            schedule.append(choose(j, torch.nn.functional.linear(drive.relu(), self.V, self.c)))
        return torch.cat([choice.unsqueeze(1) for choice in schedule], 1)
