"""Keep a fast real-time emulation on one core.

A step passes through the plant, the runtime and the actuators in turn, so a second core adds
little, and waking a sleeping one can take a good part of a millisecond.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform == "linux":
    import resource

FAST_PERIOD = 0.005  # seconds
_MOST_YIELDS = 32  # twice the threads that a step passes through, with a gateway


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


def let_peers_finish() -> None:
    """Under a real-time policy, return once no thread of this priority waits for this core.

    Such threads take turns in the order in which they woke, so the plant's timer overtakes a step
    that is still passing through its peers. If it went on, its next step would queue behind that
    one, and on a full core every step would miss. Waiting makes that time a slip of the plant's.
    """
    if sys.platform == "linux" and os.sched_getparam(0).sched_priority:
        for _ in range(_MOST_YIELDS):
            switches = resource.getrusage(resource.RUSAGE_THREAD).ru_nivcsw
            os.sched_yield()
            if resource.getrusage(resource.RUSAGE_THREAD).ru_nivcsw == switches:
                return
