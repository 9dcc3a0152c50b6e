"""The client of a trainer that learns from a running loop."""

import threading
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dira_protocol.clients.client import Client
from dira_protocol.clients.requester import Requester
from dira_protocol.errors import InputError, RunError
from dira_protocol.layout import Layout
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import JOIN_TIMEOUT, Link
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire.experience import Experience, message_kind, unpack_rows
from dira_protocol.wire.handshake import LEARNER, Hello
from dira_protocol.wire.messages import Malformed

_BACKLOG_BYTES = 256 * 2**20  # past this the oldest experience is dropped, which leaves a gap


@dataclass(frozen=True)
class Verdict:
    """The runtime's answer to an offered model."""

    accepted: bool
    cause: str | None = None  # why not


class LearnerClient(Client):
    """Receives experience, and offers models.

    A thread collects experience while the caller trains, and joins again after a fault. The other
    methods raise `RunError` if the runtime does not answer within `timeout` seconds.
    """

    def __init__(
        self,
        address: str = RUNTIME_ADDRESS,
        *,
        keys: Keys | None = None,
        timeout: float = JOIN_TIMEOUT,
    ) -> None:
        self._address, self._keys, self._timeout = address, keys, timeout
        self._link = Link(address, Hello(LEARNER, experience=True), keys)
        layout = self._link.join(timeout).layout
        assert layout is not None
        self.layout: Layout = layout
        self._link.hello = replace(self._link.hello, layout=layout)  # it holds from now on
        self._batches: deque[NDArray[np.void]] = deque()
        self._backlog, self._last = 0, (0, -1)
        self._news, self._closing = threading.Condition(), False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._collect, daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._link.welcome is not None

    def receive(self, timeout: float) -> Experience | None:
        """All that has come since the last call. None if nothing does within `timeout` seconds."""
        with self._news:
            self._news.wait_for(lambda: self._batches or self._failure, timeout)
            batches, self._batches, self._backlog = self._batches, deque(), 0
        if not batches:
            if self._failure:
                raise self._failure
            return None
        experience = Experience.from_rows(np.concatenate(batches), self._last)
        self._last = int(experience.run[-1]), int(experience.step[-1])
        return experience

    def status(self) -> dict[str, Any]:
        """As `dira status --json`: see `["mode"]` and `["model"]["checksum"]`."""
        with self._call() as call:
            return call.request("status")

    def model(self) -> bytes:
        """The model in service."""
        with self._call() as call:
            return call.fetch()

    def offer(self, model: bytes, replaces: str | None = None) -> Verdict:
        """Ask for a swap. `replaces` is the checksum of the model that it was shown to beat."""
        with self._call() as call:
            try:
                call.swap(model, replaces)
            except InputError as error:
                return Verdict(False, str(error))
        return Verdict(True)

    def close(self) -> None:
        self._closing = True
        self._thread.join()

    def _call(self) -> Requester:
        return Requester(
            self._address, Hello(LEARNER, layout=self.layout), self._keys, self._timeout
        )

    def _collect(self) -> None:
        try:
            while not self._closing:
                message = self._link.receive(0.1)
                if message and message.kind == message_kind(self.layout):
                    self._keep(message.body)
        except (InputError, RunError) as error:  # a restarted runtime serves another loop
            with self._news:
                self._failure = error
                self._news.notify_all()
        finally:
            self._link.close()

    def _keep(self, body: bytes) -> None:
        try:
            rows = unpack_rows(body, self.layout)
        except Malformed:
            self._link.refused += 1
            return
        with self._news:
            self._batches.append(rows)
            self._backlog += rows.nbytes
            while self._backlog > _BACKLOG_BYTES:
                self._backlog -= self._batches.popleft().nbytes
            self._news.notify_all()
