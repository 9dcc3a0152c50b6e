"""Whether a channel is out, judged from noisy outputs by two more filters for each channel.

One takes the channel to have been sound all along, and the other dead. Each has its own estimate of
the loads, and its innovations' running mean is taken off. So neither a load nor a wrong gain
favours either of them: only whether the plant answers what is sent.

Where channels stand in for each other, no one's loss shows until all are lost, as when a gateway
fails. So one more pair sets the channels as they are believed to be against all of them dead.

They share the gain of the plant's filter, and are kept as their departures from its mean.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.disturbances import output_scale
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.channels import REVIVAL
from dira_trainer.step.estimate.outputs.kalman import Correction
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.estimate.outputs.validation import magnitude
from dira_trainer.step.estimate.probe import SHORTEST
from dira_trainer.step.estimate.queues import moved_up
from dira_trainer.step.estimate.ramp import Ramp, ramped
from dira_trainer.step.inputs import miss_chances
from dira_trainer.step.sent import Sent

_ASTRAY = 4.0  # deviations of an output with a perfect network
_LIKELY = 0.05  # above the chance that is left to a channel believed dead
_HIGH_PASS = 0.6  # the running mean's gain in those steps: at 0.2 a new load passes for an outage
# In nats a step. Short fades and wrong models give bursts of evidence against a channel.
_MOST_FOR, _MOST_AGAINST = 3.0, 1.0
_ALL_OUT = 5.0  # nats that the last pair must have gathered before it counts against each channel


@dataclass(frozen=True)
class OutageMemory:
    """The last axis is the filter: the sound one of each pair, and then the dead ones."""

    departures: Tensor  # (episodes, blocks, size, filters)
    offsets: Tensor  # (episodes, blocks, outputs, filters) the innovations' running mean
    # With a hold, (episodes, N, filters) the steps that it has left, as in `Actuators`.
    # With plans, (episodes, plan_steps, m, filters) the expected inputs.
    filter_queues: Tensor | None
    all_out: Tensor | None  # (episodes, 1) Page's sum of the last pair's evidence


class OutageTest:
    def __init__(self, plant: Plant, model: ObserverModel, delivery: Tensor, steps: int) -> None:
        """`delivery` (1, M) is each channel's mean rate. An input shows within `steps`."""
        self._slow = 1 - _HIGH_PASS / steps
        self._stale = _HIGH_PASS / SHORTEST - _HIGH_PASS / steps
        self._plant, self._model, self._owner = plant, model, torch.tensor(plant.owner)
        self._rates, self._channels = torch.cat([delivery, 0 * delivery], 1), delivery.shape[1]
        self._delivery, self._pairs = delivery, self._channels + (self._channels > 1)
        self._A, self._B = (tensor(model.diagonal(X)) for X in (model.A, model.B @ model.inputs.T))
        self._C = tensor(model.diagonal(model.C))
        self._held_at = torch.tensor(model.held.argmax(axis=0))
        self._input_unit = tensor(model.scaled.input_unit[:, None])
        self._input_of = torch.tensor(model.inputs.argmax(axis=1))
        outputs = model.outputs.sum(axis=1).reshape(model.blocks, -1)
        self._outputs = tensor(outputs.sum(axis=1, keepdims=True).clip(1))
        watched = np.isin(np.arange(len(plant.sensors.C)), plant.track) | (not plant.track)
        self._per_astray = tensor(watched / (_ASTRAY * output_scale(plant)))
        # Five deviations above a chi-squared's mean.
        self._surprise = (self._outputs + 5 * (2 * self._outputs).sqrt()).unsqueeze(2)

    def blank_memory(self, episodes: int) -> OutageMemory:
        plant, filters, queues = self._plant, 2 * self._pairs, None
        blocks, outputs, size = self._C.shape
        if plant.hold_steps:
            queues = zeros(episodes, plant.actuators, filters)
        elif plant.queues:
            queues = zeros(episodes, plant.plan_steps, len(self._owner), filters)
        departures, offsets = (zeros(episodes, blocks, rows, filters) for rows in (size, outputs))
        all_out = zeros(episodes, 1) if self._channels > 1 else None
        return OutageMemory(departures, offsets, queues, all_out)

    @torch.no_grad()
    def step(
        self,
        memory: OutageMemory,
        acted: Sent,
        last: Tensor,
        applied: Tensor,
        correction: Correction,
        error: Tensor,
        ramp: Ramp | None,
        slew: Tensor | None,
    ) -> tuple[Tensor, OutageMemory]:
        """The odds (episodes, M) that each channel is out.

        `last` is the plant's filter's mean before this step, and `applied` what it took to act.
        `error` (episodes, p) is how far the outputs are from where they are wanted.
        With slow actuators, `ramp` is that filter's too, from before this step.
        """
        theirs, queues = self._inputs(memory, acted, last, ramp, slew)
        difference = (theirs - applied.unsqueeze(2)).index_select(1, self._input_of)
        difference = difference.reshape(len(last), self._model.blocks, -1, theirs.shape[2])
        departures = self._A @ memory.departures + self._B @ difference
        shown = self._C @ departures
        innovation = (correction.innovation - shown - memory.offsets) * correction.believed
        misfit = (innovation * (correction.precision @ innovation)).sum(2, True)
        sound, dead = torch.split(misfit.squeeze(2), misfit.shape[3] // 2, 2)
        # Where both fit badly, something else is wrong, and their difference counts for less.
        level = (torch.minimum(sound, dead) / self._outputs).clamp(min=1)
        evidence = 0.5 * ((sound - dead) / level).sum(1)
        evidence, all_out = evidence.clamp(-_MOST_FOR, _MOST_AGAINST), memory.all_out
        if all_out is not None:
            evidence, joint = torch.split(evidence, [self._channels, 1], 1)
            # At rest the pair's evidence is a random walk, and there is nothing to explain.
            astray = magnitude(error * self._per_astray).amax(1, True)
            suspect = torch.maximum(astray - 1, all_out - _ALL_OUT) > 0
            joint = torch.where(suspect, joint, joint.clamp(max=0))
            total = (all_out + joint - REVIVAL).clamp(0, 3 * _ALL_OUT)
            # On passing its threshold it jumps to the top, or it would flicker about it.
            passing = torch.minimum(total - _ALL_OUT, _ALL_OUT - all_out) > 0
            all_out = torch.where(passing, 3 * _ALL_OUT, total)
            # Then a channel comes back alone only on evidence that is strong in most steps.
            against = _MOST_AGAINST + evidence.clamp(min=-_MOST_FOR / 2)
            if self._plant.wireless:  # a step with no readings says nothing
                against = against * correction.believed.flatten(1).amax(1, True)
            evidence = torch.where(all_out > _ALL_OUT, against, evidence)
        # The running mean jumps to an innovation that is far beyond the noise.
        kept = self._surprise / torch.maximum(misfit, self._surprise)
        offsets = memory.offsets + (1 - self._slow * kept) * innovation
        # A slow one outlasts the transient that set it, so it fades quickly where it does harm.
        if self._stale > 0:
            bare = innovation + memory.offsets * correction.believed
            stale = (bare * (correction.precision @ bare)).sum(2, True) < misfit
            offsets = torch.where(stale, (1 - self._stale) * offsets, offsets)
        departures = (departures - correction.gain @ shown) * correction.anchored
        return evidence.exp(), OutageMemory(departures, offsets, queues, all_out)

    def _inputs(
        self,
        memory: OutageMemory,
        acted: Sent,
        last: Tensor,
        ramp: Ramp | None,
        slew: Tensor | None,
    ) -> tuple[Tensor, Tensor | None]:
        """(episodes, m, filters) what each filter takes to have acted, and its new queues."""
        q, queues = self._chances(acted, memory.all_out), memory.filter_queues
        chance = self._to_inputs(q)

        def held() -> Tensor:
            own = memory.departures.flatten(1, 2).index_select(1, self._held_at)
            return own + last.index_select(1, self._held_at).unsqueeze(2)

        def reached(wanted: Tensor) -> Tensor:
            if ramp is None or slew is None:
                return wanted
            before = self._scaled(ramp.applied) if memory.filter_queues is None else held()
            return ramped(wanted, before, self._scaled(slew))

        if queues is not None and acted.plan is not None:
            old = moved_up(queues)
            queues = old + chance.unsqueeze(1) * (acted.plan.unsqueeze(3) - old)
            return reached(queues.narrow(1, 0, 1).squeeze(1) / self._input_unit), queues
        theirs = chance * reached(self._scaled(acted.control))
        if queues is None:
            return theirs + (1 - chance) * reached(0 * theirs) if ramp else theirs, None
        kept = held() + self._scaled(ramp.behind) if ramp else held()
        theirs = theirs + (1 - chance) * reached(self._to_inputs((queues > 0).double()) * kept)
        return theirs, torch.where(q > _LIKELY, self._plant.hold_steps, queues - 1)

    def _scaled(self, inputs: Tensor) -> Tensor:
        return inputs.unsqueeze(2) / self._input_unit

    def _chances(self, acted: Sent, all_out: Tensor | None) -> Tensor:
        """(episodes, N, filters) each actuator's chance of the packets that have just acted."""
        assert acted.links
        served, reach, others = (torch.cat([each] * 2, 1) for each in vars(acted.links).values())
        believed = acted.chance.unsqueeze(2).expand(-1, -1, served.shape[1])
        changed = 1 - others * (1 - self._rates * reach)
        each = believed.scatter(1, served.unsqueeze(1), changed.unsqueeze(1))
        if all_out is None:
            return each
        links = acted.links
        missed = miss_chances(links.served, 1 - self._delivery * links.reach, self._plant.actuators)
        joint = torch.where(all_out > _ALL_OUT, 1 - missed, acted.chance).unsqueeze(2)
        sound, dead = torch.split(each, self._channels, 2)
        return torch.cat([sound, joint, dead, 0 * joint], 2)

    def _to_inputs(self, values: Tensor) -> Tensor:
        return (
            values if values.shape[1] == len(self._owner) else values.index_select(1, self._owner)
        )
