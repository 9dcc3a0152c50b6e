"""A whole step under a guard: the learned policy's, or the fallback's.

The learned policy's inputs are cut to their bounds. It goes on estimating while the fallback is in
charge, from the packets that were really sent. A plant that is stable by itself needs only the cut.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dira_protocol import model_file
from dira_protocol.model_file import FREE, IDLE
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import Request, Response, tensor
from dira_trainer.stabilisability.guard import Guard
from dira_trainer.step.guard.envelope import Envelope, EnvelopeMemory, magnitude
from dira_trainer.step.guard.fallback import Fallback, FallbackMemory
from dira_trainer.step.guard.headroom import Headroom, HeadroomMemory
from dira_trainer.step.guard.supervisor import Supervisor, SupervisorMemory
from dira_trainer.step.inputs import input_bounds, user_control
from dira_trainer.step.policy import Memory, Situation, StructuredPolicy


@dataclass(frozen=True)
class GuardedMemory:
    learned: Memory
    envelope: EnvelopeMemory
    fallback: FallbackMemory | None = None
    supervisor: SupervisorMemory | None = None
    headroom: HeadroomMemory | None = None


class GuardedPolicy:
    """A `Step`. It stands aside while the caller overrules a channel, or an actuator is down."""

    def __init__(self, learned: StructuredPolicy, guard: Guard) -> None:
        self._learned, self._plant = learned, (plant := learned.derived.plant)
        self._envelope, self._supervisor = Envelope(plant, guard), Supervisor(plant, guard)
        self._fallback = Fallback(plant, guard) if len(guard.fallback.used) else None
        self._point, self._C = tensor(plant.sensors.point), tensor(plant.sensors.C.T)
        self._outputs, self._inputs, self._states = map(
            tensor, (guard.outputs, guard.inputs, guard.states)
        )
        self._limits = input_bounds(plant)
        cramped = self._fallback and (plant.limited or plant.slew is not None)
        self._headroom = Headroom(plant, guard) if cramped else None
        # For each phase: the fallback's polls, and 1 for each option that is not among them.
        schedule = guard.fallback.schedule
        polls = np.where(schedule >= plant.actuators, schedule, FREE)
        self._polls = torch.tensor(polls)
        self._unpolled = tensor([~np.isin(range(plant.nodes + 1), row) for row in polls])

    def blank_memory(self, episodes: int) -> GuardedMemory:
        return GuardedMemory(
            self._learned.blank_memory(episodes),
            self._envelope.blank_memory(episodes),
            self._fallback.blank_memory(episodes) if self._fallback else None,
            self._supervisor.blank_memory(episodes) if self._fallback else None,
            self._headroom.blank_memory(episodes) if self._headroom else None,
        )

    def __call__(self, request: Request, memory: GuardedMemory) -> Response[GuardedMemory]:
        learned, fallback, free = self._learned, self._fallback, _left_free(request)
        x, u = learned.derived.target.rest(request)
        y, asked = request.state - self._point, x @ self._C
        came = 1 + zeros(1, 1) if request.sensors is None else request.sensors.double()
        error = came * magnitude(y - asked)
        envelope = self._envelope(request, asked, error, free, memory.envelope)
        width = 1 + envelope.guard_leeway
        now = learned.observe(request, memory.learned)
        if not (fallback and memory.fallback and memory.supervisor):
            schedule = learned.schedule(request, now.information)
            response = learned.plan(request, memory.learned, now, schedule)
            packets = self._cut(response, u, width)
            cut = magnitude(packets - _packets(response)).flatten(1).amax(1, keepdim=True) > 0
            return self._sent(response, packets, cut, GuardedMemory(response.memory, envelope))

        phase, rest = fallback.phase(memory.fallback), fallback.rest(x, u)
        c = fallback.estimate(y, came, phase, memory.fallback)
        supervisor = self._supervisor(
            (error / self._outputs).amax(1, keepdim=True) / width,
            (magnitude(c - rest) / fallback.bounds).amax(1, keepdim=True) / width,
            (fallback.expected[phase] - came).amax(1, keepdim=True),
            memory.supervisor,
        )
        headroom = memory.headroom
        allowed = torch.where(headroom.aside, 0, free) if headroom else free
        in_charge = supervisor.guard_tripped * allowed > 0
        given = FREE if request.override is None else request.override
        if self._plant.wireless:
            given = torch.where(free > 0, self._polls[phase], given)
        request = replace(request, override=torch.where(in_charge, fallback.schedule[phase], given))
        schedule = self._schedule(request, now, phase, free)
        response = learned.plan(request, memory.learned, now, schedule)
        moves = fallback.packets(c - rest, phase)
        own = u.unsqueeze(1) + moves
        own = own.clamp(*self._limits) if self._limits else own
        packets = torch.where(in_charge.unsqueeze(1), own, self._cut(response, u, width))
        believed = _within(now.estimate.state, x, width * self._states)
        borrowed, sent = fallback.borrowed(believed, memory.fallback), response.memory.sent[0]
        if self._headroom and headroom:
            overruled, error = free - in_charge.double() < 1, borrowed - rest
            headroom = self._headroom(u, _first(moves), error, sent, overruled, headroom)
        c = torch.where(in_charge, c, borrowed)
        chances = torch.where(in_charge, fallback.chances[phase], sent.chance)
        predicted = fallback.predict(c, packets, chances, phase)
        kept = GuardedMemory(response.memory, envelope, predicted, supervisor, headroom)
        return self._sent(response, packets, in_charge, kept)

    def _schedule(self, request: Request, now: Situation, phase: Tensor, free: Tensor) -> Tensor:
        """The fallback's polls always go out, and nobody else polls the same sensors."""
        information, N = now.information, self._plant.actuators
        if not (self._plant.wireless and information.bids and request.override is not None):
            return self._learned.schedule(request, information)
        allowed = torch.maximum(self._unpolled[phase], 1 - free)
        stakes = information.bids.polls * allowed.narrow(1, N, allowed.shape[1] - N)
        information = replace(information, bids=replace(information.bids, polls=stakes))
        chosen = self._learned.schedule(request, information)
        twice = allowed.gather(1, chosen.clamp(min=0)) == 0
        return request.overrule(torch.where(twice, IDLE, chosen), polling=True)

    def _cut(self, response: Response[Memory], rest: Tensor, width: Tensor) -> Tensor:
        return _within(_packets(response), rest.unsqueeze(1), (width * self._inputs).unsqueeze(1))

    def _sent(
        self, response: Response[Memory], packets: Tensor, acted: Tensor, kept: GuardedMemory
    ) -> Response[GuardedMemory]:
        """The response with these packets in place of its own, in its memory too."""
        control, plan = _first(packets), None if response.plan is None else packets
        newest, *older = response.memory.sent
        learned = replace(
            response.memory, sent=(replace(newest, control=control, plan=plan), *older)
        )
        return Response(
            response.schedule,
            user_control(control, self._plant),
            replace(kept, learned=learned),
            response.quality,
            response.reports | {model_file.FALLBACK: acted.double()},
            None if plan is None else user_control(plan, self._plant),
        )


def _left_free(request: Request) -> Tensor:
    """(episodes or 1, 1) 1 unless the caller overrules something."""
    free = 1 + zeros(1, 1)
    if request.override is not None:
        free = (request.override == FREE).double().amin(1, keepdim=True)
    if request.actuator_up is not None:
        free = free * request.actuator_up.double().amin(1, keepdim=True)
    return free


def _packets(response: Response[Memory]) -> Tensor:
    """(episodes, plan_steps, m) less the trim."""
    sent = response.memory.sent[0]
    return sent.control.unsqueeze(1) if sent.plan is None else sent.plan


def _first(packets: Tensor) -> Tensor:
    return packets.narrow(1, 0, 1).squeeze(1)


def _within(values: Tensor, centre: Tensor, radius: Tensor) -> Tensor:
    return values.clamp(centre - radius, centre + radius)
