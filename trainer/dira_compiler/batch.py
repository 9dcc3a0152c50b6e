"""A model's compiled step for many episodes at once, as a `Policy` for long simulations."""

import ctypes
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx

from dira_compiler import toolchain
from dira_compiler.c.constants import OutOfRange
from dira_compiler.c.source import generate, render
from dira_compiler.lowering import Unsupported
from dira_protocol import RunError, model_file
from dira_protocol.arrays import Floats, Ints
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits


class CompiledPolicy:
    """`memories` has a row of bytes for each episode. A copy of one goes on as the original would.

    Raises `InputError` if there is no C compiler, and `RunError` if it gives no sound code.
    """

    def __init__(self, data: bytes, single: bool = False) -> None:
        toolchain.host_compiler()
        controller = Controller(data)
        self._layout = with_input_limits(controller)
        info = replace(controller.info, layout=self._layout)
        graph = onnx.load_from_string(data).graph
        try:
            source = generate(graph, info, model_file.checksum(data), "ctl", single)
            self._code = _built(source.files | {"batch.c": render("batch.c", source.name)})
        except (Unsupported, OutOfRange, OSError) as error:
            raise RunError(f"the model could not be compiled: {error}") from None
        self.reset(1)
        if self._code.batch_self_test(self.memories.ctypes.data):
            raise RunError("the compiled model does not reproduce its examples")

    def reset(self, episodes: int) -> None:
        self.memories = np.zeros((episodes, self._code.batch_memory_bytes()), np.uint8)
        self._code.batch_reset(episodes, self.memories.ctypes.data)

    def step(
        self, outputs: Floats, reference: Floats | None = None, loads: Floats | None = None
    ) -> tuple[Ints, Floats]:
        layout, rows = self._layout, len(self.memories)
        y = _rows(outputs, rows, len(layout.measured))
        r = None if reference is None else _rows(reference, rows, len(layout.tracked))
        d = _rows(loads, rows, len(layout.loads)) if layout.loads and loads is not None else None
        schedule = np.empty((rows, len(layout.channels)), np.int64)
        plan = np.empty((rows, layout.plan_steps, len(layout.trim)))
        arrays = self.memories, y, r, d, schedule, plan
        self._code.batch_step(rows, *(None if a is None else a.ctypes.data for a in arrays))
        return schedule, plan if layout.plan_steps > 1 else plan[:, 0]

    def select(self, rows: Ints) -> None:
        self.memories = self.memories[rows]

    @property
    def estimates(self) -> Floats:
        estimates = np.zeros((len(self.memories), len(self._layout.states)))
        self._code.batch_estimates(len(estimates), self.memories.ctypes.data, estimates.ctypes.data)
        return estimates


def _rows(values: Floats, *shape: int) -> Floats:
    """As C will read them. Another size raises `ValueError`."""
    return np.ascontiguousarray(values, np.float64).reshape(shape)


def _built(files: dict[str, str]) -> ctypes.CDLL:
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        for name, text in files.items():
            (folder / name).write_text(text)
        toolchain.build_shared(folder / "batch.c", folder / "batch.so", native=True)
        code = ctypes.CDLL(str(folder / "batch.so"))
    count, array = ctypes.c_size_t, ctypes.c_void_p
    code.batch_self_test.argtypes = [array]
    code.batch_memory_bytes.restype = count
    code.batch_reset.argtypes = [count, array]
    code.batch_estimates.argtypes = [count, array, array]
    code.batch_step.argtypes = [count, *[array] * 6]
    return code
