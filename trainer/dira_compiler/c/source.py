"""The C file and its header, from a model's graph and description."""

import json
import re
from dataclasses import asdict, dataclass
from importlib import resources
from itertools import accumulate
from typing import Any

import jinja2
import numpy as np
import onnx

from dira_compiler.c.constants import Constants, string, wrapped
from dira_compiler.c.kernels import Kernels
from dira_compiler.lowering import lower
from dira_compiler.passes import optimise
from dira_compiler.passes.single_precision import for_single_precision, rounded_inwards
from dira_compiler.ports import REPORTS, Ports
from dira_plant.plant import closed_sided
from dira_protocol import Layout, model_file
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.memory import inputs_in_force
from dira_protocol.model_file import Example, ModelInfo
from dira_runtime import library_session
from dira_runtime.controller import Decision, most_skipped
from dira_runtime.rounding import control_tolerance, largest_move

_ROW_TYPES = {  # in C and in NumPy, where they are not double
    model_file.OVERRIDE: ("int64_t", "i8"),
    model_file.SCHEDULE: ("int64_t", "i8"),
    model_file.POLLS: ("int64_t", "i8"),
    model_file.ACTUATOR_UP: ("uint8_t", "?"),
    model_file.SENSORS: ("uint8_t", "?"),
}


@dataclass(frozen=True)
class Source:
    name: str
    code: str
    header: str
    reports: dict[str, str]  # the memory's readable fields, and the macro of each one's length
    table_bytes: int
    memory_bytes: int  # of the header's ctl_memory
    scratch_bytes: int  # on the stack, during a step

    @property
    def files(self) -> dict[str, str]:
        return {f"{self.name}.c": self.code, f"{self.name}.h": self.header}


def generate(
    graph: onnx.GraphProto, info: ModelInfo, checksum: str, name: str, single: bool
) -> Source:
    """`info` has to state the input limits."""
    layout, ports, constants = info.layout, Ports.of(graph), Constants(single)
    statements = lower(for_single_precision(graph) if single else graph, ports.places)
    storage = optimise(statements)
    kernels = Kernels(storage, constants)
    reports = {key: REPORTS[key] for key in ports.outputs if key in REPORTS}
    epsilon = float(np.finfo(np.float32 if single else np.float64).eps)
    slack = 1e-6 * np.array(info.state_scale) + epsilon * np.abs(layout.operating_point)
    precision = "single" if single else "double"
    controls = [example.control for example in info.examples]
    facts = {
        "single": single,
        "precision": precision,
        "epsilon": epsilon,
        "info": info,
        "layout": layout,
        "checksum": checksum,
        "build": f"0x{checksum[:7]}{int(single)}",
        "memory": ports.memory_size,
        "in_force": [
            (ports.memory[part], ports.places[part].buffer.size, takes_inputs)
            for part, takes_inputs in inputs_in_force(layout)
            if part in ports.memory
        ],
        "reports": reports,
        "initialisers": _initialisers(info, constants, single),
        "carries_commands": [kind != READINGS for kind in layout.carries],
        "carries_readings": [kind != COMMANDS for kind in layout.carries],
        "most_skipped": most_skipped(layout),
        "setpoint_slack": slack * (not layout.tracked),
        "examples": [_example(example, layout) for example in info.examples],
        "tolerances": control_tolerance(controls, largest_move(controls, layout), single),
        "scratch": {kind: buffer.size for kind, buffer in storage.scratch.items()},
        "calls": kernels.calls,
        "loops": kernels.definitions,
        "tables": constants.definitions,
        "routines": _needed(render("routines.c", name, single=single), kernels),
        "rows": _rows(ports),
        "description": _description(ports, layout, checksum, precision),
        "number": lambda value: constants.number(float(value)),
        "declare": lambda what, values: wrapped(
            f"static const {what} = {constants.numbers(values)};", 1
        ).lstrip(),
    }
    real, memory = 4 if single else 8, ports.memory_size
    kept = max(memory["real"], 1) + len(layout.measured) + 1
    kept += sum(ports.places[key].buffer.size for key in reports)
    wholes = max(memory["whole"], 1), len(layout.channels) * bool(layout.wireless)  # and the polls
    return Source(
        name,
        code="\n".join(render(file, name, **facts) for file in ("controller.c", "library.c")),
        header=render("controller.h", name, **facts),
        reports={key: length for key, (length, _) in reports.items()},
        table_bytes=constants.bytes,
        memory_bytes=real * (kept + sum(-(-4 * count // real) for count in wholes)),  # padded
        scratch_bytes=real * storage.scratch["real"].size + 4 * storage.scratch["whole"].size,
    )


def render(template: str, name: str, **facts: Any) -> str:
    """In a template, the prefixes ctl_ and CTL_ stand for the controller's name."""
    text = (resources.files(__package__) / "templates" / template).read_text()
    text = re.sub(r"\b(ctl|CTL)_", lambda m: f"{name if m[1] == 'ctl' else name.upper()}_", text)
    environment = jinja2.Environment(
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
        autoescape=template.endswith(".xml"),
    )
    return environment.from_string(text).render(name=name, macro=_macro, **facts)


def _macro(name: str, value: str) -> str:
    return wrapped(f"#define {name} {value}").replace("\n", " \\\n")


def _example(example: Example, layout: Layout) -> dict[str, object]:
    polls = np.array(example.polls) if example.polls else None
    decision = Decision(np.array(example.schedule), np.array(example.control), polled=polls)
    return asdict(example) | {"nodes": decision.nodes(len(layout.actuators)).tolist()}


def _initialisers(info: ModelInfo, constants: Constants, single: bool) -> dict[str, str]:
    layout = info.layout
    low, high = closed_sided(layout.input_min, -np.inf), closed_sided(layout.input_max, np.inf)
    if single:
        low, high = rounded_inwards(low, 1), rounded_inwards(high, -1)
    names = {
        "STATE": layout.states,
        "OUTPUT": layout.measured,
        "TRACKED": layout.tracked,
        "LOAD": layout.loads,
        "INPUT": layout.input_names,
        "ACTUATOR": layout.actuators,
        "SENSOR": layout.sensors,
        "CHANNEL": layout.channels,
    }
    numbers = {
        "FIRST_INPUTS": (0, *accumulate(layout.inputs_per_actuator)),
        "FIRST_OUTPUTS": (0, *accumulate(layout.outputs_per_sensor)) if layout.sensors else (),
        "LOAD_POINT": layout.load_point,
        "WIRELESS": [int(s in layout.wireless) for s in range(len(layout.sensors))],
        "OPERATING_POINT": layout.operating_point,
        "OUTPUT_POINT": layout.measured_point,
        "REFERENCE_POINT": layout.reference_point,
        "TRIM": np.clip(layout.trim, low, high).tolist(),
        "INPUT_MIN": low.tolist(),
        "INPUT_MAX": high.tolist(),
        "INPUT_RATE": closed_sided(layout.input_rate, np.inf).tolist(),
        "KEEP_MIN": closed_sided(info.keep_min, -np.inf).tolist(),
        "KEEP_MAX": closed_sided(info.keep_max, np.inf).tolist(),
    }
    return {
        **{f"{k}_NAMES": "{" + ", ".join(map(string, v)) + "}" for k, v in names.items() if v},
        **{key: constants.numbers(values) for key, values in numbers.items() if values},
    }


def _needed(routines: str, kernels: Kernels) -> str:
    """Each paragraph defines a function, which calls only earlier ones. Unused ones warn."""
    called, kept = set(re.findall(r"(\w+)\(", kernels.definitions + kernels.calls)), list[str]()
    for paragraph in reversed(routines.strip().split("\n\n")):
        names = re.findall(r"(\w+)\(", re.sub(r"/\*.*?\*/", "", paragraph, flags=re.DOTALL))
        if names[0] in called:
            called.update(names)
            kept.append(paragraph)
    return "\n\n".join(reversed(kept))


def _rows(ports: Ports) -> list[dict[str, object]]:
    """What library.c copies from and to Python's arrays."""
    return [
        {
            "address": str(buffer.port).replace("request->", "request."),
            "size": buffer.size,
            "kind": buffer.kind,
            "type": _ROW_TYPES.get(key, ("double",))[0],
            "output": key in ports.outputs,
        }
        for key in (*ports.inputs, *ports.outputs)
        for buffer in [ports.places[key].buffer]
    ]


def _description(ports: Ports, layout: Layout, checksum: str, precision: str) -> str:
    """What `LibrarySession` reads, as a C string."""
    real, buffers = (
        4 if precision == "single" else 8,
        {k: v.buffer for k, v in ports.places.items()},
    )
    indices = real * max(ports.memory_size["real"], 1)
    described = {
        "format": library_session.FORMAT,
        "checksum": checksum,
        "precision": precision,
        "input_min": layout.input_min,
        "input_max": layout.input_max,
        "rows": [
            (key, _ROW_TYPES.get(key, ("f8",))[-1], buffers[key].size)
            for key in (*ports.inputs, *ports.outputs)
        ],
        "memory": [
            (key, f"f{real}", buffers[key].size, real * start)
            if buffers[key].kind == "real"
            else (key, "i4", buffers[key].size, indices + 4 * start)
            for key, start in ports.memory.items()
        ],
    }
    text = library_session.MARK + json.dumps(described, separators=(",", ":"))
    return "\n    ".join(string(text[k : k + 64]) for k in range(0, len(text), 64))
