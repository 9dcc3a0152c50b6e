"""What a live loop really cost, to set beside what its simulation does."""

import numpy as np
import torch

from dira_plant import Channel, Plant
from dira_plant.actuators import Actuators
from dira_plant.channel import reached_actuators
from dira_protocol.arrays import Bools, Floats
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, tensor
from dira_trainer.live.history import History
from dira_trainer.step.policy import Derived, Memory
from dira_trainer.step.sent import Sent

_ESTIMATING = 100  # steps after a gap in which the estimate of states and loads is still settling


def measured_ratio(history: History, arrived: Bools, plant: Plant) -> float:
    """The mean of `x'Wx + u'Ru` about the target, over the perfect network's. NaN with no data.

    The history is folded. The inputs follow from which packets arrived, and a state that is not
    measured from a filter that knows that too.
    """
    count, steps, _ = history.schedule.shape
    reached = np.stack(
        [
            reached_actuators(history.schedule[:, k], arrived[:, k], plant.actuators)
            for k in range(steps)
        ],
        1,
    )
    actuators, inputs = Actuators.at_rest(plant, count), []
    for k in range(steps):
        actuators = actuators.step(history.plan[:, k] - plant.trim, reached[:, k, plant.owner])
        inputs.append(actuators.acting)
    x, u_rest = _estimated(history, reached, plant)
    u, best = np.stack(inputs, 1) - u_rest, plant.perfect_network
    settling = max(plant.delay + plant.packet_life - 1, _ESTIMATING * plant.estimated)
    unseen = np.vdot(plant.W, best.estimation_error)  # the estimate's own error, by the model
    now = np.arange(steps)
    unbroken = now - np.maximum.accumulate(np.where(history.present, -1, now), axis=1)
    costs = ((x @ plant.W * x).sum(-1) + (u @ plant.R * u).sum(-1))[unbroken > settling]
    return float(costs.mean() + unseen) / best.cost if costs.size else np.nan


@torch.inference_mode()
def _estimated(history: History, reached: Bools, plant: Plant) -> tuple[Floats, Floats]:
    """The state less its target, and the input at rest."""
    count, steps, M = history.schedule.shape
    derived = Derived(plant, [Channel.memoryless(0.0)] * M, tracking=False)
    memory, errors, inputs = derived.blank_memory(count), [], []
    for k in range(steps):
        present, y = history.present[:, k, None], history.state[:, k]
        request = Request(
            tensor(np.nan_to_num(y)),
            setpoint=tensor(history.setpoint[:, k]),
            observed=tensor(present & history.present[:, k - 1, None] & (k > 0)),
            sensors=torch.from_numpy(present & ~np.isnan(y)),
            reference=tensor(history.reference[:, k]) if plant.track else None,
        )
        estimate, aim = derived.locate(request, memory)
        errors.append(estimate.state - aim.state)
        inputs.append(zeros(count, len(plant.trim)) if aim.inputs is None else aim.inputs)
        sent = Sent.recorded(plant, history.plan[:, k], reached[:, k]).after(memory.sent)
        memory = Memory(sent, estimate.memory, aim.memory, None)
    return torch.stack(errors, 1).numpy(), torch.stack(inputs, 1).numpy()
