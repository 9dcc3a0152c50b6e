"""Without ACKs, but with the whole state: which packets arrived, and so which inputs are held.

An actuator that holds or plans has one of its last few packets, or else the trim. The memory keeps
what is left of each, and the chance that it is the one: a hidden Markov model.

A packet is judged under the bias that sound channels imply, and the trim under the other.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.interface import Measurement
from dira_trainer.step.estimate.queues import Queue, moved_up, push
from dira_trainer.step.estimate.whole_state.biases import Biases
from dira_trainer.step.estimate.whole_state.residuals import ResidualGenerator
from dira_trainer.step.inputs import Blocks
from dira_trainer.step.sent import Sent

_EVIDENCE = 9.0  # the most, in nats, that one step can say: real noise has outliers
_USUAL_GAIN = 0.05  # of the input's running mean: about as quick as the biases follow a change
_SURPRISE = 9.0  # a squared residual that noise gives once in 400 steps


@dataclass(frozen=True)
class Packets:
    """The last T = `packet_life − 1` packets, the newest first."""

    packets: Tensor  # (episodes, T, m), or with plans (episodes, T, plan_steps, m) what is left
    holding: Tensor  # (episodes, T, N) the chance that each is the one in force

    @property
    def next_inputs(self) -> Tensor:
        packets = self.packets
        return packets if packets.dim() == 3 else packets.narrow(2, 0, 1).squeeze(2)

    def held(self, blocks: Blocks) -> Tensor:
        return (self.next_inputs * blocks.to_inputs(self.holding)).sum(1)

    def queue(self, blocks: Blocks) -> Queue:
        weighted = self.packets * blocks.to_inputs(self.holding).unsqueeze(2)
        mean = weighted.sum(1)
        return Queue(mean, ((weighted * self.packets).sum(1) - mean * mean).clamp(min=0))

    def after(self, sent: Sent, holding: Tensor | None = None) -> Self:
        """One step on. Without the evidence in a new `holding`, it goes by the chances."""
        if holding is None:
            holding = push(sent.chance, self.holding * (1 - sent.chance).unsqueeze(1))
        if sent.plan is None:
            return type(self)(push(sent.control, self.packets), holding)
        return type(self)(moved_up(push(sent.plan, self.packets), 2), holding)


@dataclass(frozen=True)
class Holds:
    believed: Packets
    sound_holding: Tensor  # as `Packets.holding`, if the channels were sound
    usual: Tensor  # (episodes, m) the input's running mean


@dataclass(frozen=True)
class ArrivalMemory:
    expected: Tensor  # (episodes, m) by `ResidualGenerator.expect`
    biases: Biases
    holds: Holds | None


class ArrivalTest:
    def __init__(self, plant: Plant, blocks: Blocks) -> None:
        self._plant, self._blocks, self._residuals = plant, blocks, ResidualGenerator(plant)
        self._trim_then_packet = tensor([[0.0], [1.0]])
        self._packet_less_trim = _SURPRISE / 2 * tensor([[-1.0, 1.0]])

    def blank_memory(self, episodes: int) -> ArrivalMemory:
        N, m, T = self._plant.actuators, len(self._plant.trim), self._plant.packet_life - 1
        packets = zeros(episodes, *((T, T + 1, m) if self._plant.plan_steps > 1 else (T, m)))
        believed = Packets(packets, zeros(episodes, T, N))
        holds = Holds(believed, zeros(episodes, T, N), zeros(episodes, m)) if T else None
        return ArrivalMemory(zeros(episodes, m), Biases.blank(episodes, m), holds)

    def weigh(
        self, measured: Measurement, acted: Sent, sound_chance: Tensor, memory: ArrivalMemory
    ) -> tuple[Tensor, ArrivalMemory]:
        """(episodes, N) the likelihood of "nothing arrived" over that of "a packet did".

        `sound_chance` is what `acted.chance` would be if no channel had faded or died.
        """
        with torch.no_grad():
            expected = self._residuals.expect(measured.values)
            if memory.holds is None:
                odds, biases = self._weigh(measured, acted, sound_chance, memory)
                return odds, ArrivalMemory(expected, biases, None)
        odds, biases, holds = self._weigh_held(measured, acted, sound_chance, memory, memory.holds)
        return odds, ArrivalMemory(expected, biases, holds)

    def _shortfall(self, measured: Measurement, memory: ArrivalMemory, mean: Tensor) -> Tensor:
        shortfall = self._residuals.shortfall(measured.values, memory.expected, mean)
        return shortfall.unsqueeze(1) + memory.biases.bias

    def _weigh(
        self, measured: Measurement, acted: Sent, sound_q: Tensor, memory: ArrivalMemory
    ) -> tuple[Tensor, Biases]:
        residuals, inputs = self._residuals, self._blocks.to_inputs
        u, q = acted.control, acted.chance
        mean = inputs(q) * u
        shortfall = self._shortfall(measured, memory, mean)
        square, signal = mean * u, residuals.signal(u).unsqueeze(1)
        variance = residuals.variance(mean, square).unsqueeze(1)
        misfit = self._trim_then_packet @ signal + shortfall
        misfit = misfit * misfit / variance
        # Half the difference, as for a Gaussian; and less where even the better one fits badly.
        least = misfit.amin(1, keepdim=True).clamp(min=_SURPRISE)
        evidence = self._blocks.sum_inputs(self._packet_less_trim @ misfit / least)
        evidence = evidence.squeeze(1).clamp(-_EVIDENCE, _EVIDENCE)
        evidence = evidence if measured.consecutive is None else evidence * measured.consecutive
        expected = signal * inputs(
            torch.cat([_unless_out(q, sound_q).unsqueeze(1), sound_q.unsqueeze(1)], 1)
        )
        spread = variance + expected * (signal - expected)
        biases = memory.biases.updated(shortfall + expected, spread, measured.consecutive)
        return evidence.exp(), biases

    def _weigh_held(
        self,
        measured: Measurement,
        acted: Sent,
        sound_chance: Tensor,
        memory: ArrivalMemory,
        holds: Holds,
    ) -> tuple[Tensor, Biases, Holds]:
        residuals, inputs, holding = self._residuals, self._blocks.to_inputs, holds.believed.holding
        T, consecutive = holding.shape[1], measured.consecutive
        with torch.no_grad():
            # The hypotheses: the new packet, each of the T before it, and the trim.
            q, sound_q = acted.chance.unsqueeze(1), sound_chance.unsqueeze(1)
            values = torch.cat([acted.control.unsqueeze(1), holds.believed.next_inputs], 1)
            if_lost = torch.cat([holding, (1 - holding.sum(1, keepdim=True)).clamp(min=0)], 1)
            believed = torch.cat([q, (1 - q) * holding], 1)
            weighted = inputs(believed) * values
            sound = torch.cat([sound_q, (1 - sound_q) * holds.sound_holding], 1)
            mean = weighted.sum(1)
            shortfall = self._shortfall(measured, memory, mean)
            at_trim, by_packet = torch.split(shortfall, 1, 1)
            misfit = torch.cat([residuals.signal(values) + by_packet, at_trim], 1)
            # The biases take up a wrong gain's steady part, so only changes add to the noise.
            change = mean - holds.usual
            input_variance = ((weighted * values).sum(1) - mean * mean).clamp(min=0)
            variance = residuals.variance(change, input_variance + change * change).unsqueeze(1)
            misfit = misfit * misfit / variance
            least = misfit.amin(1, keepdim=True)
            discount = (least * (2 / _SURPRISE)).clamp(min=2)  # as in `_weigh`
            evidence = self._blocks.sum_inputs((least - misfit) / discount)
            evidence = (evidence - evidence.amax(1, keepdim=True)).clamp(min=-_EVIDENCE)
            evidence = evidence if consecutive is None else evidence * consecutive.unsqueeze(1)
            arrived, older = torch.split(evidence.exp(), [1, T + 1], 1)
            older = older * if_lost
            joint = torch.cat([q * arrived, (1 - q) * older], 1)
            sure = _unless_out(believed.sum(1, True), sound.sum(1, True)) > 0
            means = [(values * inputs(w)).sum(1, True) for w in (believed * sure.double(), sound)]
            spread = residuals.signal(input_variance.sqrt()).unsqueeze(1)
            biases = memory.biases.updated(
                shortfall + residuals.signal(torch.cat(means, 1)),
                variance + spread * spread,
                consecutive,
            )
            usual = holds.usual + _USUAL_GAIN * change
            holding = joint.narrow(1, 0, T) / joint.sum(1, keepdim=True)
        # Gradients flow through the packets, and never through the evidence.
        holds = Holds(holds.believed.after(acted, holding), sound.narrow(1, 0, T), usual)
        return older.sum(1) / arrived.squeeze(1), biases, holds


def _unless_out(chance: Tensor, sound: Tensor) -> Tensor:
    """0 once an outage is the likelier. A bias for a mixture of the two would fit neither."""
    return torch.where(chance + chance < sound, 0, chance)
