import os
import signal

import pytest

# Tests run side by side and start processes of their own; thread pools would fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell starts background jobs with Ctrl-C ignored, and the tests' processes would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def rig(tmp_path):
    """A small loop's files, and a way to start its processes that leaves none behind."""
    from wire_rig import Rig  # NumPy must load after the settings above

    with Rig(tmp_path) as made:
        yield made
