"""Whether a channel is out, judged from noisy outputs by two more filters for each channel.

One takes the channel to have been sound all along, and the other dead. Each has its own estimate of
the loads, and its innovations' running mean is taken off. So neither a load nor a wrong gain
favours either of them: only whether the plant answers what is sent.

They share the gain of the plant's filter, and are kept as their departures from its mean.
"""

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.control.observer import ObserverModel
from dira_trainer.export.step import Memory, tensor
from dira_trainer.structured.kalman import Correction
from dira_trainer.structured.queues import moved_up

_LIKELY = 0.05  # above the chance that is left to a channel believed dead
_HIGH_PASS = 0.15  # the running mean's gain: at 0.05 a new load still passes for an outage
# In nats a step. Short fades and wrong models give bursts of evidence against a channel.
_MOST_FOR, _MOST_AGAINST = 3.0, 1.0


class OutageTest:
    """The last axis of a tensor is the filter: each channel sound, and then each channel dead."""

    def __init__(self, plant: Plant, model: ObserverModel, delivery: Tensor) -> None:
        """`delivery` (1, M) is each channel's mean rate."""
        self._plant, self._model, self._owner = plant, model, torch.tensor(plant.owner)
        self._rates = torch.cat([delivery, 0 * delivery], 1)
        self._A, self._B = (tensor(model.diagonal(X)) for X in (model.A, model.B @ model.inputs.T))
        self._held_at = torch.tensor(model.held.argmax(axis=0))
        self._input_unit = tensor(model.scaled.input_unit[:, None])
        self._input_of = torch.tensor(model.inputs.argmax(axis=1))
        outputs = model.outputs.sum(axis=1).reshape(model.blocks, -1)
        self._outputs = tensor(outputs.sum(axis=1, keepdims=True).clip(1))
        self._surprise = (self._outputs + 5 * (2 * self._outputs).sqrt()).unsqueeze(
            2
        )  # chi-squared

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of its memory."""
        model, filters = self._model, self._rates.shape[1]
        shapes: dict[str, tuple[int, ...]] = {
            "departures": (model.blocks, model.size, filters),
            "offsets": (model.blocks, len(model.outputs) // model.blocks, filters),
        }
        if self._plant.hold_steps:
            shapes["left"] = (self._plant.actuators, filters)
        elif self._plant.queues:
            shapes["queues"] = (self._plant.plan_steps, len(self._owner), filters)
        return shapes

    @torch.no_grad()
    def step(
        self, memory: Memory, sent: Tensor, applied: Tensor, correction: Correction
    ) -> tuple[Tensor, Memory]:
        """The odds (episodes, M) that each channel is out.

        `sent` is the last step's control, and `applied` what the plant's filter took to act.
        """
        departures, updated = self._predict(memory, sent, applied)
        shown = correction.C @ departures
        innovation = correction.innovation - shown - memory["offsets"]
        if correction.read is not None:
            innovation = innovation * correction.read
        misfit = (innovation * (correction.precision @ innovation)).sum(2, True)
        sound, dead = torch.split(misfit.squeeze(2), misfit.shape[3] // 2, 2)
        # Where both fit badly, something else is wrong, and their difference counts for less.
        level = (torch.minimum(sound, dead) / self._outputs).clamp(min=1)
        evidence = 0.5 * ((sound - dead) / level).sum(1)
        updated["departures"] = departures - correction.gain @ shown
        # The running mean jumps to an innovation that is far beyond the noise.
        kept = self._surprise / torch.maximum(misfit, self._surprise)
        updated["offsets"] = memory["offsets"] + (1 - (1 - _HIGH_PASS) * kept) * innovation
        return evidence.clamp(-_MOST_FOR, _MOST_AGAINST).exp(), updated

    def _predict(self, memory: Memory, sent: Tensor, applied: Tensor) -> tuple[Tensor, Memory]:
        departures, q, updated = memory["departures"], self._chances(memory), {}
        chance = self._to_inputs(q)
        theirs = chance * sent.unsqueeze(2)
        if self._plant.hold_steps:
            left = memory["left"]  # as in `Actuators`, renewed by any packet that is likely enough
            held = departures.flatten(1, 2).index_select(1, self._held_at)
            held = held + memory["mean"].index_select(1, self._held_at).unsqueeze(2)
            theirs = theirs + (1 - chance) * self._to_inputs((left > 0).double()) * held
            updated = {"left": torch.where(q > _LIKELY, self._plant.hold_steps, left - 1)}
        elif self._plant.queues:
            old, plan = moved_up(memory["queues"]), memory[f"plan{self._plant.delay}"]
            updated = {"queues": old + chance.unsqueeze(1) * (plan.unsqueeze(3) - old)}
            theirs = updated["queues"].narrow(1, 0, 1).squeeze(1) / self._input_unit
        difference = (theirs - applied.unsqueeze(2)).index_select(1, self._input_of)
        difference = difference.reshape(len(sent), self._model.blocks, -1, q.shape[2])
        return self._A @ departures + self._B @ difference, updated

    def _chances(self, memory: Memory) -> Tensor:
        """(episodes, N, filters) each actuator's chance of the packets that have just acted."""
        lag = self._plant.delay
        served, others, reach = (
            torch.cat([memory[f"{name}{lag}"]] * 2, 1) for name in ("served", "others", "reach")
        )
        believed = memory[f"chance{lag}"].unsqueeze(2).expand(-1, -1, served.shape[1])
        changed = 1 - others * (1 - self._rates * reach)
        return believed.scatter(1, served.unsqueeze(1), changed.unsqueeze(1))

    def _to_inputs(self, values: Tensor) -> Tensor:
        return (
            values if values.shape[1] == len(self._owner) else values.index_select(1, self._owner)
        )
