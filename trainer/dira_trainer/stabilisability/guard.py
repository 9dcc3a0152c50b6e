"""What a guarded model is made from: a certified fallback, and the bounds at which it takes over.

`step/guard/` acts on them, and docs/certificate.md proves that they are enough.
"""

import json
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dira_plant import Plant, Scenario, Simulator, disturbances
from dira_plant.draws import Seed, Stream
from dira_protocol import RunError, model_file
from dira_protocol.arrays import Floats
from dira_trainer.simulation.runs import run
from dira_trainer.stabilisability import fading
from dira_trainer.stabilisability.compensator import Compensator, CompensatorPolicy
from dira_trainer.stabilisability.finding import judge
from dira_trainer.stabilisability.jump_system import JumpSystem, Units, sensor_nodes
from dira_trainer.stabilisability.search import BUDGET

KEY = "dira.guard.1"  # in a model's metadata; another rule for taking over would take another key
_MARGIN = 4.0  # of a reading's bound, over the most that the fallback itself was seen to reach
_WIDE = 1000.0  # the same for inputs and estimates, whose bounds only the proof needs
_EPISODES, _STEPS = 32, 400  # in which it is seen, under loads one way and then the other
_PATIENCE = 3, 30  # the range of wild readings that are passed over
_CLEAR = 1e-8  # by which a singular value must pass 0, with every quantity at its usual size


@dataclass(frozen=True, eq=False)
class Guard:
    """Bounds are about the rest that the reference or the set-point asks for."""

    fallback: Compensator
    outputs: Floats  # (p,) a reading beyond its bound is wild
    states: Floats  # (n,)
    inputs: Floats  # (m,)
    patience: int  # the wild readings that are passed over, as they may be glitches
    window: int  # the steps of readings that fix all later ones, but for inputs and noise

    @classmethod
    def design(cls, scenario: Scenario, seed: Seed) -> Self:
        """Raises `RunError` if no fallback can be certified on these channels."""
        plant = scenario.plant
        found = judge(plant, [fading.reduced(each) for each in scenario.channels], BUDGET)
        if not found.certificate:
            raise RunError(f"no guard can be built, so no model was written. {found.reason}")
        fallback = found.certificate.compensator
        outputs, states, used = _reached(scenario, fallback, seed)
        best, room = plant.perfect_network, abs(plant.input_room)
        inputs = best.input_scale + best.typical_input
        if plant.loads is not None:
            inputs = inputs + abs(plant.equilibrium.by_push[len(plant.A) :] @ plant.E).sum(axis=1)
        poles = [abs(np.linalg.eigvals(each.A)).max() for each in plant.with_variants.values()]
        doubling = math.log(2) / math.log(max(*poles, 1 + 1e-9))
        margin = _MARGIN
        if any(each.unstable for each in plant.with_variants.values()):
            # It must take over while its inputs suffice, and its patience doubles the error.
            spare = (room.min(axis=0) / 2 / used.clip(1e-30)).min()
            margin = float(np.clip(spare, 1, _MARGIN))
        return cls(
            fallback,
            margin * np.maximum(outputs, move_size(plant)),
            _WIDE * np.maximum(states, best.state_scale),
            # Where an input has limits, they alone cut it.
            np.maximum(_WIDE * inputs, 2 * np.where(np.isfinite(room), room, 0).max(axis=0)),
            int(np.clip(doubling, *_PATIENCE)),
            observation_window(plant, fallback),
        )

    def pack(self) -> dict[str, str]:
        fallback = self.fallback
        parts = vars(self) | vars(fallback) | {"life": fallback.model.life}
        del parts["fallback"], parts["model"]
        return {KEY: json.dumps({name: np.asarray(part).tolist() for name, part in parts.items()})}

    @classmethod
    def unpack(cls, model: bytes, plant: Plant) -> Self:
        """`plant` is the one that the model was trained for."""
        parts = json.loads(model_file.read_metadata(model, "the model")[KEY])
        arrays = {name: np.array(part) for name, part in parts.items()}
        fallback = Compensator(
            JumpSystem.of(plant, int(parts["life"])),
            *(arrays[name] for name in ("schedule", "chances", "K", "L")),
        )
        bounds = arrays["outputs"], arrays["states"], arrays["inputs"]
        return cls(fallback, *bounds, int(parts["patience"]), int(parts["window"]))


def is_guarded(model: bytes) -> bool:
    return KEY in model_file.read_metadata(model, "the model")


def move_size(plant: Plant) -> Floats:
    """(p,) an ordinary move of each output. A longer one widens the bounds in proportion."""
    scale = np.hypot(disturbances.output_scale(plant), np.sqrt(plant.sensors.noise.diagonal()))
    return np.asarray(disturbances.REFERENCE_SIZE * scale)


def expected_readings(plant: Plant, fallback: Compensator) -> Floats:
    """(period, p) 1 for each output that is wired, or polled in that phase."""
    nodes = sensor_nodes(plant)
    return np.array([(nodes < 0) | np.isin(nodes, row) for row in fallback.schedule], dtype=float)


def observation_window(plant: Plant, fallback: Compensator) -> int:
    """Steps that hold so many whole periods of readings that these fix all later ones.

    That is so once they fix the state, and by the Cayley–Hamilton theorem after n periods.
    """
    read = expected_readings(plant, fallback) if plant.wireless else np.ones((1, 1))
    n, periods = len(plant.A), 1
    for each in Units.of(plant).scaled(plant).with_variants.values():
        rows, ahead, needed = np.zeros((0, n)), each.sensors.C, 0
        while needed < n and np.linalg.matrix_rank(rows, _CLEAR) < n:
            for flags in read:
                rows, ahead = np.vstack([rows, flags[:, None] * ahead]), ahead @ each.A
                ahead = ahead / np.abs(ahead).max(initial=1)
            rows, needed = np.asarray(np.linalg.qr(rows, mode="r")), needed + 1
        periods = max(periods, needed)
    return (periods + 1) * len(read)


def _reached(scenario: Scenario, fallback: Compensator, seed: Seed) -> list[Floats]:
    """The furthest that each output, state and input went, on any plant without its limits."""
    plant = scenario.plant
    free = np.full(len(plant.trim), np.inf)
    unlimited = replace(plant, input_min=-free, input_max=free, input_rate=None)
    loads = Stream.LOADS.generator(seed).choice([-1.0, 1.0], (_EPISODES, plant.E.shape[1]))
    points = [plant.sensors.point, plant.operating_point, plant.trim]
    furthest = [np.zeros_like(point) for point in points]
    for each in unlimited.with_variants.values():
        simulator = Simulator(replace(scenario, plant=each), _EPISODES, seed)
        policy = CompensatorPolicy(fallback, plant)
        for k, step in enumerate(run(each, simulator, policy, 2 * _STEPS, allowance=1e100)):
            if k % _STEPS == 0:
                simulator.disturb(-loads if k else loads)
            signals = simulator.outputs, simulator.state, step.outcome.applied
            for most, signal, point in zip(furthest, signals, points, strict=True):
                np.maximum(most, abs(signal - point).max(axis=0), out=most)
    return furthest
