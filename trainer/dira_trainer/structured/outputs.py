"""From measured outputs to the design's state: estimate, test the channels, and aim."""

import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_protocol import model_file
from dira_trainer.control.exportable_law import Blocks
from dira_trainer.control.observer import ObserverModel
from dira_trainer.export.step import Memory, Request, tensor
from dira_trainer.structured.arrivals import Inference, push
from dira_trainer.structured.kalman import KalmanFilter
from dira_trainer.structured.outages import OutageTest
from dira_trainer.structured.target import Target

# For the covariance. Else a packet that gets through a dead channel would be taken for a load.
_LEAST_CHANCE = 0.15


class OutputEstimator:
    """A new reading speaks of the packets sent `delay + 1` steps ago; later ones go by chance."""

    def __init__(self, plant: Plant, blocks: Blocks, delivery: Tensor, tracking: bool) -> None:
        """`delivery` (1, M) is each channel's mean rate."""
        self._plant, self._inputs, model = plant, blocks.to_inputs, ObserverModel(plant)
        units = model.scaled
        self._filter = KalmanFilter(plant, model)
        self._outages = OutageTest(plant, model, delivery) if tracking else None
        self._target = Target(
            plant, model.loads @ model.push.T * units.state_unit, delivery.shape[1]
        )
        self._state, self._input_unit = (
            tensor(model.states * units.state_unit),
            tensor(units.input_unit),
        )
        self._held_at, self._output_at = (
            torch.tensor(X.argmax(axis=0)) for X in (model.held, model.outputs)
        )
        self._A, self._B, self._origin = map(tensor, (plant.A, plant.B, plant.operating_point))

    def blank_memory(self, episodes: int) -> Memory:
        shapes = self._filter.shapes() | self._target.shapes()
        shapes |= self._outages.shapes() if self._outages else {}
        if self._plant.hold_steps:
            shapes["holding"] = (self._plant.hold_steps, self._plant.actuators)
        return {k: torch.zeros(episodes, *v, dtype=torch.float64) for k, v in shapes.items()}

    def infer(self, request: Request, memory: Memory) -> Inference:
        """The odds are (episodes, M): that each channel is out."""
        plant = self._plant
        sent = [(memory[f"control{k}"], memory[f"chance{k}"]) for k in range(plant.delay + 1)]
        u, q = sent.pop()
        new, chance, holding = u / self._input_unit, self._inputs(q), memory.get("holding")
        change, applied, kept, doubts = new, chance * new, chance, []
        if holding is not None:
            last, lasting = memory["mean"].index_select(1, self._held_at), self._lasting(holding)
            old, kept = last * lasting, (1 - chance) * lasting
            change, holding = new - old, _aged(holding, q)
            applied, doubts = old + chance * change, [(kept * (1 - lasting)).sqrt() * last.detach()]
        possible = torch.where(chance > 0, chance.clamp(min=_LEAST_CHANCE), 0)
        doubts.append((possible * (1 - chance)).sqrt() * change.detach())
        updated, correction = self._filter.step(request, memory, applied, doubts, kept)
        odds, tested = None, Memory()
        if self._outages:
            odds, tested = self._outages.step(memory, new, applied, correction)

        x = updated["mean"] @ self._state
        x_rest, u_rest, aimed = self._target.aim(request, memory, updated["mean"])
        under_way, held = self._under_way(sent, updated["mean"], holding)
        error = forecast(self._A, self._B, x - x_rest, (u - u_rest for u in under_way))
        z, boosted = self._target.design_state(
            memory, error, held, u_rest, applied * self._input_unit
        )
        reports = {
            model_file.ESTIMATE: x + self._origin,
            model_file.TARGET: self._target.outputs(x_rest),
            model_file.INNOVATION: correction.normalised().index_select(1, self._output_at),
        }
        updated |= tested | aimed | boosted | ({} if holding is None else {"holding": holding})
        return Inference(odds, z, held, updated, reports, (x_rest, u_rest))

    def _under_way(
        self, sent: list[tuple[Tensor, Tensor]], mean: Tensor, holding: Tensor | None
    ) -> tuple[list[Tensor], Tensor | None]:
        """The expected inputs that have yet to act, and what is held after them."""
        if holding is None:
            return [self._inputs(q) * u for u, q in reversed(sent)], None
        inputs = [mean.index_select(1, self._held_at) * self._input_unit]
        for u, q in reversed(sent):
            old = inputs[-1] * self._lasting(holding)
            inputs.append(old + self._inputs(q) * (u - old))
            holding = _aged(holding, q)
        return inputs[1:], inputs[-1] * self._lasting(holding)

    def _lasting(self, holding: Tensor) -> Tensor:
        """(episodes, m) the chance that a hold has not run out by the next step."""
        oldest = holding.narrow(1, self._plant.hold_steps - 1, 1).squeeze(1)
        return self._inputs((1 - oldest / (holding.sum(1) + 1e-30)).clamp(min=0))


def _aged(holding: Tensor, q: Tensor) -> Tensor:
    """(episodes, T, N) the chance that an actuator holds the packet of each of the last steps."""
    return push(q, holding * (1 - q).unsqueeze(1))
