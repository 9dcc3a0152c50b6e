"""A small loop for tests of the wire: as files, as real processes, and on a fake clock."""

import json
import re
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import toy_model
from dira_emulator import load_scenario, make_scenario
from dira_protocol import OperatorClient
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello, SensorClaim, Welcome
from dira_runtime.server.dispatch import Server
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.models.model_files import ModelFiles
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.settings import Settings

ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE = 90  # seconds; only a failing test waits this long

# The level is an integrator, so its set-point can move. No mode is unstable, so faults pass.
SCENARIO = """
name = "rig"
[plant]
dt = 0.02
A = [[1.0, 0, 0], [0, 0.95, 0.1], [0, 0, 0.9]]
B = [[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 1, 1]]
noise = 0.01
inputs_per_actuator = [1, 2, 1]
state_names = ["level", "flow", "heat"]
actuator_names = ["pump", "valves", "heater"]
operating_point = [5, -1, 20]
trim = [0.5, 1, 2, 3]
{plant}
[cost]
W = 1.0
R = 0.1
[[channel]]
name = "near"
loss = 0.1
[[channel]]
name = "far"
transition = [[0.9, 0.1], [0.3, 0.7]]
loss = [0.05, 0.85]
{far}
"""
TRIM, REST = np.array([0.5, 1, 2, 3]), np.array([5.0, -1, 20])
JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.just(10**400)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.sampled_from(["", "pump", "near", "plant", "\ud800", "%s\n"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.just("level"), inner),
    max_leaves=4,
)


def write(folder, plant="", far="", **model):
    """The scenario's file and a model's."""
    scenario = Path(folder) / "rig.toml"
    scenario.write_text(SCENARIO.format(plant=plant, far=far))
    path = Path(folder) / "rig.onnx"
    path.write_bytes(toy_model.build(load_scenario(scenario), **model))
    return scenario, path


@cache
def scenario(plant=""):
    with tempfile.TemporaryDirectory() as folder:
        return load_scenario(write(folder, plant)[0])


@cache
def model(plant="", **options):
    return toy_model.build(scenario(plant), **options)


@cache
def tanks(carries="commands", loss=0, packet=0, **keys):
    """Two stable tanks that feed each other, with noisy level sensors, leaks and limited pumps."""
    given = {
        "C": [[1, 0, 0], [0, 1, 0]],
        "loads": [[0.1, 0], [0, 0.1], [0, 0]],
        "noise": 1e-4,
        "measurement_noise": 1e-4,
        "track": ["left", "right"],
        "state_names": ["left", "right", "pipe"],
        "actuator_names": ["pump", "valve"],
        "operating_point": [10, 12, 1],
        "input_min": -5,
        "input_max": 5,
    }
    given |= {key: list(v) if isinstance(v, tuple) else v for key, v in keys.items()}
    kinds = [carries] * 2 if isinstance(carries, str) else carries
    channels = [{"loss": loss, "carries": kind} for kind in kinds]
    A, B = [[0.9, 0, 0.05], [0.02, 0.9, 0], [0, 0, 0.5]], [[0.2, 0], [0, 0.2], [0, 0.1]]
    made = make_scenario(A, B, dt=0.02, W=1, R=0.1, channels=channels, **given)
    return replace(made, plant=replace(made.plant, packet_cost=packet)) if packet else made


def wireless_tanks(**keys):
    """The tanks, with their level sensors on the pumps' channels."""
    return tanks(**{"carries": "both", "sensor_names": ("left", "right")} | keys)


@cache
def tanks_model(gain=1.0, stored=False, **keys):
    return toy_model.build(tanks(**keys), gain, stored=stored)


def raised(status):
    return {kind: count for kind, count in status["alarms"].items() if count}


def free_addresses(count):
    """For a process that must come back at the same address, or start after its peers."""
    # Below the range that the kernel hands out, so no other connection takes one meanwhile.
    ports = []
    while len(ports) < count:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := 15_000 + secrets.randbelow(15_000)))
            ports += {port} - set(ports)
    return [f"tcp://127.0.0.1:{port}" for port in ports]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return result


class Process:
    """A `dira` command in the background."""

    def __init__(self, folder, words, **options):
        self.words = words
        self._out, self._err = (Path(tempfile.mkdtemp(dir=folder)) / "log" for _ in range(2))
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [sys.executable, "-m", "dira_cli", *map(str, words), "--json"]
            self.popen = subprocess.Popen(command, stdout=out, stderr=err, **options)

    @property
    def log(self):
        return self._err.read_text()

    def said(self, pattern):
        def look():
            over = self.popen.poll() is not None
            found = re.search(pattern, self.log)
            assert found or not over, self.log
            return found

        return until(look)

    def result(self):
        assert self.popen.wait(PATIENCE) == 0, self.log
        return json.loads(self._out.read_text())

    def stop(self):
        self.popen.send_signal(signal.SIGTERM)
        return self.result()

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Rig(ExitStack):
    """Starts processes, and kills those that are left at the end."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.scenario, self.model = write(folder)

    def start(self, *words, **options):
        process = Process(self.folder, words, **options)
        self.callback(process.kill)
        return process

    def serve(self, *words, **options):
        self.server = self.start("serve", self.model, "--bind", ANY_PORT, *words, **options)
        self.address = self.server.said(r"serving on (\S+)\n")[1]
        self.operator = OperatorClient(self.address, timeout=PATIENCE)
        return self.server

    def loop(self, *plant_words):
        """Start a plant and one process with all its actuators."""
        connect = ("--connect", self.address, "--timeout", PATIENCE)
        self.plant = self.start("plant", self.scenario, "--bind", ANY_PORT, *connect, *plant_words)
        self.to_plant = self.plant.said(r"actuators on (\S+)\n")[1]
        self.actuators = self.start("actuator", self.scenario, "--plant", self.to_plant, *connect)

    def advance(self, key="steps", by=30):
        """Wait until a count of the status has risen, and return that status."""
        goal = self.operator.status()[key] + by
        return until(lambda: (status := self.operator.status())[key] >= goal and status)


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
