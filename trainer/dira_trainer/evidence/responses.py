"""What the outputs do after a step in one reference or one load.

The runs have the scenario's packet losses but no noise, which would hide the shape.
"""

from dataclasses import dataclass, replace

import numpy as np

from dira_plant import Scenario, Simulator, disturbances
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol.arrays import Floats
from dira_trainer.simulation.runs import run, settling_steps, target_outputs
from dira_trainer.simulation.signals import at_limit, watched_outputs

BAND = 0.05  # of the largest error, within which an output has settled
_QUIET = 1e-8  # of the noise's variance: a plant with none would have no scale
_MOST_RUNS, _BATCH = 4, 32  # of one step, and of all together where there are many


@dataclass(frozen=True, eq=False)
class Response:
    """The mean over a few runs. It is NaN from where one diverged."""

    load: int | None  # the load that steps, or None if it is the reference of `output`
    size: float  # negative for a step down
    output: int  # the one that the figures are about: for a load, the one that it moves most
    outputs: Floats  # (steps, p) from the step on
    target: Floats  # (p,)
    saturated: bool  # whether an input reached a limit

    @property
    def error(self) -> Floats:
        return np.asarray(self.outputs[:, self.output] - self.target[self.output])

    @property
    def peak(self) -> float:
        """The overshoot of a reference, or the largest error under a load."""
        beyond = (np.sign(self.size) * self.error).clip(0)
        return float((beyond if self.load is None else np.abs(self.error)).max())

    @property
    def settled_after(self) -> int | None:
        """The steps until the error stays within the band; None if it is outside at the end."""
        size = np.abs(self.error)
        last = int(np.flatnonzero(~(size <= BAND * size.max())).max(initial=-1))
        return last + 1 if last + 1 < len(size) else None


def step_responses(
    scenario: Scenario, policy: Policy, *, seed: int, dynamics: DynamicsFactory
) -> list[Response]:
    """The references' first. Each step comes after a rest. One that has no room is left out."""
    plant, d = scenario.plant, scenario.plant.E.shape[1]
    if not plant.disturbed:
        return []
    loads, moves = disturbances.single_steps(plant)
    sizes = np.hstack([loads, moves]).diagonal()
    stepped = [k for k in np.roll(np.arange(len(sizes)), len(plant.track)).tolist() if sizes[k]]
    if not stepped:
        return []
    runs = min(max(_BATCH // len(stepped), 1), _MOST_RUNS)
    loads, moves = (each[stepped].repeat(runs, axis=0) for each in (loads, moves))
    exact = replace(plant, measurement_noise=None)
    still = dynamics(replace(plant, noise=_QUIET * plant.noise), len(loads), seed)
    simulator = Simulator(replace(scenario, plant=exact), len(loads), seed, dynamics=still)
    steps = settling_steps(plant)
    rest = steps // 2  # an estimator that has just started takes up a load unusually fast
    outputs = np.full((len(stepped), steps, len(plant.sensors.names)), np.nan)
    saturated = np.zeros(len(loads), dtype=bool)
    for k, (y, _, outcome, alive) in enumerate(run(plant, simulator, policy, rest + steps), -rest):
        if k == -1:
            simulator.disturb(loads, simulator.actuated.reference + moves)
        if k >= 0:
            outputs[:, k] = (
                np.where(alive[:, None], y, np.nan).reshape(len(stepped), runs, -1).mean(1)
            )
            saturated |= at_limit(plant, outcome.applied).any(axis=1)
    targets = target_outputs(plant, loads, moves)[::runs]
    moved = np.nan_to_num(np.abs(outputs - targets[:, None])).max(axis=1)
    moved /= disturbances.output_scale(plant)
    if (watched := watched_outputs(plant)).any():
        moved[:, ~watched] = -1
    return [
        Response(
            load=j if j < d else None,
            size=float(sizes[j]),
            output=int(moved[k].argmax()) if j < d else plant.track[j - d],
            outputs=outputs[k],
            target=targets[k],
            saturated=bool(saturated.reshape(-1, runs)[k].any()),
        )
        for k, j in enumerate(stepped)
    ]
