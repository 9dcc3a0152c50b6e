import subprocess
import sys

from dira_protocol.files import replacing, write_atomically

KILLED = """
import os, sys
from dira_protocol.files import replacing
with replacing(sys.argv[1]):
    os._exit(9)
"""


def test_the_next_write_removes_a_killed_writer_s_draft_but_not_a_live_one_s(tmp_path):
    target, mine = tmp_path / "a[1].onnx", tmp_path / ".notes.0123abcd.part"
    subprocess.run([sys.executable, "-c", KILLED, target])
    assert len(list(tmp_path.iterdir())) == 1
    mine.touch()
    with replacing(target) as slow:
        write_atomically(target, b"quick")
        slow.write(b"slow")
    assert (set(tmp_path.iterdir()), target.read_bytes()) == ({target, mine}, b"slow")
