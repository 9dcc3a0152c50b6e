"""One whole step: infer what arrived, track the channels, schedule, and compute the control."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dira_plant import Channel, Plant
from dira_plant.channel import reach_matrix
from dira_protocol.model_file import FREE
from dira_trainer.control.exportable_law import (
    Blocks,
    Bounds,
    ControlLaw,
    input_bounds,
    miss_chances,
    user_control,
)
from dira_trainer.export.step import Memory, Request, Response, tensor
from dira_trainer.structured.arrivals import InputEstimator, nothing_sent, pushed
from dira_trainer.structured.channel_filter import ChannelFilter
from dira_trainer.structured.dither import Dither
from dira_trainer.structured.outputs import OutputEstimator
from dira_trainer.structured.plans import Planner
from dira_trainer.structured.q_network import Chooser, QNetwork, greedy
from dira_trainer.structured.queues import Queue


@dataclass(frozen=True)
class InformationState:
    """All that a decision rests on."""

    z: Tensor  # the state of `Design`
    delivery: Tensor  # (episodes, M)
    held: Tensor | None
    memory: Memory
    reports: Memory
    queue: Queue | None = None  # with plans: what the actuators have
    lapse: Tensor | None = None  # with a hold: see `Inference`
    wanted: Tensor | None = None  # by the `Planner`
    later_stakes: Tensor | None = None  # in renewing a plan or a hold


class Estimator:
    """The part of a step that is derived and not learned: all that comes before the schedule."""

    def __init__(self, plant: Plant, channels: Sequence[Channel], tracking: bool) -> None:
        self.plant, self.blocks, self.tracking = plant, Blocks(plant), tracking
        uneven = any(channel.reach is not None for channel in channels)
        self.reach = tensor(reach_matrix(channels, plant.actuators)) if uneven else None
        self.channels = ChannelFilter(channels, plant.delay, gives_up=plant.C is not None)
        self._bounds = input_bounds(plant)
        # With the whole state and no hold, every step without a packet is a change of input.
        steady = tracking and (plant.queues or plant.C is not None)
        self.dither = Dither(plant, self.blocks) if steady else None
        self._inputs = (
            InputEstimator(plant, self.blocks)
            if plant.C is None
            else OutputEstimator(plant, self.blocks, self.channels.mean, tracking)
        )

    def blank_memory(self, episodes: int) -> Memory:
        memory = self._inputs.blank_memory(episodes) | nothing_sent(self.plant, episodes)
        if self.dither:
            memory["phase"] = torch.zeros(episodes, 1, dtype=torch.float64)
        if self.tracking:
            S, M = self.channels.shape
            memory["belief"] = torch.zeros(episodes, S, M, dtype=torch.float64)
            for lag in range(self.plant.delay + 1):
                memory[f"served{lag}"] = torch.zeros(episodes, M, dtype=torch.int64)
                memory[f"others{lag}"] = torch.zeros(episodes, M, dtype=torch.float64)
                memory[f"reach{lag}"] = torch.zeros(episodes, M, dtype=torch.float64)
        return memory

    def estimate(self, request: Request, memory: Memory) -> InformationState:
        found = self._inputs.infer(request, memory)
        delivery, updated = self.channels.mean.expand(len(found.z), -1), found.memory
        if self.tracking and (odds := found.loss_odds) is not None:
            if self.plant.C is None:
                served, *packet = (
                    memory[f"{k}{self.plant.delay}"] for k in ("served", "others", "reach")
                )
                belief = self.channels.update(memory["belief"], odds.gather(1, served), *packet)
            else:
                belief = self.channels.update_by_outage(memory["belief"], odds)
            delivery, updated = self.channels.delivery(belief), updated | {"belief": belief}
        return InformationState(
            found.z, delivery, found.held, updated, found.reports, found.queue, found.lapse
        )

    def bounds(self, held: Tensor | None) -> Bounds | None:
        """The limits on the design's input, which is a change if inputs are held."""
        if self._bounds is None or held is None:
            return self._bounds
        return self._bounds[0] - held, self._bounds[1] - held


@dataclass(frozen=True)
class StructuredPolicy:
    """A `Step`. Training runs its three stages one by one, to learn from what lies between."""

    estimator: Estimator
    network: QNetwork
    law: ControlLaw
    planner: Planner | None = None

    def blank_memory(self, episodes: int) -> Memory:
        return self.estimator.blank_memory(episodes)

    def __call__(self, request: Request, memory: Memory) -> Response:
        estimate = self.estimate(request, memory)
        return self.act(request, memory, estimate, self.schedule(request, estimate))

    def estimate(self, request: Request, memory: Memory) -> InformationState:
        now = self.estimator.estimate(request, memory)
        if now.lapse is not None:
            form = self.network.form
            return replace(
                now, later_stakes=form.blocks.sum_inputs(now.lapse * form.H.diag().detach())
            )
        if not (self.planner and now.queue and now.held is not None):
            return now
        wanted = self.planner.wanted(now.z, now.held)
        return replace(now, wanted=wanted, later_stakes=self.planner.stakes(wanted, now.queue))

    def schedule(
        self, request: Request, now: InformationState, chooser: Chooser = greedy
    ) -> Tensor:
        free = now.delivery
        if request.override is not None:  # the others rank last, and leave every value as it is
            free = torch.where(request.override == FREE, free, 0)
        bounds = self.estimator.bounds(now.held)
        chosen = self.network.choose(request, now.z, free, bounds, chooser, now.later_stakes)
        return request.overrule(chosen)

    def act(
        self, request: Request, memory: Memory, now: InformationState, schedule: Tensor
    ) -> Response:
        estimator, M = self.estimator, schedule.shape[1]
        served = schedule if request.override is None else schedule.clamp(min=0)
        if estimator.reach is None:
            reach = request.unless_idle(torch.ones(schedule.shape, dtype=torch.float64))
        else:
            rows = estimator.plant.actuators * torch.arange(M)
            reach = request.unless_idle(estimator.reach.flatten()[served + rows])
        loss = 1 - now.delivery * reach
        missed = miss_chances(served, loss, estimator.plant.actuators)
        q = 1 - missed
        u = self.law(now.z, served, q, estimator.bounds(now.held))
        if now.held is not None:
            u = u + now.held
        kept = now.memory
        if estimator.dither:
            dead = estimator.channels.dead(kept["belief"])
            wave, phase = estimator.dither(
                memory["phase"], served, q, torch.where(reach > 0, dead, 1)
            )
            u, kept, limits = u + wave, kept | {"phase": phase}, estimator.bounds(None)
            u = u.clamp(*limits) if limits else u
        others = missed.gather(1, served) / loss
        sent = {"control": u, "chance": q, "served": served, "others": others, "reach": reach}
        if estimator.plant.C is None:
            sound_loss = 1 - estimator.channels.mean * reach
            sent["sound_chance"] = 1 - miss_chances(served, sound_loss, estimator.plant.actuators)
        plan = None
        if self.planner and now.wanted is not None:
            sent["plan"] = self.planner.plan(u, now.wanted)
            plan = user_control(sent["plan"], estimator.plant)
        memory = kept | pushed(memory, estimator.plant.delay, **sent)
        control = user_control(u, estimator.plant)
        return Response(schedule, control, now.delivery, memory, now.reports, plan)
