"""The plant's matrices in a model's metadata: an .npz file, in base64. The graph needs none.

They are in discrete time and in the user's units. The model's layout has all else of the plant.
"""

import base64
import zipfile
import zlib
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.errors import InputError
from dira_protocol.layout import Layout
from dira_protocol.model_file import read_metadata

KEY = "dira.plant.1"
NAMES = ("A", "B", "noise", "W", "R", "C", "measurement_noise", "loads")
OF_LOADS = ("load_point", "load_size", "measured_loads")  # only if some are measured; by index


def pack(matrices: Mapping[str, Any]) -> dict[str, str]:
    np.savez_compressed(file := BytesIO(), **matrices)
    return {KEY: base64.b64encode(file.getvalue()).decode()}


def unpack(model: bytes, layout: Layout, source: str) -> dict[str, Floats] | None:
    """None for a model from before plants were stored."""
    if (text := read_metadata(model, source).get(KEY)) is None:
        return None
    try:
        with np.load(BytesIO(base64.b64decode(text)), allow_pickle=False) as file:
            matrices = {key: file[key].astype(float) for key in NAMES + OF_LOADS if key in file}
        _check(matrices, layout)
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{source}: its plant is malformed ({error!r:.200})") from None
    return matrices


def _check(matrices: Mapping[str, Floats], layout: Layout) -> None:
    n, m, p = len(layout.states), len(layout.trim), len(layout.outputs)
    needed: dict[str, tuple[int, ...]]
    needed = {"A": (n, n), "B": (n, m), "noise": (n, n), "W": (n, n), "R": (m, m)}
    needed |= {"C": (p, n)} if p else {}
    if "measurement_noise" in matrices:
        needed["measurement_noise"] = p, p
    if "loads" in matrices:
        needed["loads"] = n, matrices["loads"].size // n
    if layout.loads:
        d = needed["loads"][1]
        needed |= {"load_point": (d,), "load_size": (d,), "measured_loads": (len(layout.loads),)}
        if not np.isin(matrices["measured_loads"], range(d)).all():
            raise ValueError("a measured load is no column of loads")
    for key, shape in needed.items():
        if matrices[key].shape != shape or not np.isfinite(matrices[key]).all():
            raise ValueError(f"{key} is not {shape} finite numbers")
