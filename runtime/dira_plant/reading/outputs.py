"""A plant's outputs from their keys: what is measured, tracked and watched."""

from itertools import product
from typing import Any

import numpy as np

from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.matrices import Matrices, over_states
from dira_protocol import InputError
from dira_protocol.arrays import Floats

OUTPUT_KEYS = (
    *("C", "D", "measurement_noise", "output_names", "output_point"),
    *("track", "settle", "output_min", "output_max", "keep_min", "keep_max"),
)
_NEED_AN_ESTIMATOR = {
    *("C", "measurement_noise", "output_names", "track", "loads"),
    *("keep_min", "keep_max", "input_rate"),
}
_SIDES = {"output_min": -np.inf, "output_max": np.inf, "keep_min": -np.inf, "keep_max": np.inf}


def build_outputs(
    keys: dict[str, Any], states: tuple[str, ...], operating_point: Floats, read: Matrices
) -> dict[str, Any]:
    """The fields of `Plant` that are about its outputs."""
    with at("plant.D"):
        _refuse_feedthrough(keys.get("D", 0), read)
    if not _NEED_AN_ESTIMATOR & keys.keys():
        for key in {"settle", "output_point"} & keys.keys():
            raise InputError(f"plant.{key}: has no effect without C, track or loads; remove it")
        return _limits(keys, states, operating_point, read)
    with at("plant.C"):
        n = len(states)
        C = over_states(read.array(keys.get("C", np.eye(n)), n), n, axis=1)
        if not C.any(axis=1).all():
            raise InputError(f"row {C.any(axis=1).argmin()} is all zero, so it measures nothing")
    p = len(C)
    with at("plant.measurement_noise"):
        noise = read.weight(keys.get("measurement_noise", 0), p)
    with at("plant.output_names"):
        names = fields.names(keys.get("output_names", _names(C, states)), p, "outputs")
    with at("plant.output_point"):
        point = read.vector(keys.get("output_point", C @ operating_point), p, "output")
    with at("plant.track"):
        track = picked(keys.get("track", []), names, "output")
    with at("plant.settle"):
        settle = fields.number(keys["settle"]) if "settle" in keys else None
        if settle is not None and settle <= 0:
            raise InputError(f"is {settle:g}; give a time in seconds, above 0")
    outputs = {"C": C, "measurement_noise": noise, "output_names": names, "output_point": point}
    return outputs | {"track": track, "settle": settle} | _limits(keys, names, point, read)


def _refuse_feedthrough(given: object, read: Matrices) -> None:
    D = np.atleast_2d(read.array(given))
    for i, j in np.argwhere(D).tolist():
        raise InputError(
            f"entry [{i}][{j}] is {D[i, j]:g}, but outputs must be y = C x: they are read before "
            "the step's inputs are chosen. Add the lag of that sensor or actuator as a state, "
            "or take D u off the readings and leave D out"
        )


def _names(C: Floats, states: tuple[str, ...]) -> list[str]:
    """If each output is a state of its own, those states' names."""
    read = np.abs(C).argmax(axis=1)
    if np.array_equal(C, np.eye(len(states))[read]) and len(set(read)) == len(C):
        return [states[k] for k in read]
    return [f"y{k}" for k in range(len(C))]


def picked(given: Any, names: tuple[str, ...], kind: str) -> tuple[int, ...]:
    """Some of `names`, each by name or index."""
    entries = given if isinstance(given, list | tuple | range | np.ndarray) else [given]
    chosen = tuple(
        names.index(fields.choose(entry, names, kind))
        if isinstance(entry, str)
        else fields.whole(entry, 0, len(names) - 1)
        for entry in entries
    )
    if twice := [k for k in chosen if chosen.count(k) > 1]:
        raise InputError(f"names {names[twice[0]]!r} twice; keep one")
    return chosen


def _limits(
    keys: dict[str, Any], names: tuple[str, ...], point: Floats, read: Matrices
) -> dict[str, Any]:
    """Each is one number, a list, or a table by the outputs' names."""
    limits = {}
    for key, side in _SIDES.items():
        if (given := keys.get(key)) is None:
            continue
        with at(f"plant.{key}"):
            if isinstance(given, dict):
                chosen = picked([str(name) for name in given], names, "output")
                by_output = dict(zip(chosen, given.values(), strict=True))
                given = [by_output.get(k, side) for k in range(len(names))]
            limits[key] = read.vector(given, len(names), "output", infinite=True)
    for low, high in product(("keep_min", "output_min"), ("keep_max", "output_max")):
        if low in limits and high in limits:
            for k in np.flatnonzero(limits[low] >= limits[high]):
                raise InputError(
                    f"plant.{low}: is {limits[low][k]:g} for {names[k]!r}; "
                    f"it must be below {high}, which is {limits[high][k]:g}"
                )
    for key, limit in limits.items():
        for k in np.flatnonzero((limit - point) * np.sign(_SIDES[key]) <= 0):
            raise InputError(
                f"plant.{key}: is {limit[k]:g} for {names[k]!r}, which rests at {point[k]:g}; "
                "limits are absolute, not relative to the operating point"
            )
    unbounded = {key for key in ("keep_min", "keep_max") if np.isinf(limits.get(key, 0)).all()}
    return {key: limit for key, limit in limits.items() if key not in unbounded}
