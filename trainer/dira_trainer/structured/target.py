"""The target: the state and input at rest that meet the reference under the estimated loads."""

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant, disturbances
from dira_protocol.arrays import Floats
from dira_trainer.control.exportable_law import input_bounds
from dira_trainer.export.step import Memory, Request, tensor

_SWEEPS = 3  # in each step, towards the nearest target within the limits; the next step goes on
_AT_REST = 1e5  # the weight of being at rest, beside that of a tracked output's error
_INDIFFERENCE = 1e-3  # the weight of everything else
_CONDITION = 1e4  # the most that those weights may differ, for the sweeps to settle in a second
_LAPSING = 3  # a hold shorter than this many turns of the channels often runs out


class Target:
    """It follows the loads' estimate, and no error is integrated, so nothing winds up."""

    def __init__(self, plant: Plant, push: Floats, channels: int) -> None:
        """`push` (size, n) turns the filter's mean into the loads' push on the state."""
        self._plant, self._bounds = plant, input_bounds(plant) if plant.disturbed else None
        self._origin, self._C = tensor(plant.operating_point), tensor(plant.sensors.C.T)
        self._point = tensor(plant.sensors.point)
        self._lapses = (
            plant.disturbed and plant.packet_life < 1 + _LAPSING * plant.actuators / channels
        )
        if not plant.disturbed:
            return
        rest, best = plant.equilibrium, plant.perfect_network
        self._by_loads, self._by_reference = (
            tensor(push @ rest.by_push.T),
            tensor(rest.by_reference.T),
        )
        self._reference_point = tensor(plant.sensors.point[list(plant.track)])
        if self._bounds:
            self._shift, self._relax = map(tensor, _giving_way(plant))
        self._gain = tensor(best.gain.T)
        scaled_gain = best.gain * best.state_scale / best.input_scale[:, None]
        self._as_state = tensor(
            (np.linalg.pinv(scaled_gain, 1e-9) / best.input_scale).T * best.state_scale
        )
        self._most_boost = _LAPSING * max(1.0, plant.actuators / channels)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of its memory."""
        names = ["splitting"] * bool(self._bounds) + ["boost", "wanted"] * self._lapses
        return dict.fromkeys(names, (len(self._plant.trim),))

    def aim(self, request: Request, memory: Memory, mean: Tensor) -> tuple[Tensor, Tensor, Memory]:
        """The state and the input to steer to, less their operating points."""
        (n, m), plant = self._plant.B.shape, self._plant
        if plant.disturbed:
            both = mean @ self._by_loads
            if request.reference is not None:
                both = torch.addmm(
                    both, request.reference - self._reference_point, self._by_reference
                )
        else:
            both = torch.zeros(len(mean), n + m, dtype=mean.dtype)
        x, u = torch.split(both, [n, m], 1)
        if request.setpoint is not None and not plant.track:
            x = x + (request.setpoint - self._origin)
        if not self._bounds:
            return x, u, {}
        # Douglas-Rachford splitting, for the least harmful change that brings u within its limits.
        low, high = (bound - u for bound in self._bounds)
        split = memory["splitting"] * (torch.maximum(low, -high).amax(1, True) > 0).double()
        for _ in range(_SWEEPS):
            change = split.clamp(low, high)
            split = torch.addmm(split - change, 2 * change - split, self._relax)
        change = split.clamp(low, high)
        return torch.addmm(x, change, self._shift), u + change, {"splitting": split}

    def design_state(
        self, memory: Memory, error: Tensor, held: Tensor | None, rest: Tensor, applied: Tensor
    ) -> tuple[Tensor, Memory]:
        """`Design`'s z, from the state's error, the held input and the input at rest.

        An actuator that falls to its trim between packets applies too little on average. Its
        packets are boosted until its mean input is the one that a perfect network would give.
        """
        updated = {}
        if self._lapses:
            wanted = torch.addmm(rest, -error, self._gain)
            most = self._most_boost * torch.maximum(rest, -rest)
            boost = memory["boost"] + 4 / self._plant.settle_steps * (memory["wanted"] - applied)
            updated["wanted"] = (wanted.clamp(*self._bounds) if self._bounds else wanted).detach()
            updated["boost"] = boost.clamp(-most, most).detach()
            rest = rest + updated["boost"]
        if held is not None:
            return torch.cat([error, held - rest], 1), updated
        # With no hold, the law acts on the state alone: on the error that would call for `rest`.
        return (
            torch.addmm(error, -rest, self._as_state) if self._plant.disturbed else error
        ), updated

    def outputs(self, x: Tensor) -> Tensor:
        return torch.addmm(self._point, x, self._C)


def _giving_way(plant: Plant) -> tuple[Floats, Floats]:
    """For a change of the input at rest: the state's change with it, and the harm's resolvent."""
    best, tracked = plant.perfect_network, list(plant.track)
    x, u, n = best.state_scale, best.typical_input, len(plant.A)
    rest = _AT_REST * np.hstack([(np.eye(n) - plant.A) * x, -plant.B * u]) / x[:, None]
    missed = plant.sensors.C[tracked] * x / disturbances.output_scale(plant)[tracked, None]
    missed = np.vstack([missed, _INDIFFERENCE * np.eye(n)])
    harm = np.vstack([rest, np.pad(missed, ((0, 0), (0, len(u))))])
    shift = -np.linalg.lstsq(harm[:, :n], harm[:, n:], rcond=None)[0]
    _, sizes, directions = np.linalg.svd(harm @ np.vstack([shift, np.eye(len(u))]))
    # An input that no state at rest can match outweighs every error, but need not by much.
    top = (
        min(sizes[0], 10 * max(float(np.linalg.norm(missed @ shift, 2)), 1.0)) ** 2
        + _INDIFFERENCE**2
    )
    weights = (sizes**2).clip(top / _CONDITION, top)
    penalty = np.sqrt(weights[0] * weights[-1])
    relax = directions.T * (penalty / (weights + penalty)) @ directions
    return (shift * x[:, None] / u).T, relax * u / u[:, None]
