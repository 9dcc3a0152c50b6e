"""The three things that move in a loop: the channels, the actuators and the plant.

Each runs many episodes at once, along the first axis. The simulator puts them in one process and
the emulators in several, so both follow the same trajectory from one seed. No draw depends on
what a controller does, so controllers can be compared on the same draws.
"""

from collections.abc import Sequence

import numpy as np

from dira_emulator.scenario import Channel, Plant
from dira_protocol.arrays import Bools, Floats, Ints

Seed = int | Sequence[int]

_NOISE_STREAM, _AIR_STREAM = 1, 2


def _stream(seed: Seed, key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))


class Air:
    """The channels' fading, from their stationary distributions on."""

    def __init__(self, channels: Sequence[Channel], episodes: int, seed: Seed) -> None:
        M, S = len(channels), max(len(channel.loss) for channel in channels)
        self._rng = _stream(seed, _AIR_STREAM)
        self._index = np.arange(M)
        self._delivery = np.zeros((M, S))
        self._edges, start = np.full((M, S, S - 1), np.inf), np.full((M, S - 1), np.inf)
        for j, channel in enumerate(channels):
            size = len(channel.loss)
            self._delivery[j, :size] = 1 - channel.loss
            self._edges[j, :size, : size - 1] = channel.transition.cumsum(axis=1)[:, :-1]
            start[j, : size - 1] = channel.stationary.cumsum()[:-1]
        self._state = (self._rng.random((episodes, M, 1)) >= start).sum(axis=-1)
        self._replays = [(j, c.replay) for j, c in enumerate(channels) if c.replay is not None]
        # Logs share a position, so that links recorded together still fade together.
        self._position = self._rng.integers(2**40, size=episodes) * (np.arange(episodes) > 0)

    def draw(self) -> Floats:
        """(episodes, M) this step's fade: a packet gets through where it is below the reach."""
        luck, move = self._rng.random((2, *self._state.shape))
        delivery = self._delivery[self._index, self._state]
        for j, replay in self._replays:
            delivery[:, j] = replay[self._position % len(replay)]
        self._position += 1
        self._state = (move[..., None] >= self._edges[self._index, self._state]).sum(axis=-1)
        fade: Floats = np.divide(luck, delivery, out=np.ones_like(luck), where=luck < delivery)
        return fade


def deliveries(fade: Floats, reach: Floats, schedule: Ints) -> Bools:
    """(..., M) whether each channel's packet reaches its actuator. These are the ACKs."""
    return (schedule >= 0) & (fade < reach[np.arange(len(reach)), schedule])


class Actuators:
    """Take what arrives, within the limits. Otherwise hold for a while, then fall to the trim."""

    def __init__(self, plant: Plant, episodes: int) -> None:
        self._plant = plant
        self._held = np.tile(plant.trim, (episodes, 1))
        self._age = np.zeros(self._held.shape, dtype=np.int64)

    def apply(self, control: Floats, reached: Bools) -> Floats:
        """(episodes, m) this step's inputs, given which of the N actuators a packet reached."""
        plant, fresh = self._plant, reached[:, self._plant.owner]
        self._age = np.where(fresh, 0, self._age + 1)
        fallback = np.where(self._age <= plant.hold_steps, self._held, plant.trim)
        self._held = np.where(fresh, control.clip(plant.input_min, plant.input_max), fallback)
        return self._held.copy()

    def clear(self, episodes: Bools) -> None:
        self._held[episodes] = self._plant.trim


class Dynamics:
    """The plant, with its noise and its delay. It starts at rest at the operating point."""

    def __init__(self, plant: Plant, episodes: int, seed: Seed) -> None:
        self._plant, self._rng = plant, _stream(seed, _NOISE_STREAM)
        self._x = np.zeros((episodes, len(plant.A)))
        self._under_way = [np.zeros((episodes, len(plant.trim))) for _ in range(plant.delay)]

    @property
    def state(self) -> Floats:
        """(episodes, n) in the user's units."""
        return self._x + self._plant.operating_point

    def forecast(self) -> Floats:
        """The expected state, less the operating point, when an input taken now will act."""
        x = self._x
        for u in self._under_way:
            x = x @ self._plant.A.T + u @ self._plant.B.T
        return x

    def advance(self, applied: Floats, setpoint: Floats | None = None) -> Floats:
        """Take one step with the actuators' inputs, and return each episode's stage cost."""
        plant, x = self._plant, self._x
        self._under_way.append(applied - plant.trim)
        u = self._under_way.pop(0)
        error = x if setpoint is None else self.state - setpoint
        cost: Floats = (error @ plant.W * error).sum(axis=1) + (u @ plant.R * u).sum(axis=1)
        w = self._rng.standard_normal(x.shape) @ plant.noise_root.T
        self._x = x @ plant.A.T + u @ plant.B.T + w
        return cost

    def place(self, episodes: Bools, state: Floats) -> None:
        """Put some episodes at a state, with no input under way."""
        self._x = np.where(episodes[:, None], state - self._plant.operating_point, self._x)
        for u in self._under_way:
            u[episodes] = 0.0
