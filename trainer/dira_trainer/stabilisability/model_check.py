"""Whether a model file is proved to keep a scenario's plants mean-square stable.

Its fallback must pass the test on the scenario's own plants and channels. And its graph is run, to
see that it has the very gains that passed, and that it hands over to them.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dira_plant import Plant, Scenario, stored_plant
from dira_plant.plant import NOMINAL
from dira_protocol import InputError, model_file
from dira_protocol.arrays import Floats
from dira_protocol.model_file import FREE, MEMORY
from dira_runtime.onnx_session import OnnxSession
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.certificate import Certificate, MeanSquareTest, step_work
from dira_trainer.stabilisability.guard import Guard, is_guarded, observation_window
from dira_trainer.stabilisability.jump_system import Units
from dira_trainer.stabilisability.search import BUDGET, MOST_STEPS

_SIDES = "the model", "the scenario"
_ROUNDING = 1e-9  # of the largest entry
_FAR = 1e3  # times a bound


@dataclass(frozen=True)
class ModelCheck:
    verdict: Literal["certified", "unknown"]
    reason: str
    assumptions: tuple[str, ...] = ()  # if it is certified
    certificate: Certificate | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {"verdict": self.verdict, "reason": self.reason, "assumptions": self.assumptions}


def check_model(scenario: Scenario, data: bytes, source: str = "the model") -> ModelCheck:
    """Raises `InputError` if the model was made for other states, actuators or channels."""
    plant, layout = scenario.plant, model_file.read_info(data, source).layout
    if difference := layout.mismatch(scenario.layout, _SIDES):
        raise InputError(
            f"{source} does not fit the scenario {scenario.name!r}: {difference}; "
            "train a model on this scenario"
        )
    trained = stored_plant.unpack(data, layout, source)
    if not (trained and is_guarded(data)):
        return ModelCheck(
            "unknown",
            "The model has no guard, and nothing is proved of a learned scheduler alone. "
            "Train it with --set guard=true.",
        )
    if _timing(trained) != _timing(plant):
        return ModelCheck("unknown", "The model was trained for another delay, hold or plan.")
    if not all(map(np.array_equal, _limits(trained), _limits(plant))):
        return ModelCheck("unknown", "The model was trained for other input limits or rates.")
    try:
        guard = Guard.unpack(data, trained)
        fault = _Probe(data, source, trained, guard).fault()
    except (KeyError, IndexError, TypeError, ValueError) as error:
        fault = f"is malformed ({error!r:.200})"
    if fault:
        return ModelCheck("unknown", f"The guard in this file {fault}. Train it again.")
    channels = [fading.reduced(channel) for channel in scenario.channels]
    test = MeanSquareTest(guard.fallback, channels)
    states = int(np.prod([len(channels[j].loss) for j in guard.fallback.used]))
    steps = min(int(4 * BUDGET / step_work(2 * len(guard.fallback.model.F), states)), MOST_STEPS)
    if steps < len(guard.fallback.K) or states > 4 * fading.MOST_STATES:
        return ModelCheck("unknown", f"These channels have {states} states, too many to test.")
    if not (found := test.certify(plant, Units.of(plant), steps)):
        where = "the plant" if test.failed_on == NOMINAL else f"the variant {test.failed_on!r}"
        return ModelCheck(
            "unknown",
            f"Its fallback does not pass the mean-square test on {where} over these channels. "
            "If the model was trained on another scenario, train it on this one.",
        )
    if found.channels and observation_window(plant, guard.fallback) > guard.window:
        return ModelCheck("unknown", "This plant shows its state later than the guard allows for.")
    return ModelCheck("certified", _reason(plant, guard), _assumptions(scenario), found)


def _timing(plant: Plant) -> tuple[int, ...]:
    return plant.delay, plant.hold_steps, plant.plan_steps


def _limits(plant: Plant) -> tuple[Floats | float, ...]:
    return plant.input_min, plant.input_max, np.inf if plant.slew is None else plant.slew


def _reason(plant: Plant, guard: Guard) -> str:
    whom = "the plant and each of its variants" if plant.variants else "the plant"
    how = (
        f"Its guard hands over to a fallback of period {len(guard.fallback.K)} while a reading is "
        "out of bounds, and that fallback passes the mean-square test."
    )
    if not len(guard.fallback.used):
        how = "Its guard bounds every input, and no packet is needed for stability."
    return f"This file keeps {whom} mean-square stable, whatever it has learned. {how}"


def _assumptions(scenario: Scenario) -> tuple[str, ...]:
    plant, notes = scenario.plant, []
    if plant.limited or plant.input_rate is not None:
        notes.append(
            "The inputs stay well clear of their limits and rates. These are ignored, and with "
            "them no unstable plant is stable for ever: dira evaluate gives the time to failure."
        )
    else:
        notes.append("The inputs have no limits.")
    return (
        *notes,
        "The plant is linear, and is the scenario's or one of its variants throughout.",
        "The channels fade independently of each other and of the plant, as their chains say.",
        "Noise has a finite variance, and loads and references are bounded.",
        "The model is run in every step, with every wired reading. No channel or actuator is out "
        "of service, and no operator or learning mode overrules it.",
        "Rounding is ignored.",
    )


class _Probe:
    """The graph, run on chosen readings from a chosen memory."""

    def __init__(self, data: bytes, source: str, plant: Plant, guard: Guard) -> None:
        self._session, self._plant, self._guard = OnnxSession(data, source), plant, guard
        rows = self._rows = self._session.rows
        rows[model_file.OVERRIDE].fill(FREE)
        rows[model_file.SETPOINT][:] = plant.operating_point
        for name in (model_file.ACTUATOR_UP, model_file.OBSERVED, model_file.SENSORS):
            rows.get(name, np.empty(0)).fill(1)
        rows.get(model_file.REFERENCE, np.empty(0))[:] = plant.sensors.point[list(plant.track)]
        self._rng = np.random.default_rng(0)

    def fault(self) -> str | None:
        fallback = self._guard.fallback
        if not self._bounds_the_learned_policy():
            return "does not keep the learned policy to its bounds"
        if len(fallback.used) and not all(map(self._follows, range(len(fallback.K)))):
            return "does not have the gains and the schedule that it states"
        return None

    def _bounds_the_learned_policy(self) -> bool:
        """Far readings must bring in the fallback in time, and no input beyond its bound before."""
        guard, rows, N = self._guard, self._rows, self._plant.actuators
        self._session.forget()
        for k in range(guard.window + guard.patience + 1):
            far = _FAR * (guard.outputs + guard.states.max() + guard.inputs.max())
            packets = self._step(far * (k >= guard.window))
            polls = guard.fallback.schedule[k % len(guard.fallback.K)]
            if len(guard.fallback.used) and rows[model_file.FALLBACK][0]:
                return True
            if (abs(packets) > guard.inputs * (1 + _ROUNDING)).any() or (self._nodes() != polls)[
                polls >= N
            ].any():
                break
        else:
            return not len(guard.fallback.used)
        return False

    def _follows(self, phase: int) -> bool:
        """A linear map that is right for a random argument is right."""
        plant, fallback, model = self._plant, self._guard.fallback, self._guard.fallback.model
        size = Units.of(plant).loop(len(model.F)) * np.sqrt(plant.perfect_network.cost)
        predicted = 1e-2 * size * self._rng.standard_normal(len(size))
        y = model.H @ (1e-2 * size * self._rng.standard_normal(len(size)))
        self._session.forget()
        memory = self._session.memory()
        for name, value in (("phase", phase), ("prediction", predicted), ("tripped", 1)):
            memory[f"{MEMORY}guard_{name}"][:] = value
        packets, memory = self._step(y), self._session.memory()
        c = predicted + fallback.L[phase - 1] @ (y - model.H @ predicted)
        due = (fallback.packet_gains(plant)[phase] @ c).reshape(packets.shape)
        due = due.clip(plant.input_min - plant.trim, plant.input_max - plant.trim)
        change = np.resize(due, len(model.Q)) - model.Q @ c
        ahead = model.F @ c + model.G @ (fallback.chances[phase, model.actuator] * change)
        return (
            np.array_equal(self._nodes(), fallback.schedule[phase])
            and memory[f"{MEMORY}guard_phase"].item() == (phase + 1) % len(fallback.K)
            and _alike(packets, due, plant.trim)
            and _alike(memory[f"{MEMORY}guard_prediction"][0] / size, ahead / size, 0.0)
        )

    def _step(self, y: Floats) -> Floats:
        """The packets (plan_steps, m). Both are less their operating points."""
        rows, plant = self._rows, self._plant
        rows[model_file.STATE][:] = plant.sensors.point + y
        # The proof is of a loop that nears no limit, at which the fallback would stand aside.
        self._session.memory().get(f"{MEMORY}guard_cramped", np.empty(0)).fill(0)
        self._session.run()
        plan = rows.get(model_file.PLAN, rows[model_file.CONTROL])
        return np.asarray(plan.reshape(plant.plan_steps, -1) - plant.trim)

    def _nodes(self) -> Floats:
        schedule, polls = self._rows[model_file.SCHEDULE], self._rows.get(model_file.POLLS)
        return (
            schedule
            if polls is None
            else np.where(polls < 0, schedule, self._plant.actuators + polls)
        )


def _alike(found: Floats, due: Floats, offset: Floats | float) -> bool:
    return bool((abs(found - due) <= 1e-6 * abs(due).max(axis=0) + 1e-12 * np.abs(offset)).all())
