"""A model's graph in ONNX Runtime, on buffers that are bound once."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_protocol import InputError
from dira_protocol.model_file import MEMORY, NEXT

# Read when the library loads: the API's own switch comes too late.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import onnxruntime

_TYPES = {"tensor(double)": np.float64, "tensor(int64)": np.int64, "tensor(bool)": np.bool_}


class OnnxSession:
    """Runs the graph in place: write the inputs' `rows`, call `run`, read the outputs' `rows`."""

    single = False  # its precision

    def __init__(self, data: bytes, source: str) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # a pool would spin between steps
        # Higher levels fuse nodes into ones that older releases lack in float64.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        # Tensors still share one block, which is planned once. This would add work to each step.
        options.enable_mem_reuse = False
        options.log_severity_level = 4  # failures are raised, not printed
        # Left to guess, it would take some bytes for its own format, which nothing has checked.
        options.add_session_config_entry("session.load_model_format", "ONNX")
        try:
            self._session = onnxruntime.InferenceSession(data, options, ["CPUExecutionProvider"])
            tensors = self._session.get_inputs() + self._session.get_outputs()
            self._buffers = {t.name: np.zeros(t.shape, _TYPES[t.type]) for t in tensors}
        except Exception as error:  # its exceptions share no narrower base
            version = onnxruntime.__version__
            raise InputError(f"{source}: ONNX Runtime {version} cannot load it: {error}") from None
        self.rows: dict[str, NDArray[Any]] = {k: v.reshape(-1) for k, v in self._buffers.items()}
        # Each step reads the memory that the last one wrote, so two bindings take turns.
        self._binding, self._spare = self._bind(swapped=False), self._bind(swapped=True)

    def run(self) -> None:
        self._session.run_with_iobinding(self._binding)
        self._binding, self._spare = self._spare, self._binding

    def forget(self) -> None:
        for name, buffer in self._buffers.items():
            if name.startswith((MEMORY, NEXT)):
                buffer.fill(0)

    def memory(self) -> dict[str, NDArray[Any]]:
        """The buffers that the next step will read as its memory."""
        prefix = NEXT if self._binding is self._swapped else ""
        return {k: self._buffers[prefix + k] for k in self._buffers if k.startswith(MEMORY)}

    def _bind(self, swapped: bool) -> Any:
        binding = self._session.io_binding()
        for tensors, bind in (
            (self._session.get_inputs(), binding.bind_input),
            (self._session.get_outputs(), binding.bind_output),
        ):
            for tensor in tensors:
                buffer = self._buffers[_partner(tensor.name) if swapped else tensor.name]
                bind(tensor.name, "cpu", 0, buffer.dtype.type, buffer.shape, buffer.ctypes.data)
        if swapped:
            self._swapped = binding
        return binding


def _partner(name: str) -> str:
    return NEXT + name if name.startswith(MEMORY) else name.removeprefix(NEXT)
