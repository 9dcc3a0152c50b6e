"""A peer's side of a connection: the handshake, the beats, and joining again after a fault."""

import logging
import time
from collections.abc import Sequence

import zmq

from dira_protocol.errors import InputError, RunError
from dira_protocol.timing import clocks
from dira_protocol.transport import sockets
from dira_protocol.transport.keys import Keys
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import BEAT_SECONDS, Hello, Refusal, Welcome
from dira_protocol.wire.messages import Malformed, Message

JOIN_TIMEOUT = 30.0  # the default for how long a peer waits for another to come
_REDIAL_SECONDS = 3.0  # a connection that brings no welcome is replaced this often
_CLOCK_RETRIES = 8  # after a welcome, or one slow answer would make commands look late until a beat
_READ, _READ_OR_WRITE = int(zmq.POLLIN), int(zmq.POLLIN | zmq.POLLOUT)

log = logging.getLogger(__name__)


class Link:
    """One connection to a listener. It has no thread: it lives while it is tended."""

    def __init__(
        self, address: str, hello: Hello, keys: Keys | None, other: str = "the runtime"
    ) -> None:
        self.hello = hello
        self.welcome: Welcome | None = None  # None while it is not joined
        self.refused = 0  # frames that could not be read
        self.misses = 0  # commands that an actuator did not take in their step; a beat reports them
        self.clock = clocks.RoundTripClock(1)  # the other end's, for a node that is `timed`
        self._clock_retries = 0
        self.other = f"{other} at {address}"
        self._address, self._keys = address, keys
        self._context: zmq.Context[sockets.Socket] = zmq.Context()
        try:
            self._socket = sockets.connect(self._context, address, keys)
        except InputError:
            self._context.term()
            raise
        self._heard = self._kept_at = time.monotonic()
        self._speak_at = 0.0
        self._asked = self._echoed = 0  # the numbers of the last fence set, and passed
        self._give_up_at: float | None = None
        self._refusal = ""  # the last one since a welcome, which was worth asking again after

    def join(self, timeout: float) -> Welcome:
        """Wait for the welcome. If none comes, or a refusal does, close the link and raise."""
        try:
            if welcome := self.await_welcome(timeout):
                return welcome
            raise RunError(self.silence(timeout))
        except BaseException:
            self.close()
            raise

    def silence(self, timeout: float) -> str:
        """What to say when no welcome has come."""
        if self._refusal:
            return self._refusal
        keys = "that both keys are the right ones (its log names a key that it refuses)"
        hint = keys if self._keys else "whether it needs keys"
        return f"{self.other} did not answer within {timeout:g} s; check that it runs, and {hint}"

    def await_welcome(self, timeout: float) -> Welcome | None:
        deadline = time.monotonic() + timeout
        while self.welcome is None and (left := deadline - time.monotonic()) > 0:
            wait([self], left)
            self.keep_alive()
            self.read()
        return self.welcome

    def keep_alive(self) -> bool:
        """Beat, say hello or dial again, as due. Call it before reading.

        Returns whether the link lapsed because this process left it alone for too long.
        """
        now, lapsed = time.monotonic(), False
        patience = self.welcome.timeout if self.welcome else _REDIAL_SECONDS
        if now - self._heard > patience:
            # Whichever end stalled, all that is queued is old. A new socket leaves it behind.
            lapsed = now - self._kept_at > patience / 2
            self._socket.close()
            self._socket = sockets.connect(self._context, self._address, self._keys)
            self._lose(f"nothing read for {patience:g} s")
            self._heard = now
        self._kept_at = now
        if now >= self._speak_at:
            if self.welcome:
                self._beat()
                self._speak_at = now + BEAT_SECONDS
            elif self.send(self.hello.encode()):
                self._speak_at = now + BEAT_SECONDS
        return lapsed

    def fence(self) -> None:
        """Pass over all that the other end has sent so far, even what is still under way."""
        self._asked += 1
        self._speak_at = 0.0

    def send(self, frame: bytes) -> bool:
        """Never blocks: false if there is no connection, or its queue is full."""
        try:
            sockets.send_frame(self._socket, frame, sockets.DONTWAIT)
        except zmq.Again:
            return False
        return True

    def read(self) -> Message | None:
        """The next message that has arrived since the welcome, the welcome included."""
        while sockets.readable(self._socket):
            try:
                message = messages.decode(sockets.receive_frame(self._socket))
                self._heard = self._kept_at
                if message.kind <= messages.CLOCK and not self._handshake(message):
                    continue
            except Malformed:
                self.refused += 1
            else:
                if self.welcome and self._echoed == self._asked:
                    return message
        return None

    def receive(self, timeout: float) -> Message | None:
        """Like `read`, but it tends the link and waits for up to `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while True:
            self.keep_alive()
            message, left = self.read(), deadline - time.monotonic()
            if message or left <= 0:
                return message
            wait([self], left)

    def close(self) -> None:
        if not self._socket.closed:
            if self.welcome:
                self.send(messages.encode(messages.BYE))
            self._socket.close(linger=100 if self.welcome else 0)
            self._context.term()
            self.welcome = None

    def _beat(self) -> None:
        body = messages.MISSES.pack(self.misses % 2**32) if self.misses else b""
        if self.send(messages.encode(messages.BEAT, body, step=self._asked)):
            self.misses = 0
        self._tell_time()

    def _tell_time(self) -> None:
        if self.welcome and self.welcome.timed:
            self.send(messages.encode(messages.CLOCK, messages.TIME.pack(clocks.now())))

    def _lose(self, cause: str) -> None:
        if self.welcome:
            log.info("lost %s (%s); joining again", self.other, cause)
        self.welcome, self._speak_at = None, 0.0

    def _handshake(self, message: Message) -> bool:
        """Returns whether the message is news."""
        if message.kind == messages.WELCOME:
            welcome = Welcome.decode(message.run, message.body, message.step, message.flags)
            if welcome == self.welcome:
                return False
            if len(welcome.trims) != len(self.hello.actuators) or not (
                welcome.trims or welcome.layout
            ):
                raise Malformed
            self.welcome, self._give_up_at, self._refusal = welcome, None, ""
            self._echoed = self._asked
            self.clock = clocks.RoundTripClock(clocks.period_us(welcome.period))
            self._clock_retries = _CLOCK_RETRIES
            self._tell_time()
        elif message.kind == messages.CLOCK:
            asked, answered = map(messages.unpack_time, (message.body[:8], message.body[8:]))
            self.clock.observe(asked, answered, clocks.now())
            if self._clock_retries and self.clock.vague:
                self._clock_retries -= 1
                self._tell_time()
        elif message.kind == messages.BEAT and message.step == self._asked:
            self._echoed = self._asked
        elif message.kind == messages.WHO and self.welcome:
            self._lose(f"it no longer knows this {self.hello.role}")
        elif message.kind == messages.REFUSE:
            refusal = Refusal.decode(message.body)
            self.welcome = None
            self._give_up_at = self._give_up_at or self._kept_at + refusal.retry
            self._refusal = f"{self.other} refused this {self.hello.role}: {refusal.reason}"
            if not (refusal.retry > 0 and self._kept_at < self._give_up_at):
                error = RunError if refusal.retry > 0 else InputError
                raise error(self._refusal)
        return True


def wait(links: Sequence[Link], timeout: float, files: Sequence[int] = ()) -> None:
    """Until a link or a file has something to read, a link needs tending, or the time is up."""
    now, events = time.monotonic(), []
    for link in links:
        if link.welcome is None and link._speak_at <= now:  # a hello awaits the connection
            events.append((link._socket, _READ_OR_WRITE))
            timeout = min(timeout, BEAT_SECONDS)
        else:
            events.append((link._socket, _READ))
            timeout = min(timeout, link._speak_at - now)
    sockets.wait(events, timeout, files)
