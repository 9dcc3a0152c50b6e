"""The system's C compiler: building a library, and measuring the code."""

import os
import shlex
import shutil
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path

from dira_compiler.c.source import Source
from dira_protocol import InputError, RunError

ARM_COMPILER = "arm-none-eabi-gcc"
CORTEX_M4F = ("-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard")
_SHARED = ("-O3", "-fno-math-errno", "-shared", "-fPIC")
_NATIVE = ("-march=native", "-mcpu=native")  # a compiler knows one or neither


@dataclass(frozen=True)
class Footprint:
    """In bytes, without the C library's functions."""

    target: str
    flash: int  # code and constants
    memory: int  # kept between steps
    stack: int  # during a step

    @property
    def ram(self) -> int:
        return self.memory + self.stack


def host_compiler() -> list[str]:
    """As for make, CC names it."""
    words = shlex.split(os.environ.get("CC", "")) or ["cc"]
    if not shutil.which(words[0]):
        raise InputError(
            f"needs a C compiler to check the code, and {words[0]!r} was not found; "
            "install gcc or clang, or name one in CC"
        )
    return words


def build_shared(source: Path, library: Path, *flags: str, native: bool) -> None:
    """With `native`, for this very processor."""
    compiler = host_compiler()
    tunings = (flag for flag in _NATIVE if native and _accepts(compiler, flag))
    command = [*compiler, *_SHARED, *filter(None, [next(tunings, None)]), *flags]
    _run([*command, str(source), "-o", str(library), "-lm"], source.parent)


def footprint(source: Source, folder: Path) -> Footprint:
    """At -O2, on a Cortex-M4F if its compiler is installed. The files are in `folder`."""
    arm = shutil.which(ARM_COMPILER)
    command = [arm, *CORTEX_M4F] if arm else host_compiler()
    options = "-O2", "-fstack-usage", "-c", f"{source.name}.c", "-o", "measured.o"
    try:
        _run([*command, *options], folder)
        flash = _loaded_bytes((folder / "measured.o").read_bytes())
        stack = _deepest_stack((folder / "measured.su").read_text(), source.name)
    except (RunError, OSError, ValueError):
        target, flash, stack = "any processor, without the code", source.table_bytes, 0
    else:
        target = "a Cortex-M4F" if arm else "this machine"
    return Footprint(target, flash, source.memory_bytes, max(stack, source.scratch_bytes))


def _accepts(compiler: list[str], flag: str) -> bool:
    probe = [*compiler, flag, "-Werror", "-fsyntax-only", "-x", "c", "-"]
    return not subprocess.run(probe, input=b"int x;", capture_output=True).returncode


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RunError(f"{command[0]} could not compile the code:\n{done.stderr.strip()[:2000]}")


def _loaded_bytes(elf: bytes) -> int:
    """The size of an object file's sections that a program would hold."""
    if not elf.startswith(b"\x7fELF") or elf[5] != 1:
        raise ValueError("not little-endian ELF")
    header, section = ("<40xQ10xHH", "<8xQ16xQ") if elf[4] == 2 else ("<32xI10xHH", "<8xI8xI")
    start, step, count = struct.unpack_from(header, elf)
    sections = (struct.unpack_from(section, elf, start + k * step) for k in range(count))
    return sum(size for flags, size in sections if flags & 2)  # SHF_ALLOC


def _deepest_stack(usage: str, name: str) -> int:
    """From -fstack-usage. The step calls `decide`, and that calls loops which call nothing."""
    rows = [line.split("\t") for line in usage.splitlines()]
    frames = {place.rpartition(":")[2]: int(size) for place, size, _ in rows}
    frames.pop(f"{name}_self_test", None)
    callers = [key for key in frames if key.partition(".")[0] in (f"{name}_step", "decide")]
    return sum(map(frames.pop, callers)) + max(frames.values(), default=0)
