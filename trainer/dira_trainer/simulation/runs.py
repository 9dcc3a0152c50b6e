"""A policy in the simulator, step by step, with the episodes that diverge set aside."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from dira_plant import Plant, Simulator
from dira_plant.divergence import within_bounds
from dira_plant.simulator import Outcome, Policy
from dira_protocol.arrays import Bools, Floats, Ints

_MOST_SETTLING = 5000  # steps, whatever `settle` says


@runtime_checkable
class KnowsLoads(Protocol):
    """A policy that is told the true loads, as only the perfect network is."""

    def tell(self, loads: Floats) -> None: ...


class Step(NamedTuple):
    """Arrays have a row for each episode."""

    outputs: Floats  # before the step, without the sensors' noise
    schedule: Ints
    outcome: Outcome
    alive: Bools  # which episodes have not diverged


def run(
    plant: Plant, simulator: Simulator, policy: Policy, steps: int, allowance: float = 1.0
) -> Iterator[Step]:
    """A diverged episode is kept at the operating point, so the policy sees finite states only.

    The run ends early once all have diverged. `allowance` is that of `within_bounds`.
    """
    alive = np.ones(len(simulator.state), dtype=bool)
    policy.reset(len(alive))
    tell = policy.tell if isinstance(policy, KnowsLoads) else None
    for _ in range(steps):
        outputs = simulator.actuated.exact_outputs
        if tell:
            tell(simulator.actuated.loads)
        with np.errstate(over="ignore", invalid="ignore"):
            schedule, control = simulator.consult(policy)
            outcome = simulator.step(schedule, control)
            alive = alive & np.isfinite(control).reshape(len(alive), -1).all(axis=1)
            alive &= within_bounds(plant, simulator.state, outcome.regret, allowance)
        yield Step(outputs, schedule, outcome, alive)
        if not alive.any():
            return
        if not alive.all():
            simulator.restart(plant.operating_point, ~alive)


def settling_steps(plant: Plant) -> int:
    """How long a loop is given to absorb a change of loads and references."""
    return min(math.ceil(1.5 * plant.settle_steps), _MOST_SETTLING) if plant.disturbed else 0


def target_outputs(plant: Plant, loads: Floats, moves: Floats) -> Floats:
    """(episodes, p) the outputs at rest under these loads and these moves of the references."""
    x: Floats = np.zeros((len(loads), len(plant.A)))
    if plant.disturbed:
        x = plant.equilibrium.at(loads @ plant.E.T, moves)[0]
    return np.asarray(plant.sensors.point + x @ plant.sensors.C.T)
