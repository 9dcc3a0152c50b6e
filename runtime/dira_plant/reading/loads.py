"""A plant's loads from their keys: how they push the state, their units, and which are measured."""

from typing import Any

import numpy as np

from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.matrices import Matrices, over_states
from dira_plant.reading.outputs import picked
from dira_protocol import InputError

LOAD_KEYS = ("loads", "load_names", "load_point", "load_size", "measured_loads")


def build_loads(keys: dict[str, Any], n: int, read: Matrices) -> dict[str, Any]:
    """The fields of `Plant` that are about its loads. E is still in the file's time base."""
    if "loads" not in keys:
        for key in filter(keys.__contains__, LOAD_KEYS):
            raise InputError(
                f"plant.{key}: has no effect without loads, the matrix by which they move the "
                "state; add that, or remove it"
            )
        return {"loads": None}
    with at("plant.loads"):
        E = over_states(read.array(keys["loads"]), n)
        if not E.any(axis=0).all():
            raise InputError(f"column {E.any(axis=0).argmin()} is all zero; remove it")
    d = E.shape[1]
    unnamed = tuple(f"d{k}" for k in range(d))
    with at("plant.load_names"):
        names = fields.names(keys.get("load_names", unnamed), d, "loads")
    with at("plant.load_point"):
        point = read.vector(keys.get("load_point", 0), d, "load")
    with at("plant.load_size"):
        size = read.vector(keys.get("load_size", 1), d, "load")
        for k in np.flatnonzero(size <= 0):
            raise InputError(
                f"is {size[k]:g} for {names[k]!r}; give the size of a large change, above 0"
            )
    with at("plant.measured_loads"):
        measured = picked(keys.get("measured_loads", []), names, "load")
    return {
        "loads": E * size,
        "load_names": () if names == unnamed else names,
        "load_point": point if point.any() else None,
        "load_size": size if (size != 1).any() else None,
        "measured_loads": measured,
    }
