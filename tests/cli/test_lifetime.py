import re
import subprocess
import sys
from pathlib import Path

import pytest

CHATTY = """
import logging
from dira_cli.lifetime import logging_in_background
with logging_in_background():
    for _ in range(5000):
        logging.warning("x" * 1000)
"""


def test_a_log_that_nobody_reads_holds_nothing_up():
    with subprocess.Popen([sys.executable, "-c", CHATTY], stderr=subprocess.PIPE) as process:
        try:
            assert process.wait(60) == 0
        finally:
            process.kill()
        assert process.stderr.readline() == b"x" * 1000 + b"\n"


INTERRUPTED = """
import signal, sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == sys.argv[1]:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as an extension module would") from None
sys.meta_path.insert(0, Interrupt())
from dira_cli.main import main
sys.exit(main(["inspect", sys.argv[2]]))
"""


@pytest.mark.parametrize("loading", ["numpy", "onnxruntime"])
def test_ctrl_c_while_libraries_load_gives_no_traceback(loading):
    model = Path(__file__).parents[1] / "releases/c1543c8/structured.onnx"
    command = [sys.executable, "-c", INTERRUPTED, loading, model]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 130 and re.fullmatch(r"dira.*: interrupted\n", result.stderr)
