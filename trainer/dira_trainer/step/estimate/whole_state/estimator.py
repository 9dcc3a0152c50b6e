"""The estimator for a plant whose whole state is measured exactly. Only arrivals are unknown."""

from dataclasses import dataclass

from torch import Tensor

from dira_plant import Plant
from dira_trainer.export.memory import zeros
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.channels import ChannelFilter
from dira_trainer.step.estimate.interface import Estimate, Measurement
from dira_trainer.step.estimate.probe import SHORTEST, Probe
from dira_trainer.step.estimate.whole_state.arrivals import ArrivalMemory, ArrivalTest
from dira_trainer.step.inputs import Blocks, miss_chances
from dira_trainer.step.sent import Sent


@dataclass(frozen=True)
class WholeStateMemory:
    arrivals: ArrivalMemory
    belief: Tensor | None  # of the `ChannelFilter`, if the channels are tracked


class WholeStateEstimator:
    def __init__(self, plant: Plant, blocks: Blocks, channels: ChannelFilter) -> None:
        self._plant, self._blocks, self._channels = plant, blocks, channels
        self._arrivals, self._origin = ArrivalTest(plant, blocks), tensor(plant.operating_point)
        self.push = zeros(0, len(plant.A))
        # With no queue, every step without a packet is a change of input.
        self.probe = Probe.of(plant, SHORTEST) if plant.queues else None

    def blank_memory(self, episodes: int) -> WholeStateMemory:
        return WholeStateMemory(
            self._arrivals.blank_memory(episodes), self._channels.blank_memory(episodes)
        )

    def update(
        self,
        measured: Measurement,
        sent: tuple[Sent, ...],
        memory: WholeStateMemory,
        wanted: Tensor,
    ) -> Estimate[WholeStateMemory]:
        blocks, channels, belief = self._blocks, self._channels, memory.belief
        acted, *later = reversed(sent)
        links, sound = acted.links, acted.chance
        if links:
            sound = 1 - miss_chances(links.served, 1 - channels.mean * links.reach, blocks.count)
        odds, arrivals = self._arrivals.weigh(measured, acted, sound, memory.arrivals)
        if links and belief is not None:
            belief = channels.update(belief, odds.gather(1, links.served), links)
        state, quality = measured.values - self._origin, channels.quality(belief, len(odds))
        memory = WholeStateMemory(arrivals, belief)
        if arrivals.holds is None:
            under_way = [blocks.to_inputs(each.chance) * each.control for each in later]
            return Estimate(memory, quality, state, under_way)
        packets, under_way = arrivals.holds.believed, []
        for each in later:
            held = packets.held(blocks)
            under_way.append(held + blocks.to_inputs(each.chance) * (each.control - held))
            packets = packets.after(each)
        queue = packets.queue(blocks) if self._plant.plan_steps > 1 else None
        return Estimate(memory, quality, state, under_way, packets.held(blocks), queue)
