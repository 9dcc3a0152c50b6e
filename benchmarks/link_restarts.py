"""How many steps a node behind a gateway misses when it, or the gateway, is killed.

python benchmarks/link_restarts.py MODEL [--rounds 5]

The killed process is started again at once. `starting` counts the steps until it has its port open
or has joined, and `deaf` those from then until the first input, or for a sensor the first reading.
Only the model's first actuator is there, and its first wireless sensor if it has one.
"""

import argparse
import os
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from link_rig import dira

from dira_protocol import PlantClient, model_file
from dira_protocol.gateway.pair import pair
from dira_protocol.gateway.routes import routes_text

ACTUATOR = """
import sys
from dira_protocol import DatagramActuator
with DatagramActuator(*sys.argv[1:]) as actuator:
    print("ready", flush=True)
    while True:
        taken = actuator.counts["timely"]
        actuator.receive()
        if actuator.counts["timely"] > taken:
            print("input", flush=True)
"""
SENSOR = """
import random, sys
from dira_protocol import DatagramSensor
with DatagramSensor(*sys.argv[2:]) as sensor:
    print("ready", flush=True)
    while sensor.wait():
        # With no noise it would be taken for stuck, and be polled seldom.
        sensor.send([random.gauss(float(value), 1e-3) for value in sys.argv[1].split(",")])
        print("input", flush=True)
"""


class Watched:
    """A process, and when it last said each word."""

    def __init__(self, command, stack):
        self.said = []
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        stack.callback(self.kill)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self.process.stdout:
            self.said.append((time.monotonic(), line))

    def first(self, word, after=0.0):
        for _ in range(3000):
            if found := [at for at, line in self.said if word in line and at > after]:
                return found[0]
            time.sleep(0.01)
        raise SystemExit(f"{self.process.args} never said {word}: {self.said[-3:]}")

    def kill(self):
        if self.process.poll() is None:
            os.kill(self.process.pid, signal.SIGKILL)
        self.process.wait()


def free_port(kind):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def feed(layout, address, done):
    with PlantClient(layout, address) as plant:
        while not done.is_set():
            due = time.monotonic() + layout.period
            plant.send([value + 1 for value in layout.measured_point])
            plant.wait(due - time.monotonic())


def main(model, rounds, folder, stack):
    layout = model_file.read_info(model_file.read(model), model).layout
    runtime = f"tcp://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    nodes = [0, *layout.wireless_nodes[len(layout.actuators) :][:1]]
    radios = [f"udp://127.0.0.1:{free_port(socket.SOCK_DGRAM)}" for _ in nodes]
    *pairings, routes = pair(layout, nodes, folder, for_c=False)
    addresses = {layout.nodes[i]: radio for i, radio in zip(nodes, radios, strict=True)}
    files = [pairing.name for pairing in pairings]
    routes.write_text(routes_text(files, dict.fromkeys(layout.channels, addresses)))
    commands = {
        "runtime": dira("serve", model, "--bind", runtime, "--state", folder / "state"),
        "gateway": dira("gateway", routes, "--connect", runtime),
        "actuator": [sys.executable, "-c", ACTUATOR, pairings[0], radios[0]],
    }
    if layout.wireless:
        reading = ",".join(map(str, layout.output_point[layout.outputs_of(layout.wireless[0])]))
        commands["sensor"] = [sys.executable, "-c", SENSOR, reading, pairings[1], radios[1]]
    running = {name: Watched(command, stack) for name, command in commands.items()}
    plant = threading.Thread(target=feed, args=(layout, runtime, done := threading.Event()))
    plant.start()
    stack.callback(plant.join)
    stack.callback(done.set)
    running["actuator"].first(b"input")
    for name in [name for name in ("actuator", "sensor", "gateway") if name in commands]:
        word, node = (b"joined", "actuator") if name == "gateway" else (b"ready", name)
        starting, deaf = [], []
        for k in range(rounds):
            time.sleep(1 + k / rounds)  # at each phase of the mark's reserve
            running[name].kill()
            killed, running[name] = time.monotonic(), Watched(commands[name], stack)
            ready = running[name].first(word)
            starting.append(round((ready - killed) / layout.period))
            deaf.append(round((running[node].first(b"input", ready) - ready) / layout.period))
        print(f"{name}: starting {statistics.median(starting):g} (median), deaf {deaf}")
    print(f"load average {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        main(args.model, args.rounds, Path(name), stack)
