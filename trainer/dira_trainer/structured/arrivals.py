"""Without ACKs: which packets arrived, and so which inputs are held or still on their way."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_trainer.control.exportable_law import Blocks
from dira_trainer.export.step import Memory, Request, tensor
from dira_trainer.structured import biases
from dira_trainer.structured.queues import Queue, Sent, moved_up, push
from dira_trainer.structured.residuals import ResidualGenerator

_EVIDENCE = 9.0  # the most, in nats, that one step can say: real noise has outliers
_USUAL_GAIN = 0.05  # of the input's running mean: about as quick as the biases follow a change
_SURPRISE = 9.0  # a squared residual that noise gives once in 400 steps


@dataclass(frozen=True)
class Inference:
    """What a measurement adds to what was sent."""

    loss_odds: Tensor | None  # the likelihood of "nothing arrived" over that of "it did"
    z: Tensor  # the state of `Design` when this step's input will act, less its target
    held: Tensor | None  # (episodes, m) what an actuator applies now if its packet is lost
    memory: Memory
    reports: Memory = field(default_factory=dict)  # further outputs of the model file
    rest: tuple[Tensor, Tensor] | None = None  # the target's state and input, if it is estimated
    queue: Queue | None = None  # with plans
    lapse: Tensor | None = None  # (episodes, m) the mean square of what an expiring hold drops


class InputEstimator:
    """A new state speaks of the packets sent `delay + 1` steps ago; later ones go by their chances.

    An actuator that holds or plans has one of its last few packets, or else the trim. The memory
    keeps what is left of each, and the chance that it is the one: a hidden Markov model.

    A packet is judged under the bias that sound channels imply, and the trim under the other.
    """

    def __init__(self, plant: Plant, blocks: Blocks) -> None:
        self._plant, self._blocks, self._residuals = plant, blocks, ResidualGenerator(plant)
        self._A, self._B = tensor(plant.A), tensor(plant.B)
        self._origin = tensor(plant.operating_point)
        self._trim_then_packet = tensor([[0.0], [1.0]])

    def blank_memory(self, episodes: int) -> Memory:
        N, m, T = self._plant.actuators, len(self._plant.trim), self._plant.packet_life - 1
        shapes: dict[str, tuple[int, ...]] = {"expected": (m,)} | dict.fromkeys(
            biases.NAMES, (2, m)
        )
        shapes |= {f"sound_chance{lag}": (N,) for lag in range(self._plant.delay + 1)}
        if T:
            packets = (T, T + 1, m) if self._plant.plan_steps > 1 else (T, m)
            shapes |= {
                "packets": packets,
                "holding": (T, N),
                "sound_holding": (T, N),
                "usual": (m,),
            }
        return {k: torch.zeros(episodes, *v, dtype=torch.float64) for k, v in shapes.items()}

    def infer(self, request: Request, memory: Memory) -> Inference:
        """The odds are (episodes, N): for each actuator."""
        plant, inputs = self._plant, self._blocks.to_inputs
        deviation = request.state - (self._origin if request.setpoint is None else request.setpoint)
        acted, *sent = Sent.in_order(memory, plant.delay)
        weigh = self._weigh_held if plant.queues else self._weigh
        with torch.no_grad():
            odds, updated = weigh(request, memory, acted.control, acted.chance)
            updated["expected"] = self._residuals.expect(request.state)
        if not plant.queues:
            under_way = (inputs(each.chance) * each.control for each in sent)
            return Inference(odds, forecast(self._A, self._B, deviation, under_way), None, updated)
        packets, holding = _aged(memory["packets"], acted), updated["holding"]
        updated["packets"] = packets
        for each in sent:
            held, q = self._mean(_next_inputs(packets), holding), each.chance
            applied = held + inputs(q) * (each.control - held)
            deviation = forecast(self._A, self._B, deviation, [applied])
            packets, holding = _aged(packets, each), push(q, holding * (1 - q).unsqueeze(1))
        held = self._mean(_next_inputs(packets), holding)
        queue = self._queue(packets, holding) if plant.plan_steps > 1 else None
        return Inference(odds, torch.cat([deviation, held], 1), held, updated, queue=queue)

    def _weigh(
        self, request: Request, memory: Memory, u: Tensor, q: Tensor
    ) -> tuple[Tensor, Memory]:
        residuals, inputs = self._residuals, self._blocks.to_inputs
        sound_q, mean = memory[f"sound_chance{self._plant.delay}"], inputs(q) * u
        shortfall = (
            residuals.shortfall(request.state, memory["expected"], mean).unsqueeze(1)
            + memory["bias"]
        )
        square, signal = mean * u, residuals.signal(u).unsqueeze(1)
        variance = residuals.variance(mean, square).unsqueeze(1)
        misfit = shortfall + signal * self._trim_then_packet
        lost, arrived = torch.split(misfit * misfit / variance, 1, 1)
        evidence = self._blocks.sum_inputs(
            (arrived - lost) / _discount(torch.minimum(lost, arrived))
        )
        evidence = evidence.squeeze(1).clamp(-_EVIDENCE, _EVIDENCE)
        evidence = evidence if request.observed is None else evidence * request.observed
        expected = signal * inputs(
            torch.cat([_unless_out(q, sound_q).unsqueeze(1), sound_q.unsqueeze(1)], 1)
        )
        spread = variance + (expected * (signal - expected)).clamp(min=0)
        return evidence.exp(), biases.updated(
            memory, shortfall + expected, spread, request.observed
        )

    def _weigh_held(
        self, request: Request, memory: Memory, u: Tensor, q: Tensor
    ) -> tuple[Tensor, Memory]:
        """The odds of a loss, and which packet each actuator has held since."""
        residuals, holding, q = self._residuals, memory["holding"], q.unsqueeze(1)
        T, observed = holding.shape[1], request.observed
        # The hypotheses: the new packet, each of the T before it, and the trim.
        values = torch.cat([u.unsqueeze(1), _next_inputs(memory["packets"])], 1)
        if_lost = torch.cat([holding, (1 - holding.sum(1, keepdim=True)).clamp(min=0)], 1)
        believed = torch.cat([q, (1 - q) * holding], 1)
        weighted = self._blocks.to_inputs(believed) * values
        sound_q = memory[f"sound_chance{self._plant.delay}"].unsqueeze(1)
        sound = torch.cat([sound_q, (1 - sound_q) * memory["sound_holding"]], 1)
        mean = weighted.sum(1)
        shortfall = (
            residuals.shortfall(request.state, memory["expected"], mean).unsqueeze(1)
            + memory["bias"]
        )
        at_trim, by_packet = torch.split(shortfall, 1, 1)
        misfit = torch.cat([residuals.signal(values) + by_packet, at_trim], 1)
        # The biases take up a wrong gain's steady part, so only changes of input add to the noise.
        change, doubt = (
            mean - memory["usual"],
            ((weighted * values).sum(1) - mean * mean).clamp(min=0),
        )
        variance = residuals.variance(change, doubt + change * change).unsqueeze(1)
        misfit = misfit * misfit / variance
        least = -(-misfit).amax(1, keepdim=True)
        evidence = self._blocks.sum_inputs((least - misfit) / _discount(least))
        evidence = (evidence - evidence.amax(1, keepdim=True)).clamp(min=-_EVIDENCE)
        likelihood = (evidence if observed is None else evidence * observed.unsqueeze(1)).exp()
        arrived, older = likelihood.narrow(1, 0, 1), likelihood.narrow(1, 1, T + 1) * if_lost
        joint = torch.cat([q * arrived, (1 - q) * older], 1)
        believed = believed * (_unless_out(believed.sum(1, True), sound.sum(1, True)) > 0).double()
        expected = torch.cat(
            [self._mean(values, believed).unsqueeze(1), self._mean(values, sound).unsqueeze(1)], 1
        )
        spread = residuals.signal(doubt.sqrt()).unsqueeze(1)
        updated = biases.updated(
            memory, shortfall + residuals.signal(expected), variance + spread * spread, observed
        )
        updated["usual"] = memory["usual"] + _USUAL_GAIN * change
        updated["holding"] = joint.narrow(1, 0, T) / joint.sum(1, keepdim=True)
        updated["sound_holding"] = sound.narrow(1, 0, T)
        return older.sum(1) / arrived.squeeze(1), updated

    def _mean(self, packets: Tensor, holding: Tensor) -> Tensor:
        return (packets * self._blocks.to_inputs(holding)).sum(1)

    def _queue(self, plans: Tensor, holding: Tensor) -> Queue:
        weighted = plans * self._blocks.to_inputs(holding).unsqueeze(2)
        mean = weighted.sum(1)
        return Queue(mean, ((weighted * plans).sum(1) - mean * mean).clamp(min=0))


def _next_inputs(packets: Tensor) -> Tensor:
    return packets if packets.dim() == 3 else packets.narrow(2, 0, 1).squeeze(2)


def _aged(packets: Tensor, sent: Sent) -> Tensor:
    if sent.plan is None:
        return push(sent.control, packets)
    return moved_up(push(sent.plan, packets), 2)


def _unless_out(chance: Tensor, sound: Tensor) -> Tensor:
    """0 once an outage is the likelier. A bias for a mixture of the two would fit neither."""
    return torch.where(chance + chance < sound, 0, chance)


def _discount(least: Tensor) -> Tensor:
    """2, for a Gaussian's likelihood; and more where even the best hypothesis fits badly."""
    return (least * (2 / _SURPRISE)).clamp(min=2)


def nothing_sent(plant: Plant, episodes: int) -> Memory:
    """The queues of the last `delay + 1` controls, and of each actuator's chance of getting one."""
    shapes = {"control": [len(plant.trim)], "chance": [plant.actuators]}
    if plant.plan_steps > 1:
        shapes["plan"] = [plant.plan_steps, len(plant.trim)]
    return {
        f"{name}{lag}": torch.zeros(episodes, *shape, dtype=torch.float64)
        for name, shape in shapes.items()
        for lag in range(plant.delay + 1)
    }


def pushed(memory: Memory, delay: int, **sent: Tensor) -> Memory:
    """The memory's queues "name0" to "name{delay}", with this step's values at their front."""
    queues = {}
    for name, value in sent.items():
        if f"{name}0" in memory:
            queues[f"{name}0"] = value
            queues |= {f"{name}{k + 1}": memory[f"{name}{k}"] for k in range(delay)}
    return queues
