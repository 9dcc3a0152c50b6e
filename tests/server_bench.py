"""The server with no socket and on a fake clock: alone, or in a loop with a plant."""

import json
import time
from collections import defaultdict

import numpy as np

from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello, SensorClaim, Welcome
from dira_runtime.server.dispatch import Server
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.models.model_files import ModelFiles
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.settings import Settings
from wire_rig import PATIENCE, model


class Bench:
    """A server with no socket, on a clock that only the test moves. Peers are named by bytes."""

    def __init__(self, data=None, save_to=None, recorder=None, state=None, now=100.0, **settings):
        self.now, self.closed, self.full = now, set(), set()
        self._inbox = defaultdict(list)
        files = save_to and ModelFiles(save_to.with_name("rig.onnx"), save_to)
        self.models = ModelStore(LoadedModel.from_bytes(data or model(), "rig"), files)
        self.layout = self.models.current.controller.info.layout
        self.state_file = state and StateFile(state, self.models)
        parts = {"recorder": recorder, "state_file": self.state_file}
        self.server = Server(
            self.models, Settings(**settings), self._deliver, lambda: self.now, **parts
        )
        self.alive, self.step = set(), 0

    def join_all(self):
        for name, size in zip(self.layout.actuators, self.layout.inputs_per_actuator, strict=True):
            self.hello(name.encode(), Hello("actuator", actuators=(Claim(name, size),), plans=True))
        for s in self.layout.wireless:
            self.join_sensor(s)
        self.hello(b"operator", Hello("operator"))
        self.join_plant()
        return self

    def join_sensor(self, s, timed=False):
        claim = SensorClaim(self.layout.sensors[s], self.layout.outputs_per_sensor[s])
        self.hello(claim.name.encode(), Hello("sensor", sensors=(claim,), timed=timed))

    def join_plant(self, who=b"plant"):
        self.run = self.hello(who, Hello("plant", self.layout.measured, polls=True)).run

    def hello(self, who, hello):
        """The welcome, or the text of the refusal."""
        self.inbox(who)
        self.send(who, hello.encode())
        answer = self._inbox[who].pop(0)
        if answer.kind == messages.REFUSE:
            return answer.body[8:].decode()
        self.alive.add(who)
        return Welcome.decode(answer.run, answer.body, answer.step, answer.flags)

    def send(self, who, frame):
        self.server.receive(who, frame)
        self.server.work()

    def state(self, x, step=None, run=None, reference=None):
        """The frame of the next state, or of another."""
        if step is None:
            step, self.step = self.step, self.step + 1
        kind = messages.STATE if reference is None else messages.STATE_AND_REFERENCE
        body = messages.pack_floats(x if reference is None else [*x, *reference])
        return messages.encode(kind, body, run or self.run, step)

    def ask(self, x, reference=None):
        """Send the next state, and return the schedule."""
        self.send(b"plant", self.state(x, reference=reference))
        *_, last = self.inbox(b"plant", messages.SCHEDULE)
        return list(messages.unpack_indices(last.body, -1, len(self.layout.nodes)))

    def request(self, verb, who=b"operator", **fields):
        self.send(who, messages.encode(messages.REQUEST, messages.pack_json({"do": verb} | fields)))
        return self._confirmed(who)

    def swap(self, data, who=b"operator", **fields):
        if "error" in (reply := self.request("upload", who, size=len(data))):
            return reply
        for at in range(0, len(data), messages.CHUNK_BYTES):
            self.send(who, messages.encode(messages.CHUNK, data[at : at + messages.CHUNK_BYTES]))
            assert self._reply(who) == {}
        if refusal := self.request("swap", who, **fields):
            return refusal
        if upload := self.server._requests._upload:
            upload.loading.exception(PATIENCE)
        self.wait(0.1)
        return self._confirmed(who)

    def _confirmed(self, who):
        while self.server._requests.unconfirmed:  # the disk is a real one
            time.sleep(0.001)
            self.server.work()
        return self._reply(who)

    def wait(self, seconds):
        """Let time pass, with beats from the peers that are `alive`."""
        for _ in range(round(seconds / 0.1)):
            self.now += 0.1
            for who in self.alive:
                self.server.receive(who, messages.encode(messages.BEAT))
            self.server.work()

    def inbox(self, who, kind=None):
        """Take what a peer was sent."""
        got, self._inbox[who] = self._inbox[who], []
        return [message for message in got if kind in (None, message.kind)]

    def commands(self):
        """Take every actuator's commands, as (who, message)."""
        peers = [name.encode() for name in self.layout.actuators]
        return [(who, message) for who in peers for message in self.inbox(who, messages.COMMAND)]

    def packets(self):
        """Take the commands, as the inputs that each actuator was last sent."""
        bodies = (command.body for _, command in self.commands())
        return {i: list(u) for body in bodies for _, i, u in messages.unpack_packets(body)}

    def polls(self):
        """Take the polls, as (who, run and step, packet)."""
        return [
            (who, (poll.run, poll.step), packet)
            for who in map(str.encode, self.layout.sensors)
            for poll in self.inbox(who, messages.POLL)
            for packet in messages.unpack_readings(messages.split_time(poll)[0])
        ]

    def answer(self, who, key, packet, values):
        body = messages.pack_packets([packet._replace(values=tuple(values))])
        self.send(who, messages.encode(messages.READING, body, *key))

    def standing(self):
        return [(alarm["kind"], alarm["signal"]) for alarm in self.status()["standing_alarms"]]

    def status(self):
        return self.server.status()

    def refused(self):
        return {cause: count for cause, count in self.status()["refused"].items() if count}

    def _reply(self, who):
        replies = self.inbox(who, messages.REPLY)
        return json.loads(replies[-1].body) if replies else None

    def _deliver(self, who, frame):
        if who in self.closed:
            raise ConnectionError
        if who not in self.full:
            self._inbox[who].append(messages.decode(frame))
        return who not in self.full


class ClosedLoop(Bench):
    """A bench whose states come from a plant, a period apart. Tests may change its parts."""

    def __init__(self, case, data, **options):
        self._options = options | {"peer_timeout": 1e9}
        super().__init__(data, **self._options)
        self.join_all()
        self.plant, self.A, self.B = case.plant, case.plant.A, case.plant.B
        self.x, self.load = np.zeros(len(self.A)), np.zeros(case.plant.E.shape[1])
        self.loss = np.zeros(len(self.layout.nodes))  # of each node's packets
        self.applied = []  # the inputs of every step
        self._queue = np.tile(case.plant.trim, (self.layout.packet_life, 1))
        self._random = np.random.default_rng(0)

    @property
    def y(self):
        return self.plant.sensors.point + self.plant.sensors.C @ self.x

    def go(self, steps, read=lambda y: y, reference=lambda k: None):
        """`read` stands for the sensors. Returns the status at the end."""
        plant, normal = self.plant, self._random.standard_normal
        for k in range(steps):
            y = read(self.y + plant.sensors.noise_root @ normal(len(self.y)))
            for who, key, poll in self.polls():
                came = self._arrives(plant.actuators + poll.sensor)
                self.answer(who, key, poll, y[self.layout.outputs_of(poll.sensor)] if came else ())
            self.ask(y, reference(k))
            for i, inputs in self.packets().items():
                if self._arrives(i):
                    plan = np.reshape(inputs, (self.layout.plan_steps, -1))
                    self._queue[:, self.layout.inputs_of(i)] = plan
            self._move()
        return self.status()

    def _arrives(self, node):
        return not self.loss[node] or self._random.random() >= self.loss[node]

    def _move(self):
        plant, u = self.plant, self._queue[0]
        if plant.slew is not None:
            before = self.applied[-1] if self.applied else plant.trim
            u = u.clip(before - plant.slew, before + plant.slew)
        self.applied.append(u)
        self._queue = np.vstack([self._queue[1:], plant.trim])
        push = self.B @ (u - plant.trim) + plant.E @ self.load
        noise = plant.noise_root @ self._random.standard_normal(len(self.x))
        self.x = self.A @ self.x + push + noise
        self.now += plant.dt

    def restart(self, away=0):
        """Put a new server in this one's place, after the plant has gone on for some steps."""
        self.state_file.close()
        for _ in range(away):
            self._move()
            self.step += 1
        step, now = self.step, self.now
        Bench.__init__(self, self.models.current.data, now=now, **self._options)
        self.step = step
        self.join_all()
