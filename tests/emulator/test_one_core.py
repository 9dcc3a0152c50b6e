"""Children inherit the one core, and the caller gets its cores back."""

import os
import subprocess
import sys

from dira_emulator.one_core import one_core


def test_children_share_one_core_and_the_caller_is_restored():
    before = os.sched_getaffinity(0), os.sched_getscheduler(0)
    with one_core(True):
        (core,) = os.sched_getaffinity(0)
        child = [sys.executable, "-c", "import os; print(*os.sched_getaffinity(0))"]
        assert int(subprocess.check_output(child)) == core
    assert (os.sched_getaffinity(0), os.sched_getscheduler(0)) == before
