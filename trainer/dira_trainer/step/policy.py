"""One whole step: estimate, target, schedule, plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dira_plant import Channel, Plant
from dira_plant.channel import reach_matrix
from dira_protocol import model_file
from dira_protocol.layout import READINGS
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, Response, split_nodes, tensor
from dira_trainer.step.estimate.channels import ChannelFilter
from dira_trainer.step.estimate.interface import Estimate, Estimator, Measurement
from dira_trainer.step.estimate.outputs.estimator import OutputEstimator
from dira_trainer.step.estimate.ramp import ramped
from dira_trainer.step.estimate.whole_state.estimator import WholeStateEstimator
from dira_trainer.step.inputs import Blocks, Bounds, input_bounds, miss_chances, user_control
from dira_trainer.step.mpc.optimiser import Optimiser
from dira_trainer.step.plan.control_law import ControlLaw
from dira_trainer.step.plan.dither import Dither
from dira_trainer.step.plan.planner import Planner
from dira_trainer.step.plan.saturation import SaturationCut
from dira_trainer.step.schedule.polls import PollStakes
from dira_trainer.step.schedule.q_network import Bids, Chooser, QNetwork, greedy
from dira_trainer.step.schedule.rivals import Rivals, even_shares
from dira_trainer.step.sent import Links, Sent
from dira_trainer.step.target.steady import Aim, Target, TargetMemory


@dataclass(frozen=True)
class Memory:
    sent: tuple[Sent, ...]  # in the last `delay + 1` steps, the newest first
    estimator: Any  # its own kind
    target: TargetMemory
    phase: Tensor | None  # of the dither
    polled: Tensor | None = None  # (M,) with wireless sensors: 1 + each channel's last poll


@dataclass(frozen=True)
class InformationState:
    """All that a schedule rests on, with a row for each episode."""

    z: Tensor  # the state of `Design`
    delivery: Tensor  # (M,)
    held: Tensor | None
    renewal: Tensor | None = None  # (N,) what is at stake in renewing a plan or a hold
    bids: Bids | None = None  # with wireless sensors, or a price on packets


@dataclass(frozen=True)
class Situation:
    """What the first two stages found."""

    estimate: Estimate[Any]
    aim: Aim
    information: InformationState
    wanted: Tensor | None = None  # by the `Planner`
    allowed: Tensor | None = None  # the `SaturationCut`'s share that the schedule counted on


class Derived:
    """The parts of a step that follow from the scenario alone, and that no learning changes."""

    def __init__(self, plant: Plant, channels: Sequence[Channel], tracking: bool) -> None:
        self.plant, self.blocks = plant, Blocks(plant)
        uneven = any(channel.reach is not None for channel in channels)
        self.reach = tensor(reach_matrix(channels, plant.actuators)) if uneven else None
        self._bounds, self._tracked = input_bounds(plant), len(channels) * tracking
        self.rivals = Rivals(plant, channels) if plant.rations_slots else None
        self.shares = even_shares(plant, channels)
        # (m,) the chance that a step brings each input nothing, while all want a packet
        loss = 1 - np.mean([c.delivery for c in channels if c.carries != READINGS])
        shares = self.shares[plant.owner]
        self.missed = (1 - shares.clip(max=1) * (1 - loss ** shares.clip(1))).clip(max=0.99)
        self._polling = len(channels) * bool(plant.wireless)
        lag = 0 if plant.wireless else plant.delay  # of the evidence: an ACK has no delay
        kind = OutputEstimator if plant.estimated else WholeStateEstimator
        self.estimator: Estimator[Any] = kind(
            plant, self.blocks, ChannelFilter(channels, lag, tracking)
        )
        self.target = Target(plant, self.estimator.push, self._commanding(channels), self.missed)
        probe = self.estimator.probe
        self.dither = Dither(plant, self.blocks, probe) if tracking and probe else None
        self.saturation = None if plant.constrained else SaturationCut.of(plant)

    def blank_memory(self, episodes: int) -> Memory:
        return Memory(
            Sent.nothing(self.plant, episodes, self._tracked),
            self.estimator.blank_memory(episodes),
            self.target.blank_memory(episodes),
            zeros(episodes, 1) if self.dither else None,
            torch.zeros(episodes, self._polling, dtype=torch.int64) if self._polling else None,
        )

    def _commanding(self, channels: Sequence[Channel]) -> float:
        """About how many channels carry a command in a step."""
        return self.shares[: self.plant.actuators].sum() if self._polling else len(channels)

    def locate(
        self, request: Request, memory: Memory, mpc: Optimiser | None = None
    ) -> tuple[Estimate[Any], Aim]:
        """Where the plant is, and where it should be."""
        polled = None if memory.polled is None else memory.polled - 1
        measured = Measurement(
            request.state, request.sensors, request.observed, polled, request.loads
        )
        wanted = self.target.wanted(request)
        estimate = self.estimator.update(measured, memory.sent, memory.estimator, wanted)
        return estimate, self.target.aim(request, estimate, memory.target, mpc)

    def bounds(self, held: Tensor | None) -> Bounds | None:
        """The limits on the design's input, which is a change if inputs are held."""
        if self._bounds is None or held is None:
            return self._bounds
        return self._bounds[0] - held, self._bounds[1] - held


@dataclass(frozen=True)
class StructuredPolicy:
    """A `Step`. Training runs its stages one by one, to learn from what lies between."""

    derived: Derived
    network: QNetwork
    law: ControlLaw
    planner: Planner | None = None
    polls: PollStakes | None = None
    mpc: Optimiser | None = None

    def blank_memory(self, episodes: int) -> Memory:
        return self.derived.blank_memory(episodes)

    def __call__(self, request: Request, memory: Memory) -> Response[Memory]:
        now = self.observe(request, memory)
        return self.plan(request, memory, now, self.schedule(request, now.information))

    def observe(self, request: Request, memory: Memory) -> Situation:
        """Stages 1 and 2."""
        estimate, aim = self.derived.locate(request, memory, self.mpc)
        saturation, z, allowed = self.derived.saturation, aim.z, None
        if saturation and aim.inputs is not None:
            z, allowed = saturation.for_schedule(z, aim.inputs, aim.error)
        information = InformationState(z, estimate.quality.delivery, estimate.held)
        wanted = renewal = None
        if self.planner and estimate.queue and estimate.held is not None:
            wanted = self.planner.wanted(aim.z, estimate.held)
            if aim.course:
                wanted = wanted + aim.course.inputs - aim.course.inputs.narrow(1, 0, 1)
            renewal = self.planner.stakes(wanted, estimate.queue)
        elif estimate.expiring is not None and aim.inputs is not None:
            dropped = estimate.expiring * aim.inputs * aim.inputs * self.network.form.H.diag()
            renewal = self.derived.blocks.sum_inputs(dropped).detach()
        if aim.course:
            threatened = self.derived.blocks.sum_inputs(aim.course.stakes)
            renewal = threatened if renewal is None else renewal + threatened
        if rivals := self.derived.rivals:
            unsure = estimate.uncertainty
            polls = self.polls(unsure) if self.polls and unsure else zeros(len(z), 1)
            bids = Bids(polls, rivals.prices(estimate.quality), rivals.probing(estimate.quality))
            information = replace(information, bids=bids)
        return Situation(estimate, aim, replace(information, renewal=renewal), wanted, allowed)

    def schedule(
        self, request: Request, now: InformationState, chooser: Chooser = greedy
    ) -> Tensor:
        """Stage 3. It names nodes: the actuators, and then the sensors."""
        free, rivals = now.delivery, self.derived.rivals
        if request.override is not None:  # the others rank last, and leave every value as it is
            free = torch.where(request.left_free(bool(self.polls)), free, 0)
        bounds = self.derived.bounds(now.held)
        chosen = self.network.choose(request, now.z, free, bounds, chooser, now.renewal, now.bids)
        if rivals:
            chosen = torch.where(chosen < rivals.options - 1, chosen, model_file.IDLE)
        return request.overrule(chosen, bool(self.polls))

    def plan(
        self, request: Request, memory: Memory, now: Situation, schedule: Tensor
    ) -> Response[Memory]:
        """Stage 4."""
        derived, plant, quality = self.derived, self.derived.plant, now.estimate.quality
        nodes, polls = schedule, None
        if plant.wireless:
            schedule, polls = split_nodes(nodes, plant.actuators)
        idle = request.override is not None or derived.rivals  # whether a channel can be
        served = schedule.clamp(min=0) if idle else schedule
        if derived.reach is None:
            reach = torch.ones(schedule.shape, dtype=torch.float64)
        else:
            rows = plant.actuators * torch.arange(schedule.shape[1])
            reach = derived.reach.flatten()[served + rows]
        reach = (
            torch.where(schedule < 0, 0, reach) if derived.rivals else request.unless_idle(reach)
        )
        loss = 1 - quality.delivery * reach
        missed = miss_chances(served, loss, plant.actuators)
        q, held, phase = 1 - missed, now.information.held, memory.phase
        u = self.law(now.aim.z, served, q, derived.bounds(held))
        u = u if held is None else u + held
        wanted, rest = now.wanted, zeros(1, 1) if now.aim.inputs is None else now.aim.inputs
        if derived.saturation:
            chance = derived.blocks.to_inputs(q)
            share = derived.saturation.for_plan(u, rest, chance, now.aim.error, now.allowed)
            u = rest + share * (u - rest)
            if wanted is not None:
                wanted = rest.unsqueeze(1) + share.unsqueeze(1) * (wanted - rest.unsqueeze(1))
        if self.mpc and now.aim.course and now.estimate.last is not None:
            rest = now.aim.course.rest
            if plant.slew is not None:
                u = ramped(u, now.estimate.last, tensor(self.mpc.rows.stride))
        if derived.dither and phase is not None and quality.dead is not None:
            dead = torch.where(reach > 0, quality.dead, 1)
            u, phase = derived.dither(u, rest, phase, served, q, dead)
            u = u.clamp(*limits) if (limits := derived.bounds(None)) else u
        plan = self.planner.plan(u, wanted) if self.planner and wanted is not None else None
        links = memory.sent[0].links and Links(served, reach, missed.gather(1, served) / loss)
        sent = Sent(u, q, plan, links).after(memory.sent)
        reports = now.estimate.reports
        if now.aim.course and now.aim.course.excess is not None:
            reports = reports | {model_file.EXCESS: now.aim.course.excess}
        return Response(
            nodes,
            user_control(u, plant),
            Memory(
                sent,
                now.estimate.memory,
                now.aim.memory,
                phase,
                None if polls is None else polls + 1,
            ),
            quality.delivery,
            reports and reports | {model_file.TARGET: derived.target.outputs(now.aim)},
            None if plan is None else user_control(plan, plant),
        )
