"""How much worse than its scenario a rig may be, before the model no longer holds it.

They are simulated evidence, not proofs. Five searches share each batch of runs, and each bisects
a ladder of levels, on the assumption that a loop which fails at one level fails beyond it.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from dira_plant import Scenario, Simulator, disturbances
from dira_plant.channel import reach_matrix
from dira_plant.disturbances import alarm_limits
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import Dynamics
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.simulation.runs import run, settling_steps, target_outputs
from dira_trainer.simulation.signals import Outputs
from dira_trainer.stabilisability.verdict import disprove_scenario

# Each starts at the scenario as it is, and has 16 levels: four halvings.
LADDERS: dict[str, tuple[float, ...]] = {
    "more_gain": (1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2, 2.25, 2.5, 3, 3.5, 4, 5, 6),
    "less_gain": tuple(k / 20 for k in (20, 18, *range(16, 3, -1), 2)),
    "delay": (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 28, 32),
    "loss": (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9),
    "outage": (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128),
}
# In an output's usual RMS error. Noise alone reaches neither, and a slow instability both.
MOST_PEAK, MOST_RMS = 50, 5
LAST_STEPS = 100  # over which that RMS is taken
_LEAST_LEAD, _LEAST_RECOVERY = 50, 300  # steps before an outage, and after the longest
_LARGE = 64  # states, beyond which a step is so dear that the fewest runs must do
_LEAST_RUNS, _MOST_RUNS = 2, 16


@dataclass(frozen=True)
class Margin:
    survived: float  # the furthest level at which every run did
    failed: float | None  # the next level; None if the search hit its end


@dataclass(frozen=True)
class Margins:
    found: dict[str, Margin]  # by the names of `LADDERS`
    runs: int  # at each level
    steps: int  # in each run


def margins(
    scenario: Scenario,
    policy: Policy,
    usual: Outputs,
    *,
    episodes: int,
    seed: int,
    dynamics: DynamicsFactory,
) -> Margins:
    """`usual` is what the policy did in `episodes` episodes. This takes about as many steps."""
    plant = scenario.plant
    runs = (
        _LEAST_RUNS if len(plant.A) > _LARGE else min(max(episodes // 10, _LEAST_RUNS), _MOST_RUNS)
    )
    trial, ladders = _Trial(scenario, policy, usual, runs, dynamics), np.array([*LADDERS.values()])
    searches, reached = np.arange(len(ladders)), np.zeros(len(ladders), dtype=np.int64)
    for stride in (8, 4, 2, 1):
        levels = dict(zip(LADDERS, ladders[searches, reached + stride], strict=True))
        survived = trial.survives(levels, (seed, stride))
        # Rare long bursts decide the variance, and a few short runs would never meet one.
        survived["loss"] &= not disprove_scenario(_lossier(scenario, levels["loss"]))
        reached += stride * np.array([*survived.values()])
    found = {
        name: Margin(ladder[k], ladder[k + 1] if k + 1 < len(ladder) else None)
        for (name, ladder), k in zip(LADDERS.items(), reached, strict=True)
    }
    return Margins(found, runs, trial.steps)


def _lossier(scenario: Scenario, loss: float) -> Scenario:
    reach = (1 - loss) * reach_matrix(scenario.channels, scenario.plant.actuators)
    channels = (replace(c, reach=row) for c, row in zip(scenario.channels, reach, strict=True))
    return replace(scenario, plant=replace(scenario.plant, variants=()), channels=tuple(channels))


class _Trial:
    """Runs under the scored loads and references. They are judged once those are absorbed."""

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        usual: Outputs,
        runs: int,
        dynamics: DynamicsFactory,
    ) -> None:
        self._scenario, self._policy, self._runs, self._dynamics = scenario, policy, runs, dynamics
        plant, settling = scenario.plant, settling_steps(scenario.plant)
        self._lead = max(settling, _LEAST_LEAD)
        self.steps = self._lead + int(LADDERS["outage"][-1]) + max(settling, _LEAST_RECOVERY)
        self._rms = np.maximum(usual.rms, disturbances.output_scale(plant))
        low, high = alarm_limits(plant)
        # A limit that is passed as it is could not tell one level from another.
        self._low = np.where(usual.lowest >= low, low, -np.inf)
        self._high = np.where(usual.highest <= high, high, np.inf)

    def survives(self, levels: dict[str, float], seed: Seed) -> dict[str, bool]:
        """For each search, whether all its runs survive that one change."""
        plant, search = self._scenario.plant, np.repeat([*levels], self._runs)
        at = {name: np.where(search == name, v, LADDERS[name][0]) for name, v in levels.items()}
        true = self._dynamics(plant, len(search), seed)
        gain = at["more_gain"] * at["less_gain"]
        wrong = _WrongActuators(true, gain, search == "delay", int(levels["delay"]))
        policy = _WorseNetwork(self._policy, at["loss"], self._lead, at["outage"], seed)
        simulator = Simulator(self._scenario, len(search), seed, dynamics=wrong)
        loads, moves = disturbances.draw(plant, len(search), Stream.LOADS.generator(seed))
        simulator.disturb(loads, simulator.actuated.reference + moves)
        target = target_outputs(plant, loads, moves)
        well, squares = np.ones(len(search), dtype=bool), np.zeros_like(target)
        for k, (y, _, _, alive) in enumerate(run(plant, simulator, policy, self.steps)):
            error = np.abs(y - target) / self._rms
            well &= alive
            if k >= self._lead:
                well &= ((error < MOST_PEAK) & (y >= self._low) & (y <= self._high)).all(axis=1)
            if k >= self.steps - LAST_STEPS:
                squares += error**2 / LAST_STEPS
        well &= (squares < MOST_RMS**2).all(axis=1)
        return {name: bool(well[search == name].all()) for name in levels}


class _WrongActuators:
    """Dynamics whose inputs are off by a gain, and in the `late` episodes by a delay too."""

    def __init__(self, true: Dynamics, gain: Floats, late: Bools, delay: int) -> None:
        self._true, self._gain, self._late = true, gain[:, None], late[:, None]
        self._past: deque[Floats] = deque(maxlen=delay + 1)  # the newest first

    @property
    def x(self) -> Floats:
        return self._true.x

    @property
    def y(self) -> Floats:
        return self._true.y

    def advance(self, u: Floats, loads: Floats) -> None:
        self._past.appendleft(u)
        oldest = self._past[-1] * (len(self._past) == self._past.maxlen)
        self._true.advance(self._gain * np.where(self._late, oldest, u), loads)

    def place(self, episodes: Bools, x: Floats) -> None:
        self._true.place(episodes, x)


class _WorseNetwork:
    """A policy that loses more packets, and all of them in an outage, without knowing it."""

    def __init__(
        self, policy: Policy, loss: Floats, start: int, outage: Floats, seed: Seed
    ) -> None:
        self._policy, self._loss, self._seed = policy, loss, seed
        self._start, self._end = start, start + outage

    def reset(self, episodes: int) -> None:
        self._policy.reset(episodes)
        self._rng, self._step = Stream.PROBE.generator(self._seed), 0

    def step(self, outputs: Floats, *reference: Floats | None) -> tuple[Ints, Floats]:
        schedule, control = self._policy.step(outputs, *reference)
        out = (self._start <= self._step) & (self._step < self._end)
        lost = self._rng.random(schedule.shape) < np.where(out, 1.0, self._loss)[:, None]
        self._step += 1
        return np.where(lost, IDLE, schedule), control
