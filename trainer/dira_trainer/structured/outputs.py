"""From measured outputs to the design's state: estimate, test the channels, and aim."""

import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.dynamics import forecast
from dira_protocol import model_file
from dira_trainer.control.exportable_law import Blocks
from dira_trainer.control.observer import ObserverModel
from dira_trainer.export.step import Memory, Request, tensor
from dira_trainer.structured.arrivals import Inference
from dira_trainer.structured.kalman import KalmanFilter
from dira_trainer.structured.outages import OutageTest
from dira_trainer.structured.queues import HeldInputs, PlannedInputs, Sent
from dira_trainer.structured.target import Target

# For the covariance. Else a packet that gets through a dead channel would be taken for a load.
_LEAST_CHANCE = 0.15

_Belief = HeldInputs | PlannedInputs | None


class OutputEstimator:
    """A new reading speaks of the packets sent `delay + 1` steps ago; later ones go by chance."""

    def __init__(self, plant: Plant, blocks: Blocks, delivery: Tensor, tracking: bool) -> None:
        """`delivery` (1, M) is each channel's mean rate."""
        self._plant, self._inputs, model = plant, blocks.to_inputs, ObserverModel(plant)
        self._blocks, units = blocks, model.scaled
        self._belief = PlannedInputs if plant.plan_steps > 1 else HeldInputs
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
        if self._plant.queues:
            shapes |= self._belief.shapes(self._plant)
        return {k: torch.zeros(episodes, *v, dtype=torch.float64) for k, v in shapes.items()}

    def infer(self, request: Request, memory: Memory) -> Inference:
        """The odds are (episodes, M): that each channel is out."""
        plant = self._plant
        acted, *sent = Sent.in_order(memory, plant.delay)
        new, chance = acted.control / self._input_unit, self._inputs(acted.chance)
        change, applied, kept, doubts, belief = new, chance * new, chance, [], None
        if plant.queues:
            belief = self._belief(self._blocks, *(memory[k] for k in self._belief.shapes(plant)))
            old, lost = belief.unserved(self._last_input(memory["mean"])), 1 - chance
            change, kept = new - old.mean / self._input_unit, lost * old.slope
            applied, belief = new - lost * change, belief.after(acted)
            doubts = [(lost * old.variance).detach().sqrt() / self._input_unit]
        possible = torch.where(chance > 0, chance.clamp(min=_LEAST_CHANCE), 0)
        doubts.append((possible * (1 - chance)).sqrt() * change.detach())
        updated, correction = self._filter.step(request, memory, applied, doubts, kept)
        odds, tested = None, Memory()
        if self._outages:
            odds, tested = self._outages.step(memory, new, applied, correction)

        x = updated["mean"] @ self._state
        x_rest, u_rest, aimed = self._target.aim(request, memory, updated["mean"])
        under_way, held, latest = self._under_way(sent, updated["mean"], belief)
        queue = lapse = None
        if isinstance(latest, PlannedInputs) and held is not None:
            queue = latest.queue(held)
        elif isinstance(latest, HeldInputs) and plant.disturbed:
            lapse = (latest.lapsing() * u_rest * u_rest).detach()
        error = forecast(self._A, self._B, x - x_rest, (u - u_rest for u in under_way))
        z, boosted = self._target.design_state(
            memory, error, held, u_rest, applied * self._input_unit
        )
        reports = {
            model_file.ESTIMATE: x + self._origin,
            model_file.TARGET: self._target.outputs(x_rest),
            model_file.INNOVATION: correction.normalised().index_select(1, self._output_at),
        }
        updated |= tested | aimed | boosted | (belief.memory if belief else {})
        return Inference(odds, z, held, updated, reports, (x_rest, u_rest), queue, lapse)

    def _under_way(
        self, sent: list[Sent], mean: Tensor, belief: _Belief
    ) -> tuple[list[Tensor], Tensor | None, _Belief]:
        """The expected inputs that have yet to act, and what is held and believed after them."""
        if belief is None:
            return [self._inputs(each.chance) * each.control for each in sent], None, None
        inputs = [self._last_input(mean)]
        for each in sent:
            old = belief.unserved(inputs[-1]).mean
            inputs.append(old + self._inputs(each.chance) * (each.control - old))
            belief = belief.after(each)
        return inputs[1:], belief.unserved(inputs[-1]).mean, belief

    def _last_input(self, mean: Tensor) -> Tensor:
        return mean.index_select(1, self._held_at) * self._input_unit
