import subprocess
import sys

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
