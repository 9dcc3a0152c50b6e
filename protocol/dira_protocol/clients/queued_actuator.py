"""What an actuator's client does on any link: play the queue, and wake its user at each change."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from dira_protocol.arrays import Floats
from dira_protocol.clients.client import Client
from dira_protocol.timing import clocks
from dira_protocol.timing.input_queue import InputQueue


class QueuedActuator(Client, ABC):
    _queue: InputQueue
    _entry: int | None = None  # of the queue, as last returned

    @property
    def trim(self) -> Floats:
        return np.array(self._queue.trim)

    def receive(self, timeout: float = math.inf) -> Floats | None:
        """Wait until the input must change, and return it. None if `timeout` seconds pass first.

        Call it again soon: a plan's next input, the return to the trim and the link depend on that.
        """
        deadline = clocks.now() + 1e6 * timeout
        while True:
            fresh, queue, now = self._take(), self._queue, clocks.now()
            if (entry := queue.entry(now)) != self._entry or (fresh and entry is not None):
                self._entry = entry
                return np.array(queue.inputs(now))
            if now >= deadline:
                return None
            self._wait((min(deadline, queue.next_change(now) or math.inf) - now) / 1e6)

    def __iter__(self) -> Iterator[Floats]:
        """The trim, and then each input as it falls due."""
        inputs: Floats | None = self.trim
        while inputs is not None:
            yield inputs
            inputs = self.receive()

    @abstractmethod
    def _take(self) -> bool:
        """Read all that has come. Returns whether a packet went into the queue."""

    @abstractmethod
    def _wait(self, seconds: float) -> None:
        """Until something may have come, and at most this long."""
