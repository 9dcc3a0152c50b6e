"""A policy on the large moves of `dira_plant.large_moves`, with noise, loads and losses."""

import math
from dataclasses import dataclass

import numpy as np

from dira_plant import Scenario, Simulator, large_moves
from dira_plant.draws import Seed, Stream
from dira_plant.limit_use import LimitTally, LimitUse
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol.arrays import Floats
from dira_trainer.simulation.runs import run, settling_steps, target_outputs

_MOST_STEPS = 1000  # in one leg
_TRACED = 32  # episodes


@dataclass(frozen=True, eq=False)
class Moves:
    """An episode counts until it diverges. From there on its traces are NaN."""

    limits: LimitUse
    mean_cost: float  # about each leg's rest, so it grows if a move is slow; infinite if diverged
    diverged: int
    episodes: int
    outputs: Floats  # (episodes, steps, p) without the sensors' noise
    targets: Floats  # (episodes, steps, p)
    inputs: Floats  # (episodes, steps, m)


def make_moves(
    scenario: Scenario, policy: Policy, *, episodes: int, seed: Seed, dynamics: DynamicsFactory
) -> Moves:
    """Each leg lasts `settle`. The first begins once the loads are absorbed."""
    plant = scenario.plant
    course = large_moves.draw(plant, episodes, Stream.LOADS.generator(seed))
    simulator = Simulator(scenario, episodes, seed, dynamics=dynamics(plant, episodes, seed))
    point, leg = simulator.actuated.reference, min(plant.settle_steps, _MOST_STEPS)
    lead, steps = settling_steps(plant) if plant.track else 0, leg * len(course.legs)
    simulator.disturb(course.loads)
    if course.start.any():
        simulator.restart(plant.operating_point + course.start)
    tally, cost, alive = LimitTally(plant), 0.0, np.ones(episodes, dtype=bool)
    traced = min(episodes, _TRACED)
    outputs, inputs = (
        np.full((traced, steps, len(of)), np.nan) for of in (plant.sensors.C, plant.R)
    )
    # On a quiet plant, a large move alone costs as much as a runaway would at rest.
    best, by_reference = plant.perfect_network, plant.equilibrium.by_reference[: len(plant.A)]
    far = np.vstack([course.start, np.vstack(course.legs) @ by_reference.T])
    allowance = 1 + (far @ best.P * far).sum(axis=1).max() / best.cost
    running = run(plant, simulator, policy, lead + steps, allowance)
    for k, (y, _, outcome, alive) in enumerate(running, -lead):
        if 0 <= k + 1 < steps and (k + 1) % leg == 0:
            simulator.disturb(reference=point + course.legs[(k + 1) // leg])
        if k >= 0:
            tally.add(y, outcome.applied, alive)
            cost += outcome.cost[alive].sum()
            kept = np.flatnonzero(alive[:traced])
            outputs[kept, k], inputs[kept, k] = y[kept], outcome.applied[kept]
    targets = [target_outputs(plant, course.loads, move)[:traced] for move in course.legs]
    return Moves(
        limits=tally.result(),
        mean_cost=float(cost / (steps * episodes)) if alive.all() else math.inf,
        diverged=int((~alive).sum()),
        episodes=episodes,
        outputs=outputs,
        targets=np.stack(targets, axis=1).repeat(leg, axis=1),
        inputs=inputs,
    )
