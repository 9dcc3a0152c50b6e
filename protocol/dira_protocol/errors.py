"""The two failures that a user sees as one message instead of a traceback."""

from numbers import Integral


class InputError(ValueError):
    """A file or an argument is wrong. The message names it, the cause and the mend."""


class RunError(RuntimeError):
    """The input was sound but the work failed: a peer never came, or nothing stabilises."""


def too_new(source: object, kind: str, version: object, newest: int) -> InputError:
    cause = f"{kind} format {version}; this release reads up to {newest}"
    return InputError(f"{source}: too new ({cause}); upgrade dira-control")


def check_whole(**values: tuple[object, int]) -> None:
    """Each argument of a public function, with the least that it may be."""
    for name, (value, least) in values.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
