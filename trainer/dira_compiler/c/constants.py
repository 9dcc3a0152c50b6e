"""Numbers and a user's names as C, and the tables of constants."""

import re
import textwrap

import numpy as np

from dira_compiler.loops import Array

_SINGLE = np.finfo(np.float32)
_STRING = r'"(?:\\.|[^"\\])*"'
_SIZES = {"uint16_t": 2, "int16_t": 2, "whole": 4}


class OutOfRange(Exception):
    """A constant is too large for single precision."""


def string(text: str) -> str:
    """A literal in which nothing but letters, digits and a few signs stands for itself."""
    encoded = text.encode(errors="replace")
    plain = ((chr(byte).isalnum() and byte < 128) or byte in b" _-.,:()[]{}" for byte in encoded)
    parts = (chr(byte) if ok else f"\\{byte:03o}" for byte, ok in zip(encoded, plain, strict=True))
    return '"' + "".join(parts).replace("\\042", '\\"') + '"'


class Constants:
    def __init__(self, single: bool) -> None:
        self._single, self.bytes = single, 0
        self._tables: dict[tuple[str, str], str] = {}

    def number(self, value: float) -> str:
        if not isinstance(value, float):
            return str(int(value))
        if not np.isfinite(value):
            return "NAN" if np.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        if not self._single:
            return repr(float(value))
        if abs(value) > float(_SINGLE.max):
            raise OutOfRange(f"it needs the constant {value:.3g}")
        # Arithmetic on subnormal numbers is slow on many processors.
        return f"{np.float32(value if abs(value) >= float(_SINGLE.tiny) else 0)!s}f"

    def numbers(self, values: object) -> str:
        """An initialiser."""
        return "{" + ", ".join(map(self.number, np.ravel(np.asarray(values)).tolist())) + "}"

    def table(self, values: Array, c_type: str) -> str:
        """Its name. Equal tables are stored once."""
        if (key := (c_type, self.numbers(values))) not in self._tables:
            self._tables[key] = f"table{len(self._tables)}"
            self.bytes += values.size * _SIZES.get(c_type, 4 if self._single else 8)
        return self._tables[key]

    @property
    def definitions(self) -> str:
        return "\n".join(
            wrapped(f"static const {c_type} {name}[] = {numbers};")
            for (c_type, numbers), name in self._tables.items()
        )


def wrapped(line: str, depth: int = 0) -> str:
    """Never within a string."""
    indent, line = "    " * depth, re.sub(_STRING, lambda found: found[0].replace(" ", "\0"), line)
    wrapper = textwrap.TextWrapper(100, indent, indent + "    ", break_long_words=False)
    wrapper.break_on_hyphens = False
    return wrapper.fill(line).replace("\0", " ")
