"""Gymnasium environments, for trying other learners on the scheduling problem. No torch needed.

Importing this module registers "dira/Schedule-v0" and "dira/Channel-v0".
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from dira_plant import Plant, Scenario, Simulator, load_scenario
from dira_plant.channel import delivery_chances
from dira_plant.reading.fields import at, whole
from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath
from dira_trainer.control.design import Design
from dira_trainer.control.law import control_law

__all__ = ["ChannelEnv", "ScheduleEnv"]

RUNAWAY = 1e6  # standard deviations at which an episode terminates

_Info = dict[str, Any]
_Step = tuple[Floats, float, bool, bool, _Info]


class ScheduleEnv(gymnasium.Env[Floats, Ints]):
    """An action is a whole schedule: the actuator on each channel. The reward is `−(x'Wx + u'Ru)`.

    The environment sends the schedule-aware control. The observation is the state expected when
    that will act, in standard deviations of the perfect network's loop, and then any held inputs.
    """

    def __init__(
        self, scenario: Scenario | StrPath, max_steps: int = 500, render_mode: None = None
    ) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode: is {render_mode!r}, but nothing is drawn; give None")
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        _refuse_unsupported(self.scenario.plant)
        with at("max_steps"):
            self._max_steps = whole(max_steps, 1, 2**63)
        self._plant = plant = self.scenario.plant
        self._design = Design.of(plant)
        self._H, self._G = self._design.look_ahead(self._design.P)
        self._delivery, self._scale = self.scenario.mean_delivery, self._design.state_scale
        self.action_space = spaces.MultiDiscrete([plant.actuators] * len(self._delivery))
        self.observation_space = spaces.Box(-RUNAWAY, RUNAWAY, self._scale.shape, np.float32)
        self._simulator: Simulator | None = None

    def reset(
        self, *, seed: int | None = None, options: _Info | None = None
    ) -> tuple[Floats, _Info]:
        """Start from a state that is typical of the perfect network's loop."""
        super().reset(seed=seed)
        plant, best = self._plant, self._plant.perfect_network
        scale = best.state_scale
        x = scale * self.np_random.multivariate_normal(
            np.zeros(len(scale)), best.covariance / np.outer(scale, scale), method="eigh"
        )
        self._simulator = Simulator(self.scenario, seed=int(self.np_random.integers(2**63)))
        self._simulator.restart(plant.operating_point + x)
        self._steps = 0
        return self._observe(self._simulator), {"state": self._simulator.state[0]}

    def step(self, action: Ints) -> _Step:
        plant, simulator = self._plant, self._simulator
        if simulator is None:
            raise gymnasium.error.ResetNeeded("call reset before step, and after a runaway")
        schedule = _checked(action, (len(self._delivery),), plant.actuators)[None]
        # The applied input is `held + Δ(ũ − held)`, so the usual law holds for that difference.
        chances = delivery_chances(self._delivery, schedule)
        change = control_law(self._H, self._G @ self._z, plant.owner, chances)
        outcome = simulator.step(schedule, plant.trim + simulator.actuated.actuators.held + change)
        observation, self._steps = self._observe(simulator), self._steps + 1
        if terminated := bool(np.abs(observation).max() >= RUNAWAY):
            self._simulator = None
        info = {
            "state": simulator.state[0],
            "delivered": outcome.delivered[0],
            "applied": outcome.applied[0],
            "regret": float(outcome.regret[0]),
        }
        truncated = self._steps >= self._max_steps
        return observation, -float(outcome.cost[0]), terminated, truncated, info

    def _observe(self, simulator: Simulator) -> Floats:
        actuated = simulator.actuated
        self._z = self._design.state(actuated.error_ahead, actuated.actuators.held)[0]
        return np.asarray((self._z / self._scale).clip(-RUNAWAY, RUNAWAY).astype(np.float32))


class ChannelEnv(gymnasium.Env[Floats, np.int64]):
    """An action gives the next channel to one actuator, as in the iterative Q-network.

    The observation is `ScheduleEnv`'s, then each channel's choice as the binary code of 1..N, or
    zeros. The plant moves, and the reward comes, with the last channel. `max_steps` counts those.
    """

    def __init__(
        self, scenario: Scenario | StrPath, max_steps: int = 500, render_mode: None = None
    ) -> None:
        self._whole = ScheduleEnv(scenario, max_steps, render_mode)
        self.scenario = self._whole.scenario
        N, M = self.scenario.plant.actuators, len(self.scenario.channels)
        self._bits = np.arange(N.bit_length())[::-1]
        self._schedule, self._next = np.full(M, -1), 0
        self._seen: Floats | None = None
        sizes = len(self._whole._scale), M * len(self._bits)
        low, high = np.repeat(np.array([[-RUNAWAY, 0], [RUNAWAY, 1]], np.float32), sizes, axis=1)
        self.action_space, self.observation_space = spaces.Discrete(N), spaces.Box(low, high)

    def reset(
        self, *, seed: int | None = None, options: _Info | None = None
    ) -> tuple[Floats, _Info]:
        super().reset(seed=seed)
        self._whole.np_random = self.np_random
        self._seen, info = self._whole.reset()
        self._schedule[:], self._next = -1, 0
        return self._observe(self._seen), info

    def step(self, action: np.int64) -> _Step:
        if self._seen is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        self._schedule[self._next] = _checked(action, (), self.scenario.plant.actuators)
        self._next = (self._next + 1) % len(self._schedule)
        if self._next:
            return self._observe(self._seen), 0.0, False, False, {}
        self._seen, reward, terminated, truncated, info = self._whole.step(self._schedule)
        self._schedule[:] = -1
        return self._observe(self._seen), reward, terminated, truncated, info

    def _observe(self, seen: Floats) -> Floats:
        code = (self._schedule[:, None] + 1) >> self._bits & 1
        return np.concatenate([seen, code.ravel()], dtype=np.float32)


def _refuse_unsupported(plant: Plant) -> None:
    if plant.plan_steps > 1:
        raise InputError('plant.on_loss: the environments send no plans; give "zero" or "hold"')
    lacking = {
        "channel.carries": plant.wireless,
        "plant.keep_min": plant.keep_min is not None,
        "plant.keep_max": plant.keep_max is not None,
        "plant.input_rate": plant.input_rate is not None,
        "cost.packet": plant.packet_cost,
    }
    for key in filter(lacking.get, lacking):
        raise InputError(
            f"{key}: the environments give every channel to an actuator, under a linear law; "
            "give a scenario without this key"
        )
    if not plant.estimated:
        return
    keys = ["track"] * bool(plant.track) + ["loads"] * (plant.loads is not None)
    raise InputError(
        f"plant.{', plant.'.join(keys or ['C'])}: the environments observe the exact state, about "
        "a fixed operating point; give a scenario without C, measurement_noise, output_names, "
        "track and loads"
    )


def _checked(action: object, shape: tuple[int, ...], N: int) -> Ints:
    array = np.asarray(action)
    if array.shape != shape or array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= N:
        raise InputError(f"an action has shape {shape} and whole numbers from 0 to {N - 1}")
    return array.astype(np.int64)


gymnasium.register("dira/Schedule-v0", f"{__name__}:ScheduleEnv")
gymnasium.register("dira/Channel-v0", f"{__name__}:ChannelEnv")
