"""Without ACKs: which packets arrived, and so which inputs are held or still on their way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_trainer.control.exportable_law import Blocks
from dira_trainer.export.step import Memory, Request, tensor
from dira_trainer.structured.residuals import ResidualGenerator

_EVIDENCE = 9.0  # the most, in nats, that one step can say: real noise has outliers


@dataclass(frozen=True)
class Inference:
    loss_odds: Tensor  # (episodes, N) the likelihood of "nothing arrived" over that of "it did"
    forecast: Tensor  # (episodes, n) the state less the set-point, when this step's input will act
    held: Tensor | None  # (episodes, m) what an actuator applies now if its packet is lost
    memory: Memory


class InputEstimator:
    """A new state speaks of the packets sent `delay + 1` steps ago; later ones go by their chances.

    An actuator that holds has one of its last `hold_steps` packets, or else the trim. The memory
    keeps those packets, and for each the chance that it is the one: a hidden Markov model.
    """

    def __init__(self, plant: Plant, blocks: Blocks) -> None:
        self._plant, self._blocks, self._residuals = plant, blocks, ResidualGenerator(plant)
        self._A, self._B = tensor(plant.A), tensor(plant.B)

    def blank_memory(self, episodes: int) -> Memory:
        N, m, T = self._plant.actuators, len(self._plant.trim), self._plant.hold_steps
        shapes: dict[str, tuple[int, ...]] = {"expected": (m,)}
        for lag in range(self._plant.delay + 1):
            shapes |= {f"control{lag}": (m,), f"chance{lag}": (N,)}
        if T:
            shapes |= {"packets": (T, m), "holding": (T, N)}
        return {k: torch.zeros(episodes, *v, dtype=torch.float64) for k, v in shapes.items()}

    def infer(self, request: Request, deviation: Tensor, memory: Memory) -> Inference:
        plant, state = self._plant, request.state.detach()
        sent = [(memory[f"control{k}"], memory[f"chance{k}"]) for k in range(plant.delay + 1)]
        updated = {"expected": self._residuals.expect(state)}
        u, q = sent.pop()
        if not plant.hold_steps:
            odds = self._odds(state, memory["expected"], u.detach(), q, request.observed)
            under_way = (self._blocks.to_inputs(q) * u for u, q in reversed(sent))
            return Inference(odds, forecast(self._A, self._B, deviation, under_way), None, updated)

        packets, holding = memory["packets"], memory["holding"]
        odds, posterior = self._odds_when_held(state, memory, u.detach(), q, request.observed)
        packets, holding = _push(u, packets), posterior
        updated |= {"packets": packets, "holding": holding}
        for u, q in reversed(sent):
            held = self._mean(packets, holding)
            applied = held + self._blocks.to_inputs(q) * (u - held)
            deviation = forecast(self._A, self._B, deviation, [applied])
            packets, holding = _push(u, packets), _push(q, holding * (1 - q).unsqueeze(1))
        return Inference(odds, deviation, self._mean(packets, holding), updated)

    def _odds(
        self, state: Tensor, expected: Tensor, u: Tensor, q: Tensor, observed: Tensor | None
    ) -> Tensor:
        residuals, mean = self._residuals, self._blocks.to_inputs(q) * u
        signal, shortfall = residuals.signal(u), residuals.shortfall(state, expected, mean)
        against = signal * (0.5 * signal + shortfall) / residuals.variance(mean, mean * u)
        evidence = self._blocks.sum_inputs(against).clamp(-_EVIDENCE, _EVIDENCE)
        return (evidence if observed is None else evidence * observed).exp()

    def _odds_when_held(
        self, state: Tensor, memory: Memory, u: Tensor, q: Tensor, observed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The odds of a loss, and which packet each actuator has held since."""
        residuals, holding, q = self._residuals, memory["holding"], q.unsqueeze(1)
        T, trim = holding.shape[1], torch.zeros(len(u), 1, u.shape[1], dtype=u.dtype)
        # The hypotheses: the new packet, each of the T before it, and the trim.
        values = torch.cat([u.unsqueeze(1), memory["packets"].detach(), trim], 1)
        if_lost = torch.cat([holding, (1 - holding.sum(1, keepdim=True)).clamp(min=0)], 1)
        weighted = self._blocks.to_inputs(torch.cat([q, (1 - q) * if_lost], 1)) * values
        mean = weighted.sum(1)
        misfit = residuals.signal(values) + residuals.shortfall(
            state, memory["expected"], mean
        ).unsqueeze(1)
        variance = residuals.variance(mean, (weighted * values).sum(1)).unsqueeze(1)
        evidence = self._blocks.sum_inputs(misfit * misfit / (-2 * variance))
        evidence = (evidence - evidence.amax(1, keepdim=True)).clamp(min=-_EVIDENCE)
        likelihood = (evidence if observed is None else evidence * observed.unsqueeze(1)).exp()
        arrived, older = likelihood.narrow(1, 0, 1), likelihood.narrow(1, 1, T + 1) * if_lost
        joint = torch.cat([q * arrived, (1 - q) * older], 1)
        posterior = joint.narrow(1, 0, T) / joint.sum(1, keepdim=True)
        return older.sum(1) / arrived.squeeze(1), posterior

    def _mean(self, packets: Tensor, holding: Tensor) -> Tensor:
        return (packets * self._blocks.to_inputs(holding)).sum(1)


def pushed(memory: Memory, delay: int, **sent: Tensor) -> Memory:
    """The memory's queues "name0" to "name{delay}", with this step's values at their front."""
    queues = {}
    for name, value in sent.items():
        if f"{name}0" in memory:
            queues[f"{name}0"] = value
            queues |= {f"{name}{k + 1}": memory[f"{name}{k}"] for k in range(delay)}
    return queues


def _push(newest: Tensor, queue: Tensor) -> Tensor:
    return torch.cat([newest.unsqueeze(1), queue], 1).narrow(1, 0, queue.shape[1])
