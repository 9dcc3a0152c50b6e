"""A small loop for tests of the wire: as files, and as real processes."""

import json
import re
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import toy_model
from dira_emulator import load_scenario, make_scenario
from dira_protocol import OperatorClient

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
