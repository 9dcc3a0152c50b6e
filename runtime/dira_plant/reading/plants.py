"""A plant and its cost from their keys. Files and Python calls both come through here."""

from typing import Any

import numpy as np
import scipy.linalg

from dira_plant.plant import Plant
from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.matrices import Matrices, size_of
from dira_protocol import InputError
from dira_protocol.arrays import Floats

PLANT_KEYS = (
    *("A", "B", "noise", "time", "dt", "inputs_per_actuator"),
    *("operating_point", "trim", "input_min", "input_max", "on_loss", "hold_steps", "delay"),
    *("state_names", "actuator_names"),
)
COST_KEYS = ("W", "R")
DEFAULT_DT = 0.01
DEFAULT_HOLD, MAX_HOLD, MAX_DELAY = 10, 200, 32


def build_plant(plant: object, cost: object, read: Matrices) -> Plant:
    """From the tables [plant] and [cost]. `check_solvable` is the one check that remains."""
    with at("plant"):
        keys = fields.keyed(plant, PLANT_KEYS, required=("A", "B", "noise"))
    with at("cost"):
        weights = fields.keyed(cost, COST_KEYS, required=COST_KEYS)
    A, B, sizes = _matrices(keys, read)
    A, B, dt = _sampled(A, B, keys)
    (n, m), N = B.shape, len(sizes)
    with at("plant.noise"):
        noise = read.weight(keys["noise"], n)
        if not noise.any():
            raise InputError("is all zero, so every cost would be zero; give a small variance")
    with at("cost.W"):
        W = read.weight(weights["W"], n)
    with at("cost.R"):
        R = read.weight(weights["R"], m, definite=True)
    with at("plant.operating_point"):
        operating_point = read.vector(keys.get("operating_point", 0), n, "state")
    trim, low, high = _input_range(keys, m, read)
    with at("plant.delay"):
        delay = fields.whole(keys.get("delay", 0), 0, MAX_DELAY)
    with at("plant.state_names"):
        states = fields.names(keys.get("state_names", [f"x{k}" for k in range(n)]), n, "states")
    with at("plant.actuator_names"):
        given = keys.get("actuator_names", [f"a{k}" for k in range(N)])
        actuators = fields.names(given, N, "actuators")
    return Plant(
        A=A,
        B=B,
        noise=noise,
        W=W,
        R=R,
        dt=dt,
        inputs_per_actuator=sizes,
        operating_point=operating_point,
        trim=trim,
        input_min=low,
        input_max=high,
        hold_steps=_hold_steps(keys),
        delay=delay,
        state_names=states,
        actuator_names=actuators,
    )


def _matrices(keys: dict[str, Any], read: Matrices) -> tuple[Floats, Floats, tuple[int, ...]]:
    """A, B and how many of B's columns each actuator has."""
    with at("plant.A"):
        A = read.array(keys["A"], width=2)  # two columns of two rows are square, and one is not
        A = A.reshape(1, 1) if A.size == 1 else A
        if A.ndim != 2 or A.shape[0] != A.shape[1]:
            raise InputError(f"is {size_of(A)}, but must be square")
    sizes = None
    if "inputs_per_actuator" in keys:
        with at("plant.inputs_per_actuator"):
            given = read.array(keys["inputs_per_actuator"])
            sizes = tuple(fields.whole(size, 1, fields.MAX_SIDE) for size in given.ravel().tolist())
    with at("plant.B"):
        B = read.array(keys["B"], width=sum(sizes) if sizes else None)
        if B.ndim < 2 and (B.size == len(A) or len(A) == 1):
            B = B.reshape(len(A), -1)
        if B.ndim < 2 or len(B) != len(A):
            mend = "transpose it" if B.shape[1:] == (len(A),) else "give one row for each state"
            raise InputError(f"is {size_of(B)}, but A is {size_of(A)}; {mend}")
    m = B.shape[1]
    if sizes and not given.ndim and m % sizes[0] == 0:
        sizes *= m // sizes[0]
    if sizes and sum(sizes) != m:
        raise InputError(
            f"plant.inputs_per_actuator: adds up to {sum(sizes)}, but B is {size_of(B)}; "
            f"share out its {m} columns"
        )
    return A, B, sizes or (1,) * m


def _sampled(A: Floats, B: Floats, keys: dict[str, Any]) -> tuple[Floats, Floats, float]:
    """In discrete time, through a zero-order hold, and the period."""
    with at("plant.time"):
        time = fields.choose(str(keys.get("time", "discrete")), ("discrete", "continuous"), "value")
    with at("plant.dt"):
        if time == "continuous" and "dt" not in keys:
            raise InputError("is missing; a continuous plant needs its sampling period, in seconds")
        if (dt := fields.number(keys.get("dt", DEFAULT_DT))) <= 0:
            raise InputError(f"is {dt:g}; give the period in seconds, above 0")
        if time == "discrete":
            return A, B, dt
        n, m = B.shape
        with np.errstate(all="ignore"):
            held = np.block([[A, B], [np.zeros((m, n + m))]]) * dt
            if np.isfinite(held).all():
                # Balancing keeps the exponential accurate however the units are mixed.
                held, (scale, _) = scipy.linalg.matrix_balance(held, permute=False, separate=True)
                held = scipy.linalg.expm(held) * scale[:, None] / scale
        if not np.isfinite(held).all():
            raise InputError(f"the plant overflows within one period of {dt:g} s; shorten it")
        return held[:n, :n].copy(), held[:n, n:].copy(), dt


def _input_range(keys: dict[str, Any], m: int, read: Matrices) -> tuple[Floats, Floats, Floats]:
    """The trim, and the limits below and above it."""
    with at("plant.trim"):
        trim = read.vector(keys.get("trim", 0), m, "input")
    with at("plant.input_min"):
        low = read.vector(keys.get("input_min", -np.inf), m, "input", infinite=True)
    with at("plant.input_max"):
        high = read.vector(keys.get("input_max", np.inf), m, "input", infinite=True)
    for k in range(m):
        if not low[k] < high[k]:
            raise InputError(
                f"plant.input_min: is {low[k]:g} for input {k}; "
                f"it must be below input_max, which is {high[k]:g}"
            )
        if not low[k] <= trim[k] <= high[k]:
            raise InputError(
                f"plant.trim: is {trim[k]:g} for input {k}, outside input_min and input_max "
                f"({low[k]:g} to {high[k]:g}); limits are absolute, not relative to the trim"
            )
    return trim, low, high


def _hold_steps(keys: dict[str, Any]) -> int:
    with at("plant.on_loss"):
        on_loss = fields.choose(str(keys.get("on_loss", "zero")), ("zero", "hold"), "value")
    with at("plant.hold_steps"):
        if on_loss == "hold":
            return fields.whole(keys.get("hold_steps", DEFAULT_HOLD), 1, MAX_HOLD)
        if "hold_steps" in keys:
            raise InputError('has no effect without on_loss = "hold"; add that, or remove it')
    return 0
