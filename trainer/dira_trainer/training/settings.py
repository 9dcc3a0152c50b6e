"""Checks for a method's settings, whether they come from Python or from `--set KEY=VALUE`."""

import difflib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from dira_protocol import InputError

Settings = TypeVar("Settings")

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "a word"}


def make_settings(kind: type[Settings], changes: Mapping[str, object]) -> Settings:
    """The defaults of a settings dataclass, with some changed."""
    known = list(kind.__dataclass_fields__)  # type: ignore[attr-defined]
    for name in changes:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, 1)
            mend = f"did you mean {nearest[0]}?" if nearest else f"it has {', '.join(known)}"
            raise InputError(f"this method has no setting {name!r}; {mend}")
    return kind(**changes)


def check_settings(
    settings: Any, ranges: Mapping[str, tuple[float, float]], words: Mapping[str, tuple[str, ...]]
) -> None:
    """Each field must have its default's type, and be in its range or among its words."""
    for field in fields(settings):
        name, value, kind = field.name, getattr(settings, field.name), type(field.default)
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise InputError(f"the setting {name} must be {_KINDS[kind]}, not {value!r}")
        if name in ranges and not ranges[name][0] <= value <= ranges[name][1]:
            low, high = ranges[name]
            raise InputError(f"the setting {name} must be from {low} to {high}, not {value}")
        if name in words and value not in words[name]:
            raise InputError(
                f"the setting {name} must be {' or '.join(words[name])}, not {value!r}"
            )
