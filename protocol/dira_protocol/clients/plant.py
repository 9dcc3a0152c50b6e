"""The client that a plant's sensors join the loop with."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dira_protocol.arrays import Floats
from dira_protocol.clients.client import Client
from dira_protocol.errors import InputError
from dira_protocol.layout import Layout
from dira_protocol.timing import clocks
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import JOIN_TIMEOUT, Link
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import PLANT, Hello
from dira_protocol.wire.messages import Malformed, Message

_REJOIN_SECONDS = 1.0


class PlantClient(Client):
    """Sends states to the runtime. After a fault it joins again by itself, in a new run.

    `states` names what is measured, in order: the model's outputs if it has an estimator, and else
    its states. It may also be a whole `Layout`. Raises `InputError` if the runtime refuses them,
    and `RunError` if it does not answer within `timeout` seconds.
    """

    def __init__(
        self,
        states: Sequence[str] | Layout,
        address: str = RUNTIME_ADDRESS,
        *,
        keys: Keys | None = None,
        timeout: float = JOIN_TIMEOUT,
    ) -> None:
        if isinstance(states, Layout):
            hello = Hello(PLANT, states.measured, layout=states, timed=True, polls=True)
        else:
            names = (states,) if isinstance(states, str) else tuple(states)
            hello = Hello(PLANT, names, timed=True, polls=True)
        self._link = Link(address, hello, keys)
        layout = self._link.join(timeout).layout
        assert layout is not None
        self._link.hello = replace(hello, layout=hello.layout or layout)  # it holds from now on
        self.layout: Layout = layout
        self.setpoint: Floats = np.array(layout.operating_point)  # where the runtime steers to
        self.reference: Floats = np.array(layout.reference_point)  # for each tracked output
        self.absent = layout.wireless_nodes  # those that the runtime lacks
        self.polls: tuple[int, ...] | None = None  # with `schedule`: each channel's sensor, or -1
        self.step = 0  # of the next state
        self.lockstep = False  # for an emulated plant that waits for each step's commands
        self._sent = (0, -1)  # the last state's run and step
        self._moved = (0, -1)  # those of the last state that carried a reference
        self._schedule: tuple[int, ...] | None = None

    @property
    def run(self) -> int | None:
        """The current run, or None while the runtime is away."""
        return self._link.welcome.run if self._link.welcome else None

    def send(
        self, state: ArrayLike, reference: ArrayLike | None = None, loads: ArrayLike | None = None
    ) -> bool:
        """Send the measurement of `step`, in the user's units, and count the step.

        For a model with an estimator, NaN means "no reading", and the outputs of wireless sensors
        are passed over. A `reference` has a value for each tracked output, and holds from this step
        until the plant or an operator moves it again. `loads` has a value for each of the model's
        measured loads, or NaN for one that has none. A model that measures none passes them over.

        The step begins with this call, so make it as soon as the sensors are read.

        Returns false if the runtime is away. It waits only after a pause of the caller's own that
        was so long that the link lapsed, and then for a second at most.
        """
        began = clocks.now()
        values, shape = np.asarray(state, "<f8"), (len(self.layout.measured),)
        if values.shape != shape:
            raise InputError(f"the state has shape {values.shape}, not {shape}")
        kind, body, moved = messages.STATE, values.tobytes(), None
        if reference is not None and (moved := self._checked(reference)).size:
            kind, body = messages.STATE_AND_REFERENCE, body + moved.tobytes()
        known = None if loads is None else self._checked_loads(loads)
        link = self._link
        if link.keep_alive():
            link.await_welcome(_REJOIN_SECONDS)
        while message := link.read():
            self._note(message)
        run, step = self.run or 0, self.step
        self._sent, self.step = (run, step), step + 1
        self._schedule = self.polls = None
        flags = messages.LOCKSTEP * self.lockstep
        if link.welcome and link.welcome.timed and not flags:
            flags, body = messages.TIMED, body + messages.TIME.pack(began)
        if run and known is not None:
            link.send(messages.encode(messages.LOADS, known.tobytes(), run, step))
        sent = bool(run) and link.send(messages.encode(kind, body, run, step, flags))
        if sent and moved is not None:
            self.reference, self._moved = moved, self._sent
        return sent

    def schedule(self, timeout: float = 0.0) -> tuple[int, ...] | None:
        """The answer to the last state: the actuator on each channel, or -1 for idle.

        None if it does not come within `timeout` seconds, or its run has ended.
        """
        deadline = time.monotonic() + timeout
        while self._schedule is None and self.run == self._sent[0]:
            if not (message := self._link.receive(deadline - time.monotonic())):
                break
            self._note(message)
        return self._schedule

    def wait(self, seconds: float) -> None:
        """Sleep, but stay connected and keep `absent`, `setpoint` and `reference` up to date."""
        deadline = time.monotonic() + seconds
        # ZeroMQ waits in whole milliseconds, so the last stretch is a plain sleep.
        while message := self._link.receive(deadline - time.monotonic() - 0.002):
            self._note(message)
        time.sleep(max(0.0, deadline - time.monotonic()))

    def _checked(self, reference: ArrayLike) -> Floats:
        values, tracked = np.array(reference, "<f8"), self.layout.tracked
        if values.shape != (len(tracked),) or not np.isfinite(values).all():
            raise InputError(
                f"the reference must be one finite number for each tracked output: {list(tracked)}"
            )
        return values

    def _checked_loads(self, loads: ArrayLike) -> Floats:
        values, names = np.asarray(loads, "<f8"), self.layout.loads
        if values.shape != (len(names) or values.size,):  # a later model may take them
            raise InputError(f"the loads must be one number for each measured load: {list(names)}")
        return values

    def _note(self, message: Message) -> None:
        kind, N, nodes = message.kind, len(self.layout.actuators), len(self.layout.nodes)
        try:
            if kind == messages.SCHEDULE and (message.run, message.step) == self._sent:
                schedule = messages.unpack_indices(message.body, -1, nodes)
                if len(schedule) != len(self.layout.channels):
                    raise Malformed
                self._schedule = tuple(i if i < N else -1 for i in schedule)
                self.polls = tuple(max(i - N, -1) for i in schedule)
            elif kind == messages.BEAT:
                self.absent = messages.unpack_indices(message.body, 0, nodes)
            elif kind == messages.WELCOME:
                self.absent = self.layout.wireless_nodes  # until the beat that follows it
            elif kind == messages.SETPOINT:
                self.setpoint = messages.unpack_floats(message.body, len(self.setpoint))
            elif kind == messages.REFERENCE and (
                # Otherwise it crossed a move of this plant's, which the runtime took after it.
                message.run != self._moved[0] or message.step > self._moved[1]
            ):
                self.reference = messages.unpack_floats(message.body, len(self.reference))
        except Malformed:
            self._link.refused += 1
