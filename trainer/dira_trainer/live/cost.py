"""What a live loop really cost, to set beside what its simulation does."""

from dataclasses import replace

import numpy as np
import torch

from dira_plant import Channel, Plant
from dira_plant.actuators import Actuators
from dira_plant.channel import reached_actuators
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import BOTH, COMMANDS
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, split_nodes, tensor
from dira_trainer.live.history import History
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.policy import Derived
from dira_trainer.step.sent import Sent

_ESTIMATING = 100  # steps after a gap in which the estimate of states and loads is still settling


def measured_ratio(history: History, arrived: Bools, plant: Plant) -> float:
    """The mean of `x'Wx + u'Ru` about the target and the packets' price, over the floor.

    The history is folded. The inputs follow from which packets arrived, and a state that is not
    measured from a filter that knows that too. NaN with no data.
    """
    count, steps, _ = history.schedule.shape
    reached = np.stack(
        [
            reached_actuators(history.schedule[:, k], arrived[:, k], plant.nodes)
            for k in range(steps)
        ],
        1,
    )[..., : plant.actuators]
    actuators, inputs = Actuators.at_rest(plant, count), []
    for k in range(steps):
        packet = history.plan[:, k] - plant.trim
        actuators = actuators.step(packet, reached[:, k, plant.owner], plant.slew)
        inputs.append(actuators.acting)
    x, u_rest, unseen = _estimated(history, reached, plant)
    u, best = np.stack(inputs, 1) - u_rest, plant.perfect_network
    settling = max(plant.delay + plant.packet_life - 1, _ESTIMATING * plant.estimated)
    if plant.slew is not None:  # after a gap, they are taken to ramp up from the trim
        settling += (np.abs(history.plan[history.present] - plant.trim) / plant.slew).max(initial=0)
    now = np.arange(steps)
    unbroken = now - np.maximum.accumulate(np.where(history.present, -1, now), axis=1)
    costs = (x @ plant.W * x).sum(-1) + (u @ plant.R * u).sum(-1) + unseen
    costs = (costs + plant.packet_cost * (history.schedule >= 0).sum(-1))[unbroken > settling]
    return float(costs.mean()) / best.cost if costs.size else np.nan


@torch.inference_mode()
def _estimated(history: History, reached: Bools, plant: Plant) -> tuple[Floats, Floats, Floats]:
    """The state less its target, the input at rest, and what the estimate's own error costs."""
    count, steps, M = history.schedule.shape
    channel = replace(Channel.memoryless(0.0), carries=BOTH if plant.wireless else COMMANDS)
    derived = Derived(plant, [channel] * M, tracking=False)
    unseen = np.full((count, steps), np.vdot(plant.W, plant.perfect_network.estimation_error))
    weights = _error_weights(plant) if plant.wireless else None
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
        memory = replace(memory, sent=sent, estimator=estimate.memory, target=aim.memory)
        if weights is not None and estimate.uncertainty:
            unseen[:, k] = (estimate.uncertainty.covariance.numpy() * weights).sum((1, 2, 3))
            polls = split_nodes(torch.from_numpy(history.schedule[:, k]), plant.actuators)[1]
            memory = replace(memory, polled=polls + 1)
    return torch.stack(errors, 1).numpy(), torch.stack(inputs, 1).numpy(), unseen


def _error_weights(plant: Plant) -> Floats:
    """W for each block of the filter's covariance, which grows while a sensor is not polled."""
    model = ObserverModel(plant)
    states = model.states * model.scaled.state_unit
    return model.diagonal(states @ plant.W @ states.T)
