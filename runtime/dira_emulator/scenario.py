"""A plant, its cost and its channels, as values that were checked where they entered."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.layout import Layout


@dataclass(frozen=True, eq=False)
class Plant:
    """All that a controller may know: `x' = A x + B u + w`, at the cost `x'Wx + u'Ru`.

    In those equations x is the state minus `operating_point`, and u is the input minus `trim`,
    as the actuators took it `delay` steps ago. The matrices are in discrete time.
    """

    A: Floats  # (n, n)
    B: Floats  # (n, m)
    noise: Floats  # (n, n) the covariance of w
    W: Floats  # (n, n)
    R: Floats  # (m, m)
    dt: float  # seconds
    inputs_per_actuator: tuple[int, ...]  # (N,)
    operating_point: Floats  # (n,)
    trim: Floats  # (m,)
    input_min: Floats  # (m,) in the user's units, like the trim; -inf for no limit
    input_max: Floats  # (m,)
    hold_steps: (
        int  # steps without a packet for which an input is kept; 0 falls to the trim at once
    )
    delay: int
    state_names: tuple[str, ...]
    actuator_names: tuple[str, ...]

    @cached_property
    def owner(self) -> Ints:
        """(m,) the actuator that each input belongs to."""
        return np.repeat(np.arange(len(self.inputs_per_actuator)), self.inputs_per_actuator)

    @property
    def actuators(self) -> int:
        return len(self.inputs_per_actuator)

    @property
    def limited(self) -> bool:
        return bool(np.isfinite([self.input_min, self.input_max]).any())

    @cached_property
    def noise_root(self) -> Floats:
        """S with `S S' = noise`. It may be singular, and a change of units only scales its rows."""
        deviation = np.sqrt(np.diag(self.noise))
        scale = np.where(deviation > 0, deviation, 1.0)
        values, vectors = np.linalg.eigh(self.noise / np.outer(scale, scale))
        root: Floats = deviation[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return root

    def layout(self, channel_names: Sequence[str]) -> Layout:
        return Layout(
            states=self.state_names,
            actuators=self.actuator_names,
            channels=tuple(channel_names),
            inputs_per_actuator=self.inputs_per_actuator,
            period=self.dt,
            operating_point=tuple(self.operating_point.tolist()),
            trim=tuple(self.trim.tolist()),
            hold_steps=self.hold_steps,
            delay=self.delay,
        )


@dataclass(frozen=True, eq=False)
class Channel:
    """A Markov chain. In state s a packet reaches actuator i with chance `(1 − loss[s]) reach[i]`.

    With `replay`, the recorded packets stand in for the chain, which then has one state: the mean.
    """

    name: str
    transition: Floats  # (S, S) the chance of moving from state s to t
    loss: Floats  # (S,)
    reach: Floats | None = None  # (N,); None is 1 for every actuator
    replay: Bools | None = None  # whether each recorded packet was delivered

    @cached_property
    def stationary(self) -> Floats:
        """(S,) the share of time in each state, in the long run from state 0."""
        # Staying put half the time keeps those shares, and lets a periodic chain settle.
        power = (self.transition + np.eye(len(self.loss))) / 2
        for _ in range(48):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        shares: Floats = power[0]
        return shares

    @property
    def delivery(self) -> float:
        """The mean delivery rate, to an actuator in full reach."""
        return float(1 - self.stationary @ self.loss)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A plant and its true channels, which are for simulators and emulators only."""

    name: str
    plant: Plant
    channels: tuple[Channel, ...]

    @cached_property
    def layout(self) -> Layout:
        return self.plant.layout([channel.name for channel in self.channels])


def reach_matrix(channels: Sequence[Channel], actuators: int) -> Floats:
    """(M, N) each channel's reach to each actuator."""
    return np.array([np.ones(actuators) if c.reach is None else c.reach for c in channels])
