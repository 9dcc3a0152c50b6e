"""A plant and its cost, as values that were checked where they entered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dira_plant.draws import covariance_root
from dira_plant.equilibrium import Equilibrium
from dira_plant.frozen import freeze_arrays, read_only
from dira_plant.perfect_network import PerfectNetwork
from dira_plant.sensors import Sensors
from dira_protocol import Layout
from dira_protocol.arrays import Floats, Ints
from dira_protocol.layout import input_names

NOMINAL = "nominal"  # the plant's own name among its variants
_SETTLE_STEPS = 100, 1000  # the default's range: a quicker estimate of loads is mostly noise


@dataclass(frozen=True, eq=False)
class Variant:
    """Another plant that the same model must hold."""

    name: str
    A: Floats
    B: Floats
    loads: Floats | None = None

    def __post_init__(self) -> None:
        freeze_arrays(self)


@dataclass(frozen=True, eq=False)
class Plant:
    """All that a controller may know: `x' = Ax + Bu + Ed + w`, `y = Cx + v`, and `x'Wx + u'Ru`.

    In those equations x and y are less their operating points, and u is the input less `trim`, as
    the actuators took it `delay` steps ago. The loads d are steady for long spells, and unknown
    unless measured. The matrices are in discrete time.
    """

    A: Floats  # (n, n)
    B: Floats  # (n, m)
    noise: Floats  # (n, n) the covariance of w
    W: Floats  # (n, n) with the weight on the outputs in it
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
    C: Floats | None = None  # (p, n); None if the state is measured exactly, with no estimator
    measurement_noise: Floats | None = None  # (p, p) the covariance of v
    output_names: tuple[str, ...] = ()
    output_point: Floats | None = None  # (p,) the outputs at the operating point
    track: tuple[int, ...] = ()  # the outputs that follow a reference
    loads: Floats | None = None  # (n, d) E, scaled so that a load of ±1 is a large one
    settle: float | None = None  # seconds within which a change of load should be absorbed
    variants: tuple[Variant, ...] = ()
    output_min: Floats | None = None  # (p,) in the user's units; an alarm is raised beyond them
    output_max: Floats | None = None
    plan_steps: int = 1  # the steps for which a packet has inputs of their own; above 1, no hold
    input_rate: Floats | None = None  # (m,) the most that an input moves in a second
    keep_min: Floats | None = None  # (p,) in the user's units; the controller keeps within them
    keep_max: Floats | None = None
    outputs_per_sensor: tuple[int, ...] = ()  # (S,); empty unless some sensor is wireless
    sensor_names: tuple[str, ...] = ()
    wireless: tuple[int, ...] = ()  # the sensors that are read only when polled
    packet_cost: float = 0.0  # of each command or poll, in the units of the stage cost
    load_names: tuple[str, ...] = ()
    load_point: Floats | None = None  # (d,) in the user's units, at the operating point; else 0
    load_size: Floats | None = None  # (d,) in the user's units, of a load of 1; else 1
    measured_loads: tuple[int, ...] = ()  # those whose values the controller is given, in order
    weighs_states: bool = True  # false if its cost was given on the outputs alone

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def perfect_network(self) -> PerfectNetwork:
        """Raises `numpy.linalg.LinAlgError` if not even that can control the plant."""
        sensors = None if self.C is None else self.sensors
        return PerfectNetwork.solve(self.A, self.B, self.noise, self.W, self.R, self.delay, sensors)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """Raises `numpy.linalg.LinAlgError` if the tracked outputs cannot each be set at rest."""
        tracked = self.sensors.C[list(self.track)]
        room = np.array([self.input_max - self.trim, self.trim - self.input_min])
        best = self.perfect_network
        return Equilibrium.solve(self.A, self.B, tracked, self.W, self.R, room, best)

    @cached_property
    def sensors(self) -> Sensors:
        if self.C is None:
            n = len(self.A)
            return Sensors(np.eye(n), np.zeros((n, n)), self.operating_point, self.state_names)
        C, p = self.C, len(self.C)
        return Sensors(
            C,
            np.zeros((p, p)) if self.measurement_noise is None else self.measurement_noise,
            C @ self.operating_point if self.output_point is None else self.output_point,
            self.output_names or tuple(f"y{k}" for k in range(p)),
        )

    @property
    def estimated(self) -> bool:
        """Whether its state has to be estimated from outputs."""
        return self.C is not None

    @cached_property
    def free_moves(self) -> Floats:
        """(n, moves) between rests under the trim. In `state_scale`s they are orthonormal."""
        scale = self.perfect_network.state_scale
        _, sizes, directions = np.linalg.svd(self.A * scale / scale[:, None] - np.eye(len(scale)))
        return read_only((directions[sizes < 1e-9] * scale).T)

    @property
    def E(self) -> Floats:
        return np.zeros((len(self.A), 0)) if self.loads is None else self.loads

    @property
    def named_loads(self) -> tuple[str, ...]:
        return self.load_names or tuple(f"d{k}" for k in range(self.E.shape[1]))

    @cached_property
    def load_units(self) -> Floats:
        """(2, d) `load_point` and `load_size`, with their defaults."""
        d, rows = self.E.shape[1], ((self.load_point, 0.0), (self.load_size, 1.0))
        return read_only(np.array([np.full(d, usual) if at is None else at for at, usual in rows]))

    def loads_in_units(self, loads: Floats) -> Floats:
        """(..., d) in the user's units, from those of E."""
        return np.asarray(self.load_units[0] + self.load_units[1] * loads)

    @property
    def disturbed(self) -> bool:
        """Whether loads or references move its equilibrium."""
        return bool(self.track) or self.loads is not None

    @cached_property
    def settle_steps(self) -> int:
        """By default, eight time constants of the slowest mode with a perfect network."""
        if self.settle is not None:
            return max(1, round(self.settle / self.dt))
        poles = np.abs(np.linalg.eigvals(self.A - self.B @ self.perfect_network.gain))
        return int(np.clip(8 / (1 - poles.max()), *_SETTLE_STEPS))

    @cached_property
    def varied(self) -> dict[str, "Plant"]:
        """Each variant as a plant of its own, by name."""
        return {
            v.name: replace(
                self, A=v.A, B=v.B, loads=self.loads if v.loads is None else v.loads, variants=()
            )
            for v in self.variants
        }

    @property
    def with_variants(self) -> dict[str, "Plant"]:
        """Every plant that one model must hold, with this one first."""
        return {NOMINAL: self} | self.varied

    @property
    def signature(self) -> dict[str, list[float]]:
        """A few sums of each matrix, which tell another plant from this one despite rounding."""
        named = ("A", "B", "noise", "W", "R", "C", "measurement_noise", "loads")
        # Roots keep large entries from drowning small ones, whatever the units.
        flat = {k: np.cbrt(v).ravel() for k in named if (v := getattr(self, k)) is not None}
        return {
            key: [
                float(np.abs(v).sum()),
                *(np.cos(np.outer([1, 2], np.arange(len(v)))) @ v).tolist(),
            ]
            for key, v in flat.items()
        }

    @cached_property
    def owner(self) -> Ints:
        """(m,) the actuator that each input belongs to."""
        return read_only(np.repeat(np.arange(self.actuators), self.inputs_per_actuator))

    @property
    def actuators(self) -> int:
        return len(self.inputs_per_actuator)

    @property
    def input_names(self) -> tuple[str, ...]:
        return input_names(self.actuator_names, self.inputs_per_actuator)

    @property
    def nodes(self) -> int:
        """Whom a channel can be given to. Actuator i is node i, and sensor s is node N + s."""
        return self.actuators + len(self.outputs_per_sensor)

    @property
    def wireless_names(self) -> tuple[str, ...]:
        return tuple(self.sensor_names[s] for s in self.wireless)

    @cached_property
    def sensor_of(self) -> Ints:
        """(p,) the sensor that each output belongs to, if some are wireless."""
        sizes = self.outputs_per_sensor
        return read_only(np.repeat(np.arange(len(sizes)), sizes))

    @property
    def wired(self) -> "Plant":
        """The same plant with every sensor on a wire."""
        if not self.wireless:
            return self
        return replace(self, wireless=(), outputs_per_sensor=(), sensor_names=())

    @property
    def packet_life(self) -> int:
        """The steps for which one packet gives an actuator its input."""
        return self.plan_steps + self.hold_steps

    @property
    def queues(self) -> bool:
        """Whether an actuator that hears nothing goes on with its last packet."""
        return self.packet_life > 1

    @property
    def limited(self) -> bool:
        return bool(np.isfinite([self.input_min, self.input_max]).any())

    @property
    def slew(self) -> Floats | None:
        """(m,) the most that an input moves in a step."""
        return None if self.input_rate is None else self.input_rate * self.dt

    @cached_property
    def kept(self) -> Floats:
        """(2, p) `keep_min` and `keep_max`, with open sides infinite."""
        p, sides = len(self.sensors.C), ((self.keep_min, -np.inf), (self.keep_max, np.inf))
        return read_only(np.array([np.full(p, far) if at is None else at for at, far in sides]))

    @property
    def kept_room(self) -> Floats:
        """(2, p) `kept`, less the outputs at the operating point."""
        return np.asarray(self.kept - self.sensors.point)

    @property
    def input_room(self) -> Floats:
        """(2, m) `input_min` and `input_max`, less the trim."""
        return np.asarray(np.array([self.input_min, self.input_max]) - self.trim)

    @cached_property
    def unstable(self) -> bool:
        """Whether it runs away by itself. An integrator does not."""
        return bool(np.abs(np.linalg.eigvals(self.A)).max() >= 1 + 1e-9)

    @property
    def rations_slots(self) -> bool:
        """Whether a slot may go to a poll or to nobody, and not only to an actuator."""
        return bool(self.wireless or self.packet_cost)

    @property
    def constrained(self) -> bool:
        """Whether it has kept bounds or input rates."""
        return self.input_rate is not None or bool(np.isfinite(self.kept).any())

    @cached_property
    def noise_root(self) -> Floats:
        return covariance_root(self.noise)

    def layout(self, channel_names: Sequence[str], carries: Sequence[str] = ()) -> Layout:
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
            input_min=open_sided(self.input_min),
            input_max=open_sided(self.input_max),
            outputs=() if self.C is None else self.sensors.names,
            output_point=() if self.C is None else tuple(self.sensors.point.tolist()),
            tracked=tuple(self.sensors.names[k] for k in self.track),
            plan_steps=self.plan_steps,
            input_rate=open_sided(self.input_rate),
            sensors=self.sensor_names,
            outputs_per_sensor=self.outputs_per_sensor,
            wireless=self.wireless,
            carries=tuple(carries) if self.wireless else (),
            loads=tuple(self.named_loads[k] for k in self.measured_loads),
            load_point=tuple(self.load_units[0, list(self.measured_loads)].tolist()),
        )


def open_sided(limits: Floats | None) -> tuple[float | None, ...]:
    """Limits as JSON can hold them."""
    return tuple(
        v if math.isfinite(v) else None for v in ([] if limits is None else limits.tolist())
    )


def further_limit(room: Floats) -> Floats:
    """From (2, signals) limits about 0, the size of the further one that is finite, or else 0."""
    return np.asarray(np.where(np.isfinite(room), np.abs(room), 0).max(axis=0))


def closed_sided(limits: Sequence[float | None], bound: float) -> Floats:
    """The reverse of `open_sided`, with `bound` for each open side."""
    return np.array([bound if limit is None else limit for limit in limits])
