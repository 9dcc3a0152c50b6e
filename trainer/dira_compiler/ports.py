"""Where each of the graph's inputs and outputs lives in the C code."""

import math
from collections import Counter
from dataclasses import dataclass

import onnx

from dira_compiler.loops import Buffer, Kind, Load
from dira_compiler.lowering import Unsupported, kind_of
from dira_protocol import model_file
from dira_protocol.model_file import MEMORY, NEXT

# Outputs that stay in the memory for the caller to read: each one's length, and its meaning.
REPORTS = {
    model_file.QUALITY: ("CHANNELS", "each channel's chance of delivery"),
    model_file.ESTIMATE: ("STATES", "the state"),
    model_file.TARGET: ("OUTPUTS", "the outputs that it steers to"),
    model_file.INNOVATION: ("OUTPUTS", "each reading less its forecast, in standard deviations"),
    model_file.EXCESS: ("OUTPUTS", "how far each must pass keep_max, or keep_min if negative"),
    model_file.LOADS_IN_FORCE: ("LOADS", "the value of each measured load that it goes by"),
    model_file.LOAD_AGE: ("LOADS", "the steps since each had a value that was not wild"),
    model_file.FALLBACK: ("GUARDS", "1 if the guard overruled the learned policy, else 0"),
}
# In terms of the parameters of `decide`, in controller.c.
_ADDRESSES = {
    model_file.STATE: "memory->last_outputs",
    model_file.OBSERVED: "memory->observed",
    model_file.SETPOINT: "request->setpoint",
    model_file.REFERENCE: "request->reference",
    model_file.OVERRIDE: "request->forced",
    model_file.ACTUATOR_UP: "request->actuator_up",
    model_file.SENSORS: "request->sensors",
    model_file.LOADS: "request->loads",
    model_file.SCHEDULE: "schedule",
    model_file.POLLS: "memory->polls",
    model_file.CONTROL: "plan",
    model_file.PLAN: "plan",
} | {name: f"memory->{name}" for name in REPORTS}
_FIELDS = {"real": "values", "whole": "indices"}


@dataclass(frozen=True)
class Ports:
    places: dict[str, Load]  # by the graph's names. The next memory has the place of the last.
    memory: dict[str, int]  # where each of the memory's tensors starts, among those of its kind
    memory_size: Counter[Kind]
    inputs: list[str]  # apart from the memory
    outputs: list[str]  # the same, and without the control if that is the start of a plan

    @classmethod
    def of(cls, graph: onnx.GraphProto) -> "Ports":
        ports = cls({}, {}, Counter(), [], [])
        plans = any(tensor.name == model_file.PLAN for tensor in graph.output)
        for tensors, listed in ((graph.input, ports.inputs), (graph.output, ports.outputs)):
            for tensor in tensors:
                if not (plans and tensor.name == model_file.CONTROL):
                    ports._place(tensor, listed)
        return ports

    def _place(self, tensor: onnx.ValueInfoProto, listed: list[str]) -> None:
        name, kind = tensor.name, kind_of(tensor.type.tensor_type.elem_type)
        shape = tuple(axis.dim_value for axis in tensor.type.tensor_type.shape.dim)
        if name.removeprefix(NEXT) in self.memory:
            self.places[name] = self.places[name.removeprefix(NEXT)]
            return
        if name.startswith(MEMORY):
            self.memory[name] = start = self.memory_size[kind]
            self.memory_size[kind] += math.prod(shape)
            address = f"memory->{_FIELDS[kind]} + {start}"
        elif name in _ADDRESSES:
            address = _ADDRESSES[name]
            listed.append(name)
        else:
            raise Unsupported(f"the tensor {name!r}")
        self.places[name] = Load.of(Buffer(kind, math.prod(shape), port=address), shape)
