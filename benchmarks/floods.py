"""The share of a 50 Hz loop's states that are answered in their step, while one listed peer floods.

    python benchmarks/floods.py MODEL [--seconds 30] [--loads hellos frames ...]

Each load meets a fresh `dira serve` with keys, on loopback. The flooding peer is a process of low
priority, since it stands for another host.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import zmq

from dira_cli.report import table
from dira_emulator.subprocesses import ProcessGroup
from dira_protocol import Keys, OperatorClient, PlantClient, model_file
from dira_protocol.transport import sockets
from dira_protocol.transport.keys import generate
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Claim, Hello

PERIOD, PATIENCE = 0.02, 60
REDIAL_SECONDS = 3  # the flooding peer then starts again, in case it was cut off


def loads(layout):
    """By name: the key, the number of connections, a message as frames, and a pause after it."""
    claim = Claim(layout.actuators[-1], layout.inputs_per_actuator[-1])
    status = messages.encode(messages.REQUEST, b'{"do":"status"}')
    return {
        "none": ("actuator", 0, [], 1),
        "hellos": ("actuator", 1, [Hello("actuator", actuators=(claim,) * 8000).encode()], 1 / 65),
        "short-hellos": ("actuator", 40, [Hello("actuator", actuators=(claim,) * 500).encode()], 0),
        "frames": ("actuator", 1, [b""] * 300_000, 0),
        "fewer-frames": ("actuator", 1, [b""] * 12_000, 0),
        "large-frames": ("actuator", 1, [bytes(sockets.MAX_FRAME_BYTES - 100)], 0),
        "wide-frames": ("actuator", 40, [bytes(messages.MAX_MESSAGE_BYTES)], 0),
        "acks": ("actuator", 1, [messages.encode(messages.ACK, bytes(2))], 0),
        "connections": ("actuator", 400, [messages.encode(messages.BEAT)], 0),
        "requests": ("learner", 40, [status], 0),
        "paced-requests": ("learner", 4, [status], 0.01),
        "paced-fetches": ("learner", 4, [messages.encode(messages.FETCH, bytes(8))], 0.01),
        "fetches": ("learner", 4, [messages.encode(messages.FETCH, bytes(8))], 0),
    }, {"actuator": Hello("actuator", actuators=(claim,)), "learner": Hello("learner")}


def flood(address, keys, layout, name):
    known, hellos = loads(layout)
    role, count, frames, pause = known[name]
    keys, hello = keys[role], hellos[role]
    os.nice(10)
    context = zmq.Context()
    while True:
        dealers = [sockets.connect(context, address, keys) for _ in range(count)]
        time.sleep(0.3)
        ends, message = time.monotonic() + REDIAL_SECONDS, [hello.encode()]
        while time.monotonic() < ends:
            for dealer in dealers:
                with suppress(zmq.Again):
                    dealer.send_multipart(message, zmq.DONTWAIT)
                    dealer.recv(zmq.DONTWAIT)
            message = frames
            if pause:
                time.sleep(pause)
        for dealer in dealers:
            dealer.close()


def write_keys(folder, layout):
    """The flooding peer's key is for the last actuator, and the others are the gateway's."""
    grants = {
        "plant": 'role = "plant"',
        "gateway": f'role = "actuator", actuators = {list(layout.actuators[:-1])}',
        "actuator": f'role = "actuator", actuators = {list(layout.actuators[-1:])}',
        "learner": 'role = "learner"',
        "operator": 'role = "operator"',
    }
    for name in ("server", *grants):
        generate(folder / name)
    peers = ", ".join(f'{{key = "{name}.pub", {grant}}}' for name, grant in grants.items())
    (folder / "allowed").write_text(f"peer = [{peers}]")
    return {name: Keys.load(folder / f"{name}.key", folder / "server.pub") for name in grants}


def run_loop(plant, gateway, info, seconds):
    """The seconds that each state waited for its answer, or infinity if that missed the step."""
    size = (round(seconds / PERIOD), len(info.measured_scale))
    waits = []
    for y in np.random.default_rng(0).normal(info.layout.measured_point, info.measured_scale, size):
        start = time.monotonic()
        answered = plant.send(y) and plant.schedule(PERIOD) is not None
        wait = time.monotonic() - start
        waits.append(wait if answered and wait < PERIOD else np.inf)
        while gateway.receive(0):
            pass
        plant.wait(start + PERIOD - time.monotonic())
    return np.array(waits)


def measure(model, info, folder, keys, name, seconds):
    layout = info.layout
    claims = tuple(map(Claim, layout.actuators[:-1], layout.inputs_per_actuator))
    guard = ("--key", folder / "server.key", "--allow", folder / "allowed")
    with ProcessGroup() as children:
        server = children.start("the runtime", "serve", model, "--bind=tcp://127.0.0.1:*", *guard)
        address = children.address_of(server, PATIENCE)
        peer = multiprocessing.get_context("spawn").Process(
            target=flood, args=(address, keys, layout, name)
        )
        with (
            closing(Link(address, Hello("actuator", actuators=claims), keys["gateway"])) as gateway,
            PlantClient(layout.measured, address, keys=keys["plant"]) as plant,
        ):
            gateway.join(PATIENCE)
            peer.start()
            try:
                run, waits = plant.run, run_loop(plant, gateway, info, seconds)
                start = time.monotonic()
                status = OperatorClient(address, keys=keys["operator"], timeout=PATIENCE).stop()
                stop, same_run = time.monotonic() - start, plant.run == run
            finally:
                peer.kill()
    return (
        name,
        f"{np.isfinite(waits).mean():.1%}",
        f"{1e3 * np.median(waits):.1f}",
        "yes" if same_run else "NO",
        f"{1e3 * stop:.0f}",
        sum(status["refused"].values()),
        status["refused"].get("cut", 0),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="of a loop with two actuators or more")
    parser.add_argument("--seconds", type=float, default=30, help="for each load")
    parser.add_argument("--loads", nargs="+", help="default: all")
    args = parser.parse_args()
    info = model_file.read_info(model_file.read(args.model), args.model)
    with tempfile.TemporaryDirectory() as folder:
        keys = write_keys(Path(folder), info.layout)
        rows = [
            measure(args.model, info, Path(folder), keys, name, args.seconds)
            for name in args.loads or loads(info.layout)[0]
        ]
    header = ("load", "in step", "median, ms", "same run", "stop, ms", "refused", "cut")
    print(table(header, rows))


if __name__ == "__main__":
    main()
