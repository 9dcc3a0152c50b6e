"""Setting up a serial line on a POSIX system, at any rate that its driver takes."""

import errno
import fcntl
import struct
import sys
import termios

# Linux takes a rate that has no name only through `struct termios2`: four words of flags, the line
# discipline and 19 characters, and the two rates. These numbers are those of x86, Arm and RISC-V.
_TERMIOS2 = struct.Struct("4I20s2I")
_TCGETS2, _TCSETS2, _CBAUD, _BOTHER = 0x802C542A, 0x402C542B, 0o10017, 0o10000
_TOLERANCE = 0.03  # ten bits are read rightly until the two ends differ by about 5%


def set_up(line: int, baud: int) -> None:
    """Lock it, and set eight data bits, no parity, one stop bit and no flow control."""
    try:
        fcntl.flock(line, fcntl.LOCK_EX | fcntl.LOCK_NB)
        characters = termios.tcgetattr(line)[6]
    except BlockingIOError:
        raise OSError(errno.EBUSY, "it is in use") from None
    except termios.error:
        raise OSError(errno.ENOTTY, "it is no serial line") from None
    characters[termios.VMIN], characters[termios.VTIME] = 1, 0
    control = termios.CS8 | termios.CREAD | termios.CLOCAL
    linux = sys.platform == "linux"  # elsewhere, a rate is its own name
    named = getattr(termios, f"B{baud}", termios.B9600) if linux else baud
    try:
        termios.tcsetattr(line, termios.TCSANOW, [0, 0, control, 0, named, named, characters])
        if linux and not hasattr(termios, f"B{baud}"):
            _set_unnamed_rate(line, baud)
        termios.tcflush(line, termios.TCIFLUSH)
    except (termios.error, struct.error, OverflowError):
        raise OSError(errno.EINVAL, f"it does not take {baud} baud") from None


def _set_unnamed_rate(line: int, baud: int) -> None:
    def settings() -> list[int]:
        return list(_TERMIOS2.unpack(fcntl.ioctl(line, _TCGETS2, bytes(_TERMIOS2.size))))

    wanted = settings()
    wanted[2], wanted[5:] = wanted[2] & ~_CBAUD | _BOTHER, (baud, baud)
    fcntl.ioctl(line, _TCSETS2, _TERMIOS2.pack(*wanted))
    if abs((taken := settings()[6]) - baud) > _TOLERANCE * baud:  # a driver picks what it can do
        raise OSError(errno.EINVAL, f"it does not take {baud} baud, and would run at {taken}")
