"""A plant and its cost from their keys. Files and Python calls both come through here."""

from typing import Any

import numpy as np
import scipy  # which loads `linalg` only when it is used: an emulated node has to start quickly

from dira_plant.plant import Plant, Variant
from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.loads import LOAD_KEYS, build_loads
from dira_plant.reading.matrices import Matrices, over_states, size_of
from dira_plant.reading.outputs import OUTPUT_KEYS, build_outputs
from dira_plant.reading.sensors import SENSOR_KEYS
from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_protocol.layout import MAX_PLAN_STEPS

PLANT_KEYS = (
    *("A", "B", "noise", "time", "dt", "inputs_per_actuator"),
    *("operating_point", "trim", "input_min", "input_max", "on_loss", "hold_steps", "delay"),
    *("plan_steps", "state_names", "actuator_names", "input_rate"),
    *(*LOAD_KEYS, *OUTPUT_KEYS, *SENSOR_KEYS),
)
COST_KEYS = ("W", "R", "outputs", "packet")
VARIANT_KEYS, MAX_VARIANTS = ("name", "A", "B", "loads"), 32
DEFAULT_DT = 0.01
DEFAULT_HOLD, MAX_HOLD, DEFAULT_PLAN, MAX_DELAY = 10, 200, 10, 32

_Matrices = tuple[Floats, Floats, Floats | None]  # A, B and the loads


def build_plant(plant: object, cost: object, read: Matrices, variants: object = None) -> Plant:
    """From [plant], [cost] and each [[variant]]. `check_solvable` is the one check that remains."""
    with at("plant"):
        keys = fields.keyed(plant, PLANT_KEYS, required=("A", "B", "noise"))
    with at("cost"):
        weights = fields.keyed(cost, COST_KEYS, required=("R",))
        if not {"W", "outputs"} & weights.keys():
            raise InputError("W is missing; add it to weigh the states, or outputs to weigh those")
    for key in ("state_names", "actuator_names", "output_names", "load_names"):
        read.labels.declare(key, keys.get(key))
    A, B, sizes = _matrices(keys, read)
    loads = build_loads(keys, len(A), read)
    matrices = A, B, loads.pop("loads")
    dt, continuous = _time(keys)
    A, B, E = _sampled(*matrices, dt) if continuous else matrices
    (n, m), N = B.shape, len(sizes)
    with at("plant.noise"):
        noise = read.weight(keys["noise"], n)
        if not noise.any():
            raise InputError("is all zero, so every cost would be zero; give a small variance")
    with at("cost.W"):
        W = read.weight(weights.get("W", 0), n)
    with at("cost.R"):
        R = read.weight(weights["R"], m, definite=True)
    with at("cost.packet"):
        if (packet_cost := fields.number(weights.get("packet", 0))) < 0:
            raise InputError(f"is {packet_cost:g}; give the cost of sending one packet, 0 or more")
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
    hold_steps, plan_steps = _on_loss(keys)
    outputs = build_outputs(keys, states, operating_point, read)
    if "outputs" in weights:
        with at("cost.outputs"):
            C = outputs.get("C", np.eye(n))
            weighed = C.T @ read.weight(weights["outputs"], len(C)) @ C
            W = W + (weighed + weighed.T) / 2
    return Plant(
        A=A,
        B=B,
        noise=noise,
        W=W,
        weighs_states="W" in weights,
        R=R,
        dt=dt,
        inputs_per_actuator=sizes,
        operating_point=operating_point,
        trim=trim,
        input_min=low,
        input_max=high,
        hold_steps=hold_steps,
        plan_steps=plan_steps,
        delay=delay,
        state_names=states,
        actuator_names=actuators,
        loads=E,
        input_rate=_input_rate(keys, m, read),
        packet_cost=packet_cost,
        variants=_variants(
            variants, matrices, dt if continuous else None, loads.get("load_size"), read
        ),
        **loads,
        **outputs,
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
        B = over_states(read.array(keys["B"], width=sum(sizes) if sizes else None), len(A))
    m = B.shape[1]
    if sizes and not given.ndim and m % sizes[0] == 0:
        sizes *= m // sizes[0]
    if sizes and sum(sizes) != m:
        raise InputError(
            f"plant.inputs_per_actuator: adds up to {sum(sizes)}, but B is {size_of(B)}; "
            f"share out its {m} columns"
        )
    return A, B, sizes or (1,) * m


def _time(keys: dict[str, Any]) -> tuple[float, bool]:
    """The period, and whether the matrices are in continuous time."""
    with at("plant.time"):
        continuous = time_base(keys.get("time", "discrete")) == "continuous"
    with at("plant.dt"):
        if continuous and "dt" not in keys:
            raise InputError("is missing; a continuous plant needs its sampling period, in seconds")
        if (dt := fields.number(keys.get("dt", DEFAULT_DT))) <= 0:
            raise InputError(f"is {dt:g}; give the period in seconds, above 0")
    return dt, continuous


def time_base(word: object) -> str:
    return fields.choose(str(word), ("discrete", "continuous"), "value")


def _sampled(A: Floats, B: Floats, E: Floats | None, dt: float) -> _Matrices:
    """In discrete time, through a zero-order hold."""
    (n, m), inputs = B.shape, B if E is None else np.hstack([B, E])
    with np.errstate(all="ignore"):
        held = np.block([[A, inputs], [np.zeros((inputs.shape[1], n + inputs.shape[1]))]]) * dt
        if np.isfinite(held).all():
            # Balancing keeps the exponential accurate however the units are mixed.
            held, (scale, _) = scipy.linalg.matrix_balance(held, permute=False, separate=True)
            held = scipy.linalg.expm(held) * scale[:, None] / scale
    if not np.isfinite(held).all():
        raise InputError(f"plant.dt: the plant overflows within one period of {dt:g} s; shorten it")
    return held[:n, :n], held[:n, n : n + m], None if E is None else held[:n, n + m :]


def _variants(
    tables: object, nominal: _Matrices, dt: float | None, load_size: Floats | None, read: Matrices
) -> tuple[Variant, ...]:
    """They are in the plant's own time base: `dt` is given if that is continuous."""
    entries = tables if isinstance(tables, list | tuple) else [] if tables is None else [tables]
    if len(entries) > MAX_VARIANTS:
        raise InputError(f"variant: over the limit of {MAX_VARIANTS}; keep the most extreme ones")
    variants = []
    for k, entry in enumerate(entries):
        with at(f"variant[{k}]"):
            keys = fields.keyed(entry, VARIANT_KEYS, required=("name",))
            if len(keys) == 1:
                raise InputError("has neither A nor B; give what differs from the plant")
            A, B = (
                _like(keys, key, own, read) for key, own in (("A", nominal[0]), ("B", nominal[1]))
            )
            E = None if dt is None else nominal[2]  # with None, it has the plant's
            if "loads" in keys:
                if nominal[2] is None:
                    raise InputError("has loads, but the plant has none; add plant.loads")
                E = _like(keys, "loads", nominal[2], read) * (1 if load_size is None else load_size)
            matrices = (A, B, E) if dt is None else _sampled(A, B, E, dt)
            variants.append(Variant(fields.name(keys["name"]), *matrices))
    with at("variant.name"):
        fields.names(["nominal", *(v.name for v in variants)], 1 + len(variants), "plants")
    return tuple(variants)


def _like(keys: dict[str, Any], key: str, own: Floats, read: Matrices) -> Floats:
    with at(key):
        matrix = over_states(read.array(keys.get(key, own), own.shape[1]), len(own))
        if matrix.shape != own.shape:
            raise InputError(f"is {size_of(matrix)}, but the plant's is {size_of(own)}")
        return matrix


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


def _input_rate(keys: dict[str, Any], m: int, read: Matrices) -> Floats | None:
    with at("plant.input_rate"):
        rate = read.vector(keys.get("input_rate", np.inf), m, "input", infinite=True)
        for k in np.flatnonzero(rate <= 0):
            raise InputError(
                f"is {rate[k]:g} for input {k}; give the most that it moves in a second, "
                "either way: above 0, or inf for no limit"
            )
    return rate if np.isfinite(rate).any() else None


def _on_loss(keys: dict[str, Any]) -> tuple[int, int]:
    """The steps of a hold, and of a plan."""
    with at("plant.on_loss"):
        word = str(keys.get("on_loss", "zero"))
        on_loss = fields.choose(word, ("zero", "hold", "plan"), "value")
    for other in ("hold", "plan"):
        if other != on_loss and f"{other}_steps" in keys:
            raise InputError(
                f'plant.{other}_steps: has no effect without on_loss = "{other}"; '
                "add that, or remove it"
            )
    with at(f"plant.{on_loss}_steps"):
        if on_loss == "hold":
            return fields.whole(keys.get("hold_steps", DEFAULT_HOLD), 1, MAX_HOLD), 1
        if on_loss == "plan":
            return 0, fields.whole(keys.get("plan_steps", DEFAULT_PLAN), 2, MAX_PLAN_STEPS)
    return 0, 1
