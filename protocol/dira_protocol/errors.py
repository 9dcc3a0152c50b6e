"""The two failures that a user sees as one message instead of a traceback."""

import errno
from numbers import Integral

ABSENT = (errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENOENT)  # an address, an interface or a device
_IN_USE = (errno.EADDRINUSE, errno.EBUSY)


class InputError(ValueError):
    """A file or an argument is wrong. The message names it, the cause and the mend."""


class Unavailable(InputError):
    """A port or a device is in use, or is not there. That may pass, so it is worth another try."""


class RunError(RuntimeError):
    """The input was sound but the work failed: a peer never came, or nothing stabilises."""


def cannot_open(message: str, number: int | None) -> InputError:
    """For a port or a device that the system refused with this `errno`."""
    return Unavailable(message) if number in _IN_USE + ABSENT else InputError(message)


def too_new(source: object, kind: str, version: object, newest: int) -> InputError:
    cause = f"{kind} format {version}; this release reads up to {newest}"
    return InputError(f"{source}: too new ({cause}); upgrade dira-control")


def check_whole(**values: tuple[object, int]) -> None:
    """Each argument of a public function, with the least that it may be."""
    for name, (value, least) in values.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
