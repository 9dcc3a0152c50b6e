"""The compiled controller as an FMI 2.0 co-simulation unit, with its sources."""

import platform
import struct
import sys
import zipfile
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from uuid import NAMESPACE_OID, uuid5

from dira_compiler import toolchain
from dira_compiler.c.source import Source, render
from dira_protocol.model_file import ModelInfo

_SYSTEMS = {"darwin": ("darwin", "dylib"), "win32": ("windows", "dll")}  # and else Linux


@dataclass(frozen=True)
class _Variable:
    name: str
    type: str
    reference: int  # its place in the unit's array of that type
    causality: str
    start: object  # unless it is an output
    description: str

    @property
    def variability(self) -> str:
        if self.causality == "parameter":
            return "fixed"
        return "continuous" if (self.type, self.causality) == ("Real", "input") else "discrete"


def build_fmu(source: Source, info: ModelInfo, checksum: str, work: Path) -> bytes:
    """The archive. `work` holds the source's files."""
    name, guid = source.name, f"{{{uuid5(NAMESPACE_OID, checksum + source.header)}}}"
    variables = _variables(info, source.reports)
    facts = {"guid": guid, "info": info, "checksum": checksum, "variables": variables}
    unit = render("fmu.c", name, reports=source.reports, **facts)
    (work / f"{name}_fmu.c").write_text(unit)
    system, suffix = _SYSTEMS.get(sys.platform, ("linux", "so"))
    binary = work / f"{name}.{suffix}"
    toolchain.build_shared(
        work / f"{name}_fmu.c", binary, "-DFMI2_OVERRIDE_FUNCTION_PREFIX", native=False
    )
    files = {
        "modelDescription.xml": render("modelDescription.xml", name, **facts).encode(),
        f"binaries/{_platform(system)}/{binary.name}": binary.read_bytes(),
        f"sources/{name}_fmu.c": unit.encode(),
        **{f"sources/{file}": text.encode() for file, text in source.files.items()},
    }
    with zipfile.ZipFile(archive := BytesIO(), "w") as zipped:
        for path, data in files.items():
            zipped.writestr(zipfile.ZipInfo(path), data, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


def _platform(system: str) -> str:
    """FMI 2.0.5, section 2.3: names such as linux64 mean x86, and others take FMI 3's tuples."""
    machine, bits = platform.machine().lower(), 8 * struct.calcsize("P")
    if machine in ("x86_64", "amd64", "x86", "i386", "i686"):
        return f"{system.replace('windows', 'win')}{bits}"
    return (
        f"aarch{bits}-{system}" if machine.startswith(("arm", "aarch")) else f"{machine}-{system}"
    )


def _variables(info: ModelInfo, reports: dict[str, str]) -> list[_Variable]:
    """In the order of fmu.c's arrays. A user's names are descriptions only."""
    layout, found = info.layout, list[_Variable]()
    inputs = layout.input_names
    later = [f"{each}, {k} steps on" for k in range(1, layout.plan_steps) for each in inputs]
    names = {"CHANNELS": layout.channels, "STATES": layout.states, "OUTPUTS": layout.measured}
    names |= {"LOADS": layout.loads, "GUARDS": ("the guard",)}
    groups = [
        ("y", "Real", "input", layout.measured, layout.measured_point),
        ("setpoint", "Real", "input", layout.states, layout.operating_point),
        ("reference", "Real", "input", layout.tracked, layout.reference_point),
        ("load", "Real", "input", layout.loads, layout.load_point),
        ("control", "Real", "output", inputs, None),
        ("later", "Real", "output", later, None),
        *((key, "Real", "output", names[length], None) for key, length in reports.items()),
        ("initial_control", "Real", "parameter", inputs, layout.trim),
        ("schedule", "Integer", "output", layout.channels, None),
        ("polls", "Integer", "output", layout.channels if layout.wireless else (), None),
        ("sensor_up", "Boolean", "input", layout.measured, ["true"] * len(layout.measured)),
        ("channel_up", "Boolean", "input", layout.channels, ["true"] * len(layout.channels)),
        ("actuator_up", "Boolean", "input", layout.actuators, ["true"] * len(layout.actuators)),
        ("load_up", "Boolean", "input", layout.loads, ["true"] * len(layout.loads)),
    ]
    for group, kind, causality, labels, starts in groups:
        first = sum(variable.type == kind for variable in found)
        for k, label in enumerate(labels):
            text = "".join(filter(str.isprintable, label))
            start = starts[k] if starts else None
            found.append(_Variable(f"{group}[{k + 1}]", kind, first + k, causality, start, text))
    return found
