"""The estimator for a plant with noisy outputs: states, loads and held inputs, and outages."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dira_plant import Plant
from dira_protocol import model_file
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.channels import ChannelFilter
from dira_trainer.step.estimate.interface import Estimate, Measurement, Uncertainty
from dira_trainer.step.estimate.outputs.kalman import Action, FilterMemory, KalmanFilter
from dira_trainer.step.estimate.outputs.measured_loads import LoadMemory, MeasuredLoads
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.estimate.outputs.outages import OutageMemory, OutageTest
from dira_trainer.step.estimate.outputs.validation import magnitude
from dira_trainer.step.estimate.probe import Probe
from dira_trainer.step.estimate.queues import HeldInputs, PlannedInputs, QueueBelief, empty_queues
from dira_trainer.step.estimate.ramp import Ramp, ramped, unless_starting
from dira_trainer.step.estimate.silence import SilenceMemory, SilenceTest
from dira_trainer.step.inputs import Blocks
from dira_trainer.step.sent import Sent

_LOOKS = 4  # at each wireless sensor within `settle`, at the least: the fewest that can show a load


@dataclass(frozen=True)
class OutputMemory:
    filtered: FilterMemory
    queues: QueueBelief | None
    outages: OutageMemory | None  # if the channels are tracked
    belief: Tensor | None  # of the `ChannelFilter`, likewise
    sensors: SilenceMemory | None  # with wireless ones
    unread: Tensor | None  # with those and loads: the steps since each output's last reading
    ramp: Ramp | None  # with an `input_rate`
    loads: LoadMemory | None  # with `measured_loads`


class OutputEstimator:
    def __init__(self, plant: Plant, blocks: Blocks, channels: ChannelFilter) -> None:
        self._plant, self._blocks, self._channels = plant, blocks, channels
        self.model = model = ObserverModel(plant)
        self._silence = SilenceTest(plant) if plant.wireless else None
        self._patience = max(2, plant.settle_steps // _LOOKS) * bool(
            plant.wireless and plant.disturbed
        )
        self._output_of = torch.tensor(model.outputs.argmax(axis=1))
        self._filter = KalmanFilter(plant, model)
        self.probe = Probe.of(plant)
        self._outages = OutageTest(plant, model, channels.mean, self.probe.half_period)
        self._state_at, self._held_at, self._output_at = (
            torch.tensor(X.argmax(axis=0)) for X in (model.states, model.held, model.outputs)
        )
        self._state_unit = tensor(model.scaled.state_unit)
        self._input_unit = tensor(model.scaled.input_unit)
        self._slew = None if plant.slew is None else tensor(plant.slew)
        self._C, self._point = tensor(plant.sensors.C.T), tensor(plant.sensors.point)
        self._origin = tensor(plant.operating_point)
        self.push = tensor(model.loads @ model.push.T) * self._state_unit
        self._loads = MeasuredLoads(plant, model) if plant.measured_loads else None
        if self._loads:
            self.push = torch.cat([self.push, tensor(plant.E.T[list(plant.measured_loads)])])

    def blank_memory(self, episodes: int) -> OutputMemory:
        belief = self._channels.blank_memory(episodes)
        return OutputMemory(
            self._filter.blank_memory(episodes),
            empty_queues(self._plant, episodes),
            None if belief is None else self._outages.blank_memory(episodes),
            belief,
            self._silence.blank_memory(episodes) if self._silence else None,
            zeros(episodes, len(self._output_of)) if self._patience else None,
            None if self._slew is None else Ramp.blank(episodes, len(self._slew)),
            self._loads.blank_memory(episodes) if self._loads else None,
        )

    def update(
        self, measured: Measurement, sent: tuple[Sent, ...], memory: OutputMemory, wanted: Tensor
    ) -> Estimate[OutputMemory]:
        blocks, queues, last = self._blocks, memory.queues, memory.filtered.mean
        acted, *later = reversed(sent)
        slew = None if self._slew is None else unless_starting(self._slew, memory.filtered.started)
        took, queues, ramp = self._take(acted, self._held(last), queues, memory.ramp, slew)
        applied, change = took.mean / self._input_unit, took.change / self._input_unit
        action = Action(applied, change.detach(), took.chance.detach(), took.slope.detach())
        if self._slew is not None and isinstance(queues, PlannedInputs):
            # Where the plans that it may be on are far apart, its ramp may be a step off.
            apart = queues.queue_variance.narrow(1, 0, 1).squeeze(1) - self._slew**2
            action = replace(action, variance=apart.clamp(max=self._slew**2) / self._input_unit**2)
        if loads := memory.loads:
            action = replace(action, loads=loads.in_force)
        filtered, correction = self._filter.step(memory.filtered, measured, wanted, action)
        pushes, reports = filtered.mean, {}
        if self._loads and loads:
            shift, loads = self._loads.step(loads, measured.loads, filtered.mean)
            filtered = replace(filtered, mean=filtered.mean + shift)
            pushes = torch.cat([filtered.mean, loads.in_force], 1)
            reports = self._loads.reports(loads)
        state = filtered.mean.index_select(1, self._state_at) * self._state_unit
        outages, belief, sensors = memory.outages, memory.belief, memory.sensors
        acks, uncertainty, unread = None, None, memory.unread
        if self._silence and sensors and measured.polled is not None:
            came = torch.ones_like(measured.values) if measured.came is None else measured.came
            acks, sensors = self._silence.step(
                *(sensors, measured.polled, self._channels.quality(belief, len(last)).delivery),
                *(came.double(), correction.live.index_select(1, self._output_at)),
            )
            awake = self._silence.awake(sensors).index_select(1, self._output_of)
            unheard = 1 - filtered.validation.heard
            if unread is not None:  # no variance foretells a jump in a load
                unread = (unread + 1).clamp(max=self._patience) * (
                    1 - correction.believed.flatten(1)
                )
                unheard = torch.where(unread > self._patience - 0.5, 1, unheard)
            uncertainty = Uncertainty(self._filter.covariance(filtered), awake, unheard)
        if outages and belief is not None:
            error = torch.addmm(self._point - wanted, state.detach(), self._C)
            odds, outages = self._outages.step(
                outages, acted, last, applied, correction, error, memory.ramp, slew
            )
            belief = self._channels.update_by_outage(belief, odds, acks)

        inputs, latest, ahead = [self._held(filtered.mean) if queues else took.mean], queues, ramp
        for each in later:  # they go by their chances alone
            took, latest, ahead = self._take(each, inputs[-1], latest, ahead, slew)
            inputs.append(took.mean)
        held = None
        if latest:
            held = latest.unserved(blocks, inputs[-1] + ahead.behind if ahead else inputs[-1]).mean
            held = held if self._slew is None else ramped(held, inputs[-1], self._slew)
        planned = latest if isinstance(latest, PlannedInputs) else None
        return Estimate(
            OutputMemory(filtered, queues, outages, belief, sensors, unread, ramp, loads),
            self._channels.quality(belief, len(state), gives_up=True),
            state,
            inputs[1:],
            held,
            queue=planned.queue(held) if planned and held is not None else None,
            expiring=latest.expiring(blocks) if isinstance(latest, HeldInputs) else None,
            applied=applied * self._input_unit,
            last=inputs[-1],
            variance=self._variance(filtered) if self._plant.constrained else None,
            loads=pushes,
            uncertainty=uncertainty,
            reports={
                model_file.ESTIMATE: state + self._origin,
                model_file.INNOVATION: correction.normalised.index_select(1, self._output_at),
                **reports,
            },
        )

    def _variance(self, filtered: FilterMemory) -> Tensor:
        size = self.model.size
        at = self._state_at * size + self._state_at % size
        return (
            self._filter.covariance(filtered).flatten(1).index_select(1, at) * self._state_unit**2
        )

    def _held(self, mean: Tensor) -> Tensor:
        return mean.index_select(1, self._held_at) * self._input_unit

    def _take(
        self,
        sent: Sent,
        last: Tensor,
        queues: QueueBelief | None,
        ramp: Ramp | None,
        slew: Tensor | None,
    ) -> tuple[Action, QueueBelief | None, Ramp | None]:
        """What the actuators make of one step's packets, after the input `last`."""
        blocks = self._blocks
        new, chance = sent.control, blocks.to_inputs(sent.chance)
        mean, change, slope = chance * new, new, chance
        if queues:
            old = queues.unserved(blocks, last + ramp.behind if ramp else last)
            change, lost = new - old.mean, 1 - chance
            mean, slope = new - lost * change, lost * old.slope
            queues = queues.after(blocks, sent)
        if ramp and slew is not None:
            last = last if queues else ramp.applied
            got, missed = ramped(new, last, slew), ramped(new - change, last, slew)
            change, queued = got - missed, mean
            mean = missed + chance * change
            ramp = Ramp(mean, queued - mean)
            # A ramp that began late stays behind.
            slope = torch.maximum(slope, (magnitude(mean - last) / slew).clamp(max=1))
        return Action(mean, change, chance, slope), queues, ramp
