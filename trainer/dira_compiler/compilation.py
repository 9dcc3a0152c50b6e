"""From a model file to checked C files, and a library or an FMU if they are asked for."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np
import onnx

from dira_compiler import toolchain
from dira_compiler.c.constants import OutOfRange
from dira_compiler.c.source import Source, generate
from dira_compiler.check import Agreement, Disagreement, check
from dira_compiler.fmu import build_fmu
from dira_compiler.lowering import Unsupported
from dira_compiler.toolchain import Footprint
from dira_plant import Channel, Scenario, load_scenario, stored_plant
from dira_plant.plant import closed_sided
from dira_protocol import InputError, RunError, model_file
from dira_protocol.files import StrPath, check_writable, write_atomically
from dira_protocol.model_file import ModelInfo
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits
from dira_runtime.library_session import SelfTestFailed

Precision = Literal["single", "double"]
# Prefixes that the code uses itself, and the headers that it includes.
_TAKEN = {"dira", "real", "whole", "fmi", "math", "string", "stddef", "stdint", "stdio", "stdlib"}
_MOST_NODES = 2**15  # a schedule is of int16_t
_COARSE = 1e-3  # of a signal's usual size: from here on, the spacing of floats may be the cause

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Compilation:
    files: list[Path]
    checksum: str  # the model's
    precision: Precision
    footprint: Footprint
    agreement: Agreement


def compile_model(
    model: StrPath,
    folder: StrPath,
    name: str = "ctl",
    precision: Precision = "single",
    *,
    library: bool = False,
    fmu: bool = False,
    scenario: StrPath | Scenario | None = None,
) -> Compilation:
    """Write NAME.c and NAME.h into the folder, and libNAME.so or NAME.fmu if asked.

    The code is first checked against the graph, in closed loop on the plant that the model keeps,
    or on `scenario`. If it falls short, nothing is written and `RunError` gives the cause.
    """
    _check_options(name, precision, Path(folder))
    data = model_file.read(model)
    controller, checksum = Controller(data, str(model)), model_file.checksum(data)
    info = replace(controller.info, layout=with_input_limits(controller))
    loop = _scenario(data, controller.info, str(model), scenario)
    with TemporaryDirectory() as scratch:
        work = Path(scratch)
        try:
            source = _source(data, info, str(model), name, precision)
            for file, text in source.files.items():
                (work / file).write_text(text)
            built = work / f"lib{name}.so"
            toolchain.build_shared(work / f"{name}.c", built, "-DDIRA_LIBRARY", native=True)
            agreement = check(_loaded(data, built), data, loop)
        except (Disagreement, OutOfRange) as fault:
            raise RunError(f"{model}: {_refusal(fault, info, loop, precision)}") from None
        outputs = {file: text.encode() for file, text in source.files.items()}
        if library:
            outputs[built.name] = built.read_bytes()
        if fmu:
            outputs[f"{name}.fmu"] = build_fmu(source, info, checksum, work)
        footprint = toolchain.footprint(source, work)
    Path(folder).mkdir(parents=True, exist_ok=True)
    files = [Path(folder) / file for file in outputs]
    for path in files:
        check_writable(path)
    for path in files:
        write_atomically(path, outputs[path.name])
    for left in (Path(folder) / file for file in (f"lib{name}.so", f"{name}.fmu")):
        if left not in files and left.exists():
            logger.warning("%s is from an earlier compilation; build it again, or remove it", left)
    return Compilation(files, checksum, precision, footprint, agreement)


def _check_options(name: str, precision: str, folder: Path) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() in _TAKEN:
        raise InputError(
            f"{name!r} cannot name C code: give a letter and then up to 39 letters, digits or "
            f"underscores, and none of {', '.join(sorted(_TAKEN))}"
        )
    if precision not in ("single", "double"):
        raise InputError(f"the precision must be 'single' or 'double', not {precision!r}")
    if not (nearest := next(p for p in (folder, *folder.parents) if p.exists())).is_dir():
        raise InputError(f"{nearest}: is a file; give a folder")
    toolchain.host_compiler()


def _scenario(
    data: bytes, info: ModelInfo, source: str, given: StrPath | Scenario | None
) -> Scenario | None:
    """The one given, or else the model's own plant on the channels that training fitted."""
    if given is not None:
        scenario = given if isinstance(given, Scenario) else load_scenario(given)
        if fault := info.layout.mismatch(scenario.layout, ("the model", "the scenario")):
            raise InputError(f"{source}: does not fit the scenario: {fault}")
        return scenario
    if (plant := stored_plant.unpack(data, info.layout, source)) is None:
        return None
    if info.keep_min or info.keep_max:
        low, high = closed_sided(info.keep_min, -np.inf), closed_sided(info.keep_max, np.inf)
        plant = replace(
            plant, keep_min=low if low.size else None, keep_max=high if high.size else None
        )
    names = info.layout.channels
    tables = info.training.get("channels") or [Channel.memoryless(0.1).table] * len(names)
    channels = (
        Channel.from_table(name, table | {"carries": kind})
        for name, table, kind in zip(names, tables, info.layout.carried, strict=True)
    )
    return Scenario(info.name, plant, tuple(channels))


def _source(data: bytes, info: ModelInfo, source: str, name: str, precision: Precision) -> Source:
    try:
        if len(info.layout.actuators + info.layout.sensors) > _MOST_NODES:
            raise Unsupported(f"more than {_MOST_NODES:,} actuators and sensors")
        graph = onnx.load_from_string(data).graph
        return generate(graph, info, model_file.checksum(data), name, precision == "single")
    except Unsupported as what:
        raise InputError(f"{source}: cannot compile {what}; give a model from dira train") from None


def _loaded(data: bytes, library: Path) -> Controller:
    try:
        return Controller(data, library=library)
    except SelfTestFailed:
        raise Disagreement("it does not reproduce the model's examples") from None


def _refusal(fault: Exception, info: ModelInfo, loop: Scenario | None, precision: Precision) -> str:
    found = f"the code in {precision} precision is not fit to use, so none was written: {fault}"
    if precision == "double":
        return f"{found}. Try another C compiler, named in CC"
    layout, controls = info.layout, [example.control for example in info.examples]
    moves = np.abs(np.subtract(controls or [list(layout.trim)], layout.trim)).max(axis=0)
    inputs = layout.input_names
    points = np.array(layout.measured_point + layout.trim)
    sizes = np.r_[info.measured_scale, loop.plant.perfect_network.typical_input if loop else moves]
    spacing = np.finfo(np.float32).eps * np.abs(points) / np.where(sizes > 0, sizes, np.inf)
    names, k = layout.measured + inputs, int(spacing.argmax())
    if spacing[k] > _COARSE:
        return (
            f"{found}. {names[k]!r} moves by about {sizes[k]:.2g} around {points[k]:.6g}, which "
            "seven digits resolve too coarsely. Measure it from its operating point, "
            "or use --precision double"
        )
    k = int(np.abs(np.log(np.where(sizes > 0, sizes, 1))).argmax())
    if not 1e-9 < sizes[k] < 1e9 and sizes[k]:
        return (
            f"{found}. {names[k]!r} moves by about {sizes[k]:.2g}, and products of such numbers "
            "leave its range. Choose other units, or use --precision double"
        )
    return f"{found}. This loop magnifies rounding too much; use --precision double"
