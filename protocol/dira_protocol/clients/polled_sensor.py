"""What a sensor's client does on any link: wake its user when a polled reading is due."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol.clients.client import Client
from dira_protocol.errors import InputError
from dira_protocol.timing import clocks


class PolledSensor(Client, ABC):
    outputs: int
    late = 0  # polls that were not answered, since the moment for their reading had passed
    _period: int  # in microseconds
    _due: int | None = None  # when the newest poll's reading is to be taken

    def wait(self, timeout: float = math.inf) -> bool:
        """Wait until a reading is due: take it and `send` it at once. False after `timeout` s.

        Call it again soon: the link depends on that.
        """
        deadline = clocks.now() + 1e6 * timeout
        while True:
            if (began := self._take()) is not None:
                self.late += self._due is not None
                self._due = began + self._period
            now = clocks.now()
            if (due := self._due) is not None and now >= due:
                self._due = None
                # Any later, and the reading would be nearer to the next step than to its own.
                if now - due < self._period // 2:
                    return True
                self.late += 1
            if now >= deadline:
                return False
            self._wait((min(deadline, self._due or math.inf) - now) / 1e6)

    def send(self, reading: ArrayLike) -> bool:
        """Answer the poll that `wait` woke for, with NaN for an output that has no reading.

        Returns false if there is no such poll, or no link.
        """
        values = np.asarray(reading, float).ravel()
        if len(values) != self.outputs or np.isinf(values).any():
            raise InputError(
                f"a reading must be {self.outputs} finite numbers or NaN, not {values.tolist()}"
            )
        return self._due is None and self._send(tuple(values.tolist()))

    def serve(self, read: Callable[[], ArrayLike]) -> None:
        """Answer every poll with what `read` returns, for ever."""
        while self.wait():
            self.send(read())

    @abstractmethod
    def _take(self) -> int | None:
        """Read all that has come. If there is a new poll, returns when its step began."""

    @abstractmethod
    def _send(self, values: tuple[float, ...]) -> bool:
        """Answer the newest poll, if that has not been done."""

    @abstractmethod
    def _wait(self, seconds: float) -> None:
        """Until something may have come, and at most this long."""
