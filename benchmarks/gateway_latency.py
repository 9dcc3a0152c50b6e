"""The time from state to command at 200 Hz, straight over ZeroMQ and through the gateway.

    python benchmarks/gateway_latency.py FOLDER [--plan-steps 4] [--seconds 30]

Two servers take turns, step by step. This process is the plant and all the actuators of both, so
one clock serves. It prints one JSON object, with times in microseconds from the plant's `send` to:

arrived  having the bytes of the step's last packet
checked  having all of them dated and, for datagrams, authenticated, one after the other
"""

import argparse
import gc
import json
import os
import select
import socket
import time
from contextlib import ExitStack, closing
from pathlib import Path

import link_rig
import numpy as np
from link_rig import PERIOD

from dira_emulator import Simulator, load_scenario
from dira_emulator.one_core import one_core
from dira_emulator.subprocesses import ProcessGroup
from dira_protocol import Pairing, PlantClient, Receiver
from dira_protocol.clients.newest_command import NewestCommand
from dira_protocol.datagrams.format import Header
from dira_protocol.gateway.pair import pair
from dira_protocol.gateway.routes import routes_text
from dira_protocol.timing import clocks
from dira_protocol.transport.link import Link
from dira_protocol.wire.handshake import ACTUATOR, Claim, Hello

PATIENCE = 60


class Loop(ExitStack):
    def __init__(self, model, layout):
        super().__init__()
        self.children = self.enter_context(ProcessGroup())
        options = ("--bind", "tcp://127.0.0.1:*", "--peer-timeout", PATIENCE)
        server = self.children.start("the runtime", "serve", model, *options)
        self.address = self.children.address_of(server, PATIENCE)
        self.plant = self.enter_context(PlantClient(layout, self.address))


class Straight(Loop):
    def __init__(self, model, layout):
        super().__init__(model, layout)
        claims = tuple(map(Claim, layout.actuators, layout.inputs_per_actuator))
        hello = Hello(ACTUATOR, actuators=claims, plans=True, timed=True)
        self._link = self.enter_context(closing(Link(self.address, hello, None)))
        self._link.join(PATIENCE)
        self._commands = NewestCommand(self._link)

    def time(self, y):
        start = time.perf_counter()
        self.plant.send(y)
        while self._link._socket.poll(1000):
            arrived = time.perf_counter()
            if self._commands.take():
                checked = time.perf_counter()
                self._link.keep_alive()
                return arrived - start, checked - start
        return np.inf, np.inf


class ThroughGateway(Loop):
    def __init__(self, model, layout):
        super().__init__(model, layout)
        self._udp = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._udp.bind(("127.0.0.1", 0))
        *keys, routes = pair(
            layout, range(len(layout.actuators)), Path(self.children.folder), False
        )
        address = f"udp://127.0.0.1:{self._udp.getsockname()[1]}"
        routes.write_text(
            routes_text(list(map(str, keys)), dict.fromkeys(layout.channels, address))
        )
        self.children.start("the gateway", "gateway", routes, "--connect", self.address)
        self._receivers = [Receiver(Pairing.load(key), 0) for key in keys]
        self._count = len(layout.channels)

    def time(self, y):
        start, datagrams = time.perf_counter(), []
        self.plant.send(y)
        while len(datagrams) < self._count:
            if not select.select([self._udp], [], [], 4 * PERIOD)[0]:
                return np.inf, np.inf  # the gateway found it too late
            datagrams.append(self._udp.recv(2**16))
        arrived = time.perf_counter()
        for datagram in datagrams:
            self._receivers[Header.unpack(datagram).node].receive(datagram, clocks.now())
        return arrived - start, time.perf_counter() - start

    def drain(self):
        while select.select([self._udp], [], [], 0)[0]:
            self._udp.recv(2**16)


def race(scenario, model, steps):
    layout, simulator = scenario.layout, Simulator(scenario)
    readings = simulator.outputs + np.random.default_rng(0).normal(
        size=(steps, len(layout.measured))
    )
    with Straight(model, layout) as straight, ThroughGateway(model, layout) as gateway:
        loops, times = (straight, gateway), ([], [])
        for loop in loops:
            while loop.plant.absent:
                loop.plant.wait(0.05)
                loop.children.check()
        gc.freeze()
        deadline = time.perf_counter()
        for y in readings:
            for loop, taken in zip(loops, times, strict=True):
                gateway.drain()
                deadline = max(deadline + PERIOD / 2, time.perf_counter() + PERIOD / 10)
                time.sleep(max(0.0, deadline - time.perf_counter()))
                taken.append(loop.time(y))
    found = {}
    for k, name in enumerate(("arrived", "checked")):
        a, b = (
            np.percentile(1e6 * np.array(t)[100:, k], (50, 90, 99), method="lower") for t in times
        )
        rows = {"zeromq": a.round(), "gateway": b.round(), "ratio": (b / a).round(2)}
        found[name] = {
            key: "p50 {:g}, p90 {:g}, p99 {:g}".format(*row) for key, row in rows.items()
        }
    return found | {"load": round(os.getloadavg()[0], 2)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    link_rig.add_arguments(parser)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--one-core", action="store_true", help="for all the processes")
    args = parser.parse_args()
    scenario, _, model = link_rig.prepare(args)
    with one_core(args.one_core):
        found = race(load_scenario(scenario), model, round(args.seconds / PERIOD))
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    main()
