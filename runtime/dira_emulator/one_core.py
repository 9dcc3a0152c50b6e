"""Keep a fast real-time emulation on one core.

A step passes through the plant, the runtime and the actuators in turn, so a second core adds
little, and waking a sleeping one can take a good part of a millisecond.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

FAST_PERIOD = 0.005  # seconds


@contextmanager
def one_core(wanted: bool) -> Iterator[None]:
    """For this thread, and the threads and processes that it starts. Only where Linux allows it."""
    with ExitStack() as stack:
        if wanted and sys.platform == "linux":
            with suppress(OSError):
                # The kernel put this thread on a core that had room for it.
                core = int(
                    Path("/proc/thread-self/stat").read_text().rpartition(")")[2].split()[36]
                )
                stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
                os.sched_setaffinity(0, {core})
                if os.sched_getscheduler(0) == os.SCHED_OTHER:
                    # Each thread then finishes its part before the one that it woke begins.
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
