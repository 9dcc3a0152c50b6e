"""Two round trips over loopback TCP, timed alike: through `dira serve`, and through a bare echo."""

import subprocess
import sys
import time
from contextlib import ExitStack, closing

import zmq

from dira_emulator.subprocesses import ProcessGroup
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import ACTUATOR, PLANT, Claim, Hello

PATIENCE = 600  # seconds; the links lie untended while the other contestants run

ECHO = """
import sys, numpy, zmq
from dira_runtime import Controller
step = sys.argv[1:] and Controller.load(sys.argv[1]).step
router = zmq.Context().socket(zmq.ROUTER)
print(router.bind_to_random_port("tcp://127.0.0.1"), flush=True)
while True:
    identity, frame = router.recv(), router.recv()
    if step:
        step(numpy.frombuffer(frame, offset=24))
    router.send(identity, zmq.SNDMORE)
    router.send(frame)
"""


class Loop(ExitStack):
    """A server, with the plant and all the actuators in this process, so that one clock serves."""

    def __init__(self, model):
        super().__init__()
        children, start = self.enter_context(ProcessGroup()), time.perf_counter()
        options = ("--bind", "tcp://127.0.0.1:*", "--peer-timeout", PATIENCE)
        server = children.start("the runtime", "serve", model, *options)
        address = children.address_of(server, PATIENCE)
        self.pid, self._step, self._beat_at = server.process.pid, 0, 0.0
        with closing(Link(address, Hello("operator"), None)) as link:
            layout = link.join(PATIENCE).layout
        self.ready = time.perf_counter() - start  # from the command to its first handshake
        claims = tuple(map(Claim, layout.actuators, layout.inputs_per_actuator))
        self._actuators = self._join(address, Hello(ACTUATOR, actuators=claims))
        self._plant = self._join(address, Hello(PLANT, layout.states))

    def round_trip(self, x):
        """Seconds from sending a state to holding every packet of its step."""
        plant, actuators = self._plant._socket, self._actuators._socket
        frame = messages.encode(messages.STATE, x.tobytes(), self._plant.welcome.run, self._step)
        start = time.perf_counter()
        plant.send(frame)
        answer = actuators.recv()
        end = time.perf_counter()
        command = messages.decode(answer)
        assert (command.kind, command.step) == (messages.COMMAND, self._step)
        while messages.decode(plant.recv()).kind != messages.SCHEDULE:
            pass
        self._step += 1
        if end > self._beat_at:
            self._beat()
        return end - start

    def leave(self):
        self._plant.close()
        self._actuators.close()

    def _beat(self):
        self._actuators.send(messages.encode(messages.BEAT))
        self._actuators._socket.recv()
        self._beat_at = time.perf_counter() + 10

    def _join(self, address, hello):
        link = self.enter_context(closing(Link(address, hello, None)))
        link.join(PATIENCE)
        link._socket.rcvtimeo = 10_000
        while link._socket.poll(100):  # the rest of the handshake
            link._socket.recv()
        return link


class Echo(ExitStack):
    """With a model it also takes a step before it answers, which no server could do quicker."""

    def __init__(self, *model):
        super().__init__()
        command = [sys.executable, "-c", ECHO, *model]
        server = self.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        self.callback(server.kill)
        self._socket = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.DEALER))
        self._socket.linger, self._socket.rcvtimeo = 0, 10_000
        self._socket.connect(f"tcp://127.0.0.1:{int(server.stdout.readline())}")

    def round_trip(self, x):
        frame = messages.encode(messages.STATE, x.tobytes())
        start = time.perf_counter()
        self._socket.send(frame)
        self._socket.recv()
        return time.perf_counter() - start
