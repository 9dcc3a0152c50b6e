"""One array from a MATLAB or NumPy file. Its size is checked before it is unpacked."""

import io
import warnings
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dira_plant.reading.fields import check_size, pick
from dira_plant.reading.mat_file import read_mat
from dira_protocol import InputError

MAX_FILE_BYTES = 64 * 2**20


def read_array(data: bytes, suffix: str, key: str | None) -> NDArray[Any]:
    """The array named `key` in a .mat or .npz file, or the only one there or in a .npy file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".mat":
                return read_mat(data, key)
            if suffix == ".npy":
                return _read_npy(io.BytesIO(data))
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = {name.removesuffix(".npy"): name for name in archive.namelist()}
                with archive.open(members[pick(key, members)]) as member:
                    return _read_npy(member)
    except InputError:
        raise
    except Exception:  # these readers' failures share no narrower base
        raise InputError(f"is damaged, or not a {suffix} file; save it again") from None


def _read_npy(file: IO[bytes]) -> NDArray[Any]:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    check_size(shape)
    if dtype.kind not in "biufc":
        raise InputError(f"holds {dtype.name} values; save a plain array of numbers")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
