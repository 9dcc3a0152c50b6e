"""A plant and its cost, as values that were checked where they entered."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dira_plant.frozen import freeze_arrays, read_only
from dira_plant.perfect_network import PerfectNetwork
from dira_protocol import Layout
from dira_protocol.arrays import Floats, Ints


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
    hold_steps: int  # steps without a packet for which an input is kept, before the trim
    delay: int
    state_names: tuple[str, ...]
    actuator_names: tuple[str, ...]

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def perfect_network(self) -> PerfectNetwork:
        """Raises `numpy.linalg.LinAlgError` if not even that can control the plant."""
        return PerfectNetwork.solve(self.A, self.B, self.W, self.R, self.noise, self.delay)

    @cached_property
    def owner(self) -> Ints:
        """(m,) the actuator that each input belongs to."""
        return read_only(np.repeat(np.arange(self.actuators), self.inputs_per_actuator))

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
        return read_only(deviation[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T)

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
