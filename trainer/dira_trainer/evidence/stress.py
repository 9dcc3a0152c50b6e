"""Runs on a rig that is worse than its scenario, and which of them fail."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dira_plant import Scenario, Simulator, disturbances
from dira_plant.draws import Seed, Stream
from dira_plant.dynamics import Dynamics, black_box
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.simulation.runs import settling_steps, target_outputs

# In an output's usual RMS error. Noise alone reaches neither; a slow instability reaches the
# first, and an oscillation between the input limits the second.
MOST_PEAK, MOST_RMS = 50, 5
_RUNAWAY = 1e6  # the same, while a step in the loads is still being absorbed
_LEAST_LEAD = 50  # steps in which the noise builds up from rest


@dataclass(frozen=True)
class Stress:
    """What is worse in each run: (runs,) each."""

    gain: Floats  # a factor on every input's distance from its trim
    delay: Ints  # steps between the actuators and the plant
    loss: Floats  # the share lost at random, of the packets that would arrive
    outage: Ints  # steps in which all are lost, after the lead


@dataclass(frozen=True)
class StressTest:
    """Runs start at rest, under the scored loads and references."""

    scenario: Scenario
    policy: Policy
    usual_rms: Floats  # (p,) of each output's error on the scenario as it is
    dynamics: DynamicsFactory

    @property
    def lead(self) -> int:
        """The steps until a run is as any later stretch would be."""
        return max(settling_steps(self.scenario.plant), _LEAST_LEAD)

    def failures(self, stress: Stress, steps: int, seed: Seed) -> Iterator[Bools]:
        """(runs,) those that have failed, whenever more have, in `steps` steps after the lead.

        A run fails when an output passes an alarm limit or `MOST_PEAK`, or if it ends with one
        above `MOST_RMS` over the last quarter of those steps.
        """
        plant, runs, last = self.scenario.plant, len(stress.gain), max(steps // 4, 1)
        wrong = _WrongActuators(self.dynamics(plant, runs, seed), stress.gain, stress.delay)
        simulator = Simulator(self.scenario, runs, seed, dynamics=wrong)
        loads, moves = disturbances.draw(plant, runs, Stream.LOADS.generator(seed))
        simulator.disturb(loads, simulator.actuated.reference + moves)
        target = target_outputs(plant, loads, moves)
        rms = np.maximum(self.usual_rms, disturbances.output_scale(plant))
        low, high = disturbances.alarm_limits(plant)
        settling = target - _RUNAWAY * rms, target + _RUNAWAY * rms
        settled = (target - MOST_PEAK * rms).clip(low), (target + MOST_PEAK * rms).clip(max=high)
        failed, squares = np.zeros(runs, dtype=bool), np.zeros_like(target)
        settles, luck = settling_steps(plant) - self.lead, Stream.PROBE.generator(seed)
        self.policy.reset(runs)
        for k in range(-self.lead, steps):
            with np.errstate(over="ignore", invalid="ignore"):
                schedule, control = simulator.consult(self.policy)
                loss = np.where(k < stress.outage, 1.0, stress.loss) if k >= 0 else stress.loss
                lost = luck.random(schedule.shape) < loss[:, None]
                simulator.advance(np.where(lost, IDLE, schedule), control)
            y = simulator.actuated.exact_outputs
            lowest, highest = settling if k < settles else settled
            if not (within := (lowest <= y) & (y <= highest)).all():
                out = np.asarray(~within.all(axis=1))
                if (out & ~failed).any():
                    yield (failed := failed | out)
                simulator.restart(plant.operating_point, out)  # so that all stays finite
                y = np.where(within, y, target)
            if k >= steps - last:
                squares += (y - target) ** 2
        if (out := (squares > last * (MOST_RMS * rms) ** 2).any(axis=1) & ~failed).any():
            yield failed | out


class _WrongActuators:
    """Dynamics whose inputs are off by a gain and a delay, which each episode has for itself."""

    def __init__(self, true: Dynamics, gain: Floats, delay: Ints) -> None:
        self._true, self._gain = true, gain[:, None]
        self.black_box = black_box(true)
        self._late = {int(steps): delay[:, None] == steps for steps in np.unique(delay) if steps}
        self._past: deque[Floats] = deque(maxlen=int(delay.max()) + 1)  # the newest first

    @property
    def x(self) -> Floats:
        return self._true.x

    @property
    def y(self) -> Floats:
        return self._true.y

    def advance(self, u: Floats, loads: Floats) -> None:
        self._past.appendleft(u)
        for steps, late in self._late.items():
            u = np.where(late, self._past[steps] if steps < len(self._past) else 0.0, u)
        self._true.advance(self._gain * u, loads)

    def place(self, episodes: Bools, x: Floats) -> None:
        self._true.place(episodes, x)
