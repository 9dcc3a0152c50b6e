"""From a trained `Step` to one self-contained ONNX file, checked against the trainer."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor

from dira_plant import Plant, Scenario, Simulator, disturbances, stored_plant
from dira_plant.actuators import as_plan
from dira_plant.plant import open_sided
from dira_plant.simulator import Policy
from dira_protocol import Layout, RunError, model_file
from dira_protocol.files import StrPath, write_atomically
from dira_protocol.model_file import MEMORY, NEXT, Example, ModelInfo
from dira_runtime import Controller, Decision
from dira_trainer.export.memory import named
from dira_trainer.export.step import Request, Step, StepPolicy, split_nodes
from dira_trainer.export.tracer import trace
from dira_trainer.training.checkpoint import fingerprint

_CHECK_RUNS, _CHECK_STEPS, _EXAMPLES = 6, 40, 4
_ESTIMATOR_MEMORY = 2  # its version


@dataclass(frozen=True)
class Model:
    """A trained controller: the bytes of its ONNX file."""

    data: bytes = field(repr=False)

    @cached_property
    def info(self) -> ModelInfo:
        return model_file.read_info(self.data, "the model")

    def save(self, path: StrPath) -> None:
        """Write the ONNX file, atomically."""
        write_atomically(path, self.data)


def export(
    step: Step[Any],
    scenario: Scenario,
    method: str,
    training: dict[str, Any],
    *,
    reference: Policy | None = None,
    metadata: Mapping[str, str] | None = None,
) -> Model:
    """Trace `step`, and check that the file decides as `reference` (by default `step`) does.

    The check runs in closed loop on `scenario`, of whose channels only the names reach the file.
    `training` is what training measured; a figure that is not finite is stored as null.
    """
    plant, estimates = scenario.plant, scenario.plant.estimated
    output_scale = np.hypot(
        disturbances.output_scale(plant), np.sqrt(plant.sensors.noise.diagonal())
    )
    scale = plant.perfect_network.state_scale
    features = {"estimator": estimates, "plan": plant.plan_steps > 1, "polls": plant.wireless}
    features["measured_loads"] = plant.measured_loads
    info = ModelInfo(
        name=scenario.name,
        method=method,
        layout=scenario.layout,
        state_scale=scale.tolist(),
        equilibria=[] if plant.track else (plant.free_moves.T / scale).tolist(),
        perfect_network_cost=plant.perfect_network.cost,
        training=json.loads(json.dumps(training), parse_constant=lambda _: None),
        examples=[],
        requires=[feature for feature, needed in features.items() if needed],
        plant=plant.signature,
        estimator=_estimator_digest(plant) if estimates else "",
        output_scale=output_scale.tolist() if estimates else [],
        output_min=list(open_sided(plant.output_min)),
        output_max=list(open_sided(plant.output_max)),
        keep_min=list(open_sided(plant.keep_min)),
        keep_max=list(open_sided(plant.keep_max)),
    )
    model = onnx.helper.make_model(
        _graph(step, scenario.layout),
        producer_name="dira-control",
        opset_imports=[onnx.helper.make_opsetid("", model_file.OPSET)],
        ir_version=model_file.IR_VERSION,
    )
    onnx.checker.check_model(model, full_check=True)
    draft = Controller(_serialise(model, info, {}))
    examples = _check(draft, reference or StepPolicy(step), scenario)
    metadata = {**(metadata or {}), **stored_plant.pack(plant)}
    return Model(_serialise(model, replace(info, examples=examples), metadata))


def _graph(step: Step[Any], layout: Layout) -> onnx.GraphProto:
    given = {
        model_file.STATE: torch.zeros(1, len(layout.measured), dtype=torch.float64),
        model_file.SETPOINT: torch.zeros(1, len(layout.states), dtype=torch.float64),
        model_file.OVERRIDE: torch.full((1, len(layout.channels)), model_file.FREE),
        model_file.ACTUATOR_UP: torch.ones(1, len(layout.actuators), dtype=torch.bool),
        model_file.OBSERVED: torch.ones(1, 1, dtype=torch.float64),
    }
    if layout.outputs:
        given[model_file.SENSORS] = torch.ones(1, len(layout.outputs), dtype=torch.bool)
    if layout.tracked:
        given[model_file.REFERENCE] = torch.zeros(1, len(layout.tracked), dtype=torch.float64)
    if layout.loads:
        given[model_file.LOADS] = torch.zeros(1, len(layout.loads), dtype=torch.float64)
    memory = step.blank_memory(1)

    def run() -> dict[str, Tensor]:
        response = step(Request(**given), memory)
        outputs = {model_file.SCHEDULE: response.schedule, model_file.CONTROL: response.control}
        if layout.wireless:
            both = split_nodes(response.schedule, len(layout.actuators))
            outputs[model_file.SCHEDULE], outputs[model_file.POLLS] = both
        if response.plan is not None:
            outputs[model_file.PLAN] = response.plan.flatten(1)
        if response.quality is not None:
            outputs[model_file.QUALITY] = response.quality
        kept = {NEXT + MEMORY + name: value for name, value in named(response.memory).items()}
        return outputs | response.reports | kept

    return trace(run, given | {MEMORY + name: value for name, value in named(memory).items()})


def _serialise(model: onnx.ModelProto, info: ModelInfo, metadata: Mapping[str, str]) -> bytes:
    contract = {
        model_file.FORMAT_KEY: str(model_file.FORMAT),
        model_file.INFO_KEY: info.to_json(),
        model_file.CHECKSUM_KEY: model_file.UNSEALED,
    }
    onnx.helper.set_model_props(model, {**metadata, **contract})
    return model_file.seal(model.SerializeToString())


def _estimator_digest(plant: Plant) -> str:
    """It changes with the plant, and with the meaning of the estimator's memory."""
    unlimited = replace(plant, output_min=None, output_max=None, packet_cost=0.0)
    return f"{_ESTIMATOR_MEMORY}-{fingerprint(Scenario('', unlimited, ()))}"


def _check(controller: Controller, reference: Policy, scenario: Scenario) -> list[Example]:
    """Compare the two in closed loop, and return the first steps of a run on which they agree."""
    runs = [_agreed_steps(controller, reference, scenario, seed) for seed in range(_CHECK_RUNS)]
    whole = [run for run in runs if len(run) == _CHECK_STEPS]
    # Rounding can break a near tie the other way, but only once in a long while.
    if len(whole) < _CHECK_RUNS - 1:
        raise RunError(
            f"the exported graph decides as the trainer does in only {len(whole)} "
            f"of {_CHECK_RUNS} runs, so no model was written"
        )
    if scenario.plant.wireless:  # an example has every reading
        controller.reset()
        return [_example(each.state, controller.step(each.state)) for each in whole[0][:_EXAMPLES]]
    return whole[0][:_EXAMPLES]


def _example(outputs: list[float], decision: Decision) -> Example:
    polls = [] if decision.polled is None else decision.polled.tolist()
    return Example(outputs, decision.schedule.tolist(), decision.control.tolist(), polls)


def _agreed_steps(
    controller: Controller, reference: Policy, scenario: Scenario, seed: int
) -> list[Example]:
    # Each runs its own copy of the plant: out of its loop, an estimator can magnify rounding.
    plant, simulator, twin = scenario.plant, *(Simulator(scenario, seed=seed) for _ in range(2))
    offset = np.random.default_rng(seed).standard_normal(len(plant.A)) @ plant.noise_root.T
    for each in (simulator, twin):
        each.restart(plant.operating_point + offset)
    controller.reset()
    reference.reset(1)
    steps = []
    for k in range(_CHECK_STEPS):
        x, came, loads = simulator.outputs[0], simulator.came, None
        if plant.measured_loads and k >= _EXAMPLES:  # an example has none
            for each in (simulator, twin):
                each.disturb(k / _CHECK_STEPS)
            loads = simulator.measured_loads
        read = twin.outputs if came is None else np.where(came, twin.outputs, np.nan)
        schedule, control = reference.step(read, None, loads)
        decision = controller.step(
            x, sensors=None if came is None else came[0], loads=None if loads is None else loads[0]
        )
        sent = np.isin(plant.owner, schedule)
        size = np.abs(control - plant.trim).max()
        if not np.array_equal(decision.nodes(plant.actuators), schedule[0]) or not np.allclose(
            decision.plan[:, sent], as_plan(control)[0][:, sent], rtol=1e-9, atol=1e-5 * size
        ):
            break
        steps.append(_example(x.tolist(), decision))
        simulator.step(schedule, decision.plan[None])
        twin.step(schedule, control)
    return steps
