"""The processes of one emulation, which cannot outlive the process that started them."""

import mmap
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Self

from dira_protocol import InputError, RunError

_STOP_SECONDS = 5.0
_ADDRESS = re.compile(r"^(?:serving|listening) on (\S+)\n", re.MULTILINE)


@dataclass(frozen=True)
class Child:
    name: str
    process: subprocess.Popen[bytes]
    log: IO[bytes]  # a file, since a pipe that nobody reads would block the writer

    def said(self) -> str:
        # A read would move the position in the file, which the child shares.
        if not (size := os.fstat(self.log.fileno()).st_size):
            return ""
        with mmap.mmap(self.log.fileno(), size, access=mmap.ACCESS_READ) as said:
            return said[:].decode(errors="replace")


class ProcessGroup:
    """Each child ends when its standard input closes, which it also does if this one is killed."""

    def __init__(self) -> None:
        self._children: list[Child] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    @property
    def folder(self) -> str:
        """For the children's files. It is removed once they have ended."""
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="dira-")
        return self._folder.name

    def start(self, name: str, *words: object) -> Child:
        """Run `dira` with these words."""
        log = tempfile.TemporaryFile()  # noqa: SIM115  (closed on exit)
        verb, *rest = map(str, words)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dira_cli", verb, "--lifeline", *rest],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=log,
            # Ctrl-C reaches the parent alone, and the kernel hangs up on a stopped orphan.
            process_group=0,
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
        )
        self._children.append(Child(name, process, log))
        return self._children[-1]

    def address_of(self, server: Child, timeout: float) -> str:
        deadline = time.monotonic() + timeout
        while not (found := _ADDRESS.search(server.said())):
            self.check()
            if time.monotonic() > deadline:
                raise RunError(f"{server.name} did not start within {timeout:g} s")
            time.sleep(0.01)
        return found[1]

    def check(self) -> None:
        """Raise if a child has ended."""
        for child in self._children:
            if (status := child.process.poll()) is not None:
                last = child.said().strip().rpartition("\n")[2]
                if status == 2:
                    raise InputError(last.partition(": ")[2])
                cause = f"was killed by signal {-status}" if status < 0 else f"ended early: {last}"
                raise RunError(f"{child.name} {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children:
            assert child.process.stdin
            child.process.stdin.close()
        deadline = time.monotonic() + _STOP_SECONDS
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(0.0, deadline - time.monotonic()))
            child.process.kill()
            child.process.wait()
            child.log.close()
        if self._folder:
            self._folder.cleanup()
