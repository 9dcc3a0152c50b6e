"""A real server and gateway, with a lossy relay on loopback and a noisy pseudo-terminal."""

import itertools
import os
import random
import re
import select
import socket
import subprocess
import sys
import threading
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import receiver_script
import wire_rig
from dira_cli.main import main
from dira_protocol import DatagramActuator, DatagramSensor, InputError, PlantClient
from dira_protocol.datagrams.addresses import parse_address
from dira_protocol.datagrams.ports import SerialPort, open_port
from dira_protocol.gateway.outlets import check_readings, open_outlets
from dira_protocol.gateway.pair import pair
from dira_protocol.gateway.relay import run_gateway
from dira_protocol.gateway.routes import Routes, routes_text
from dira_protocol.transport.sockets import Listener
from dira_runtime import Controller
from structured_policies import untrained_model
from wire_rig import PATIENCE, REST, until

PLANS = 'on_loss = "plan"\nplan_steps = 3'
STATE = REST + np.array([1, 2, 3])


class Air(threading.Thread, ExitStack):
    """A UDP hop that loses, repeats and forges, and a serial line that flips bits."""

    def __init__(self):
        threading.Thread.__init__(self)
        ExitStack.__init__(self)
        self.front, self.back = (self._udp() for _ in range(2))
        self.udp = f"udp://127.0.0.1:{self.front.getsockname()[1]}"
        self.ends, self.lines = zip(*(self._terminal() for _ in range(2)), strict=True)
        self.actuator, self.returned, self._done = None, 0, False

    def _udp(self):
        made = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        made.bind(("127.0.0.1", 0))
        return made

    def _terminal(self):
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        self.callback(os.close, ours)
        self.callback(os.close, theirs)
        return ours, f"serial://{os.ttyname(theirs)}?baud=230400"

    def connect(self, address):
        self.actuator = "127.0.0.1", int(address.rpartition(":")[2])
        self.start()
        self.callback(self.join)
        self.callback(setattr, self, "_done", True)

    def run(self):
        draw, gateway, earlier = random.Random(0), None, b""
        while not self._done:
            for ready in select.select([self.front, self.back, *self.ends], [], [], 0.05)[0]:
                self.returned += ready in (self.back, self.ends[1])
                if ready is self.front:
                    datagram, gateway = ready.recvfrom(2000)
                    forged = datagram[:16] + bytes(8) + datagram[24:]
                    for each in (forged, datagram, earlier) if draw.random() > 0.2 else ():
                        self.back.sendto(each, self.actuator)
                    earlier = datagram
                elif ready is self.back:
                    self.front.sendto(ready.recv(2000), gateway)
                else:
                    data = bytearray(os.read(ready, 4096))
                    data[len(data) // 2] ^= 4 * (draw.random() < 0.2)
                    os.write(self.ends[ready == self.ends[0]], data)


@pytest.fixture
def paired(rig, monkeypatch):
    """The gateway is in front of the pump alone, which so has both channels."""
    wire_rig.write(rig.folder, PLANS)
    monkeypatch.chdir(rig.folder)
    assert main(["pair", "rig.onnx", "-o", ".", "--name", "pump", "--c"]) == 0
    return rig


def start_gateway(rig, near, far):
    Path("gateway.toml").write_text(routes_text(["pump.pairing"], {"near": near, "far": far}))
    return rig.start("gateway", "gateway.toml", "--connect", rig.address, "--timeout", PATIENCE)


def planned(rig):
    """All that the pump may apply. For one state, the toy model always makes the same plan."""
    return {*Controller.load(rig.model).step(STATE).plan[:, 0], 0.5}


def test_plans_cross_both_links_and_acks_come_back_in_learning_mode_only(paired):
    paired.serve("--peer-timeout", PATIENCE)
    air, applied = paired.enter_context(Air()), set()
    pump = paired.enter_context(DatagramActuator("pump.pairing", "udp://127.0.0.1:0", air.lines[1]))
    air.connect(pump.addresses[0])
    gateway = start_gateway(paired, air.udp, air.lines[0])
    plant = paired.enter_context(PlantClient(["level", "flow", "heat"], paired.address))

    def run_until(done):
        def steps():
            for _ in range(10):
                plant.send(STATE)
                while (inputs := pump.receive(0.015)) is not None:
                    applied.update(inputs)
            return done()

        until(steps)

    wanted = ("timely", "forged", "replayed", "damaged")
    run_until(lambda: all(pump.counts[key] for key in wanted) and applied >= planned(paired))
    assert (air.returned, paired.operator.status()["acks"]) == (0, 0)
    paired.operator.set_mode(learning=True)
    run_until(lambda: all(each["acked"] for each in paired.operator.status()["channels"]))
    report = gateway.stop()
    sent = sum(each["sent"] for each in report["channels"].values())
    assert 0 < sent <= paired.operator.status()["packets"]

    paired.start(*gateway.words)
    taken = pump.counts["timely"]
    run_until(lambda: pump.counts["timely"] > taken + 5)
    assert applied == planned(paired)


@pytest.mark.skipif(not receiver_script.HAS_COMPILER, reason="needs a C compiler")
def test_the_c_example_follows_plans_with_the_files_that_pair_wrote(paired):
    source = Path(__file__).parents[2] / "examples/actuator_udp.c"
    receiver_script.build(source, "pump", "-I.", "dira_receiver.c")
    (port,) = (address.rpartition(":")[2] for address in wire_rig.free_addresses(1))
    with Path("inputs").open("w") as inputs:
        pump = subprocess.Popen(["./pump", "127.0.0.1", port, "mark"], stdout=inputs)
    paired.enter_context(pump)
    paired.callback(pump.kill)
    paired.serve("--peer-timeout", PATIENCE)
    start_gateway(paired, f"udp://127.0.0.1:{port}", "none")
    with PlantClient(["level", "flow", "heat"], paired.address) as plant:

        def applied():
            plant.send(STATE)
            plant.wait(0.07)
            return set(map(float, Path("inputs").read_text().split()))

        assert until(lambda: len(found := applied()) >= 4 and found) == planned(paired)


@contextmanager
def relaying(rig, channels, addresses):
    """A gateway in a thread, for the nodes that have addresses. The counts come when it ends."""
    files, done, counts = [f"{name}.pairing" for name in addresses], threading.Event(), []
    Path("gateway.toml").write_text(routes_text(files, dict.fromkeys(channels, addresses)))
    words = Routes.load("gateway.toml"), "epoch", (rig.address, None), PATIENCE, done.is_set
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run_gateway, *words)
        try:
            yield counts
        finally:
            done.set()
            counts += running.result().channels.values()


@pytest.mark.skipif(not receiver_script.HAS_COMPILER, reason="needs a C compiler")
def test_sensors_in_c_and_python_are_read_and_an_idle_actuator_gets_beacons(rig, monkeypatch):
    tanks = wire_rig.wireless_tanks()
    monkeypatch.chdir(rig.folder)
    rig.model.write_bytes(untrained_model(tanks))
    assert main(["pair", "rig.onnx", "-o", ".", "--c"]) == 0
    source = Path(__file__).parents[2] / "examples/sensor_udp.c"
    receiver_script.build(source, "left", "-I.", "dira_sensor.c", "dira_receiver.c")
    udp = wire_rig.free_addresses(1)[0].replace("tcp", "udp")
    left = rig.enter_context(subprocess.Popen(["./left", *udp[6:].split(":"), "level"]))
    rig.callback(left.kill)
    rig.serve("--peer-timeout", PATIENCE)
    air, channels = rig.enter_context(Air()), tanks.layout.channels
    air.connect(udp)
    pump = rig.enter_context(DatagramActuator("pump.pairing", "udp://127.0.0.1:0"))
    sensors, actuators = {"left": udp, "right": air.lines[0]}, {"pump": pump.addresses[0]}

    with monkeypatch.context() as patch, relaying(rig, channels, actuators) as counts:
        patch.setattr("dira_protocol.gateway.beacons.BEACON_PERIODS", 1)
        until(lambda: pump.receive(0) is None and pump.counts["beacon"] > 3)
    assert all(each.beacons and not each.sent for each in counts)

    def readings(right, sent):
        """Each value that the server is seen to have, with its output."""
        seen = set()

        def both():
            for _ in range(3):
                if right.wait(0.02):
                    right.send(sent)
            seen.update(enumerate(row["value"] for row in rig.operator.status()["outputs"]))
            return seen >= {(0, sent - 2), (1, sent)}

        until(both)
        return {value for _, value in seen}

    for sent, nodes in ((12.25, sensors), (12.5, sensors | actuators)):  # all but one start anew
        Path("level").write_text(str(sent - 2))
        with (
            DatagramSensor("right.pairing", "serial://unplugged?baud=9600", air.lines[1]) as right,
            relaying(rig, channels, nodes) as counts,
        ):
            assert readings(right, sent) <= {10.25, 10.5, 12.25, 12.5, None}
        assert 0 < sum(each.readings for each in counts) <= sum(each.polls for each in counts)


def test_a_link_whose_readings_would_all_be_late_is_refused(tmp_path):
    layout = wire_rig.wireless_tanks().layout
    *_, file = pair(layout, layout.wireless_nodes, tmp_path, for_c=False)
    file.write_text(file.read_text() + "latency = 0.01\n")
    with ExitStack() as stack:
        outlets = open_outlets(Routes.load(file), stack, restarted=False)
        check_readings(outlets, replace(layout, carries=("both", "commands")))
        with pytest.raises(InputError, match="can take 10 ms to come, and must within 10 ms"):
            check_readings(outlets, layout)
    with pytest.raises(InputError, match="no wireless sensor named 'left'"):
        Routes.load(file).check(replace(layout, wireless=(1,)))


@pytest.mark.parametrize(
    ("start", "unwanted"),
    [
        ("import dira_cli.main, dira_cli.commands.gateway", "numpy"),
        ("from dira_protocol import DatagramActuator, DatagramSensor", "zmq"),
    ],
)
def test_what_must_restart_quickly_loads_no_library_that_it_can_do_without(start, unwanted):
    code = f"{start}; import sys; sys.exit({unwanted!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_gateway_for_another_loop_is_refused(paired, capsys):
    wire_rig.write(paired.folder, PLANS.replace("3", "5"))
    paired.serve()
    assert main(["gateway", "gateway.toml", "--connect", paired.address]) == 2
    assert "plan_steps is 3 in the pairing of 'pump', but 5 in the loop" in capsys.readouterr().err


def test_pair_gives_each_actuator_a_secret_key_and_overwrites_none(paired, capsys):
    assert main(["pair", "rig.onnx", "-o", "all"]) == 0
    routes = Routes.load("all/gateway.toml")
    routes.check(wire_rig.scenario(PLANS).layout)
    assert len({pairing.key for pairing in routes.pairings}) == 3
    assert re.search(r"valves.pairing +72 +77\n", capsys.readouterr().out)  # bare, and framed
    assert Path("all/valves.pairing").stat().st_mode & 0o077 == 0
    assert main(["pair", "rig.onnx", "-o", "all"]) == 2
    assert "exists already" in capsys.readouterr().err
    assert Routes.load("all/gateway.toml") == routes
    Path("all/valves.pairing").rename("all/valves_pairing.h")
    assert main(["pair", "rig.onnx", "-o", "all", "--name", "valves"]) == 2
    assert "valves_pairing.h: exists already" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('address = "127.0.0.1:9"', "is not an address; write it like udp://"),
        ('address = "udp://127.0.0.1:99999"', "is not an address"),
        ('address = "udp://127.0.0.1:0"', "give the port that the node listens on"),
        ('address = "serial://rig.toml?baud=9600"', "it is no serial line"),
        ('address = "{line}?baud=99999999999"', "does not take 99999999999 baud"),
        ('address = "{line}?baud=9600"', "can take 55.209 ms on this line, and the period is 20"),
        ('address.pomp = "none"', "unknown key 'pomp'"),
        ("", "give one for 'pump'"),
        ('address = "none"\nlatency = 2', "less than the 0.06 s that a packet lasts"),
        ('address = "none"\n[[channel]]\nname = "near"', "each channel's name once"),
    ],
)
def test_a_bad_channel_is_named_before_anything_is_sent(paired, capsys, line, cause):
    line = line.replace("{line}", paired.enter_context(Air()).lines[0].partition("?")[0])
    Path("bad.toml").write_text(f'pairings = ["pump.pairing"]\n[[channel]]\nname = "near"\n{line}')
    assert main(["gateway", "bad.toml", "--connect", "ipc://nobody", "--timeout", "1"]) == 2
    assert cause in capsys.readouterr().err


def test_an_actuator_that_starts_with_its_mark_far_ahead_gets_the_gateway_to_skip_it(paired):
    paired.serve("--peer-timeout", PATIENCE)
    address = wire_rig.free_addresses(1)[0].replace("tcp", "udp")
    start_gateway(paired, address, "none")
    plant = paired.enter_context(PlantClient(["level", "flow", "heat"], paired.address))

    def hears(pump):
        for _ in range(5):
            plant.send(STATE)
            pump.receive(0.02)
        return pump.counts["timely"]

    with DatagramActuator("pump.pairing", address, reserve=1e5) as pump:
        until(lambda: hears(pump))
        after_a_power_cut = Path("pump.mark").read_bytes()
    Path("pump.mark").write_bytes(after_a_power_cut)
    with DatagramActuator("pump.pairing", address) as pump:
        until(lambda: hears(pump))
        assert pump.counts["replayed"]


def test_after_a_restart_a_radio_that_is_unplugged_keeps_no_other_silent(paired):
    paired.serve("--peer-timeout", PATIENCE)
    address = wire_rig.free_addresses(1)[0].replace("tcp", "udp")
    with pytest.raises(InputError, match="No such file"):  # at the first start, it is misspelt
        DatagramActuator("pump.pairing", address, "serial://theirs?baud=230400")
    Path("pump.mark").write_text("format = 1\nmark = 1\n")
    Path("gateway.epoch").write_text("format = 1\nepoch = 1\n")
    start_gateway(paired, address, "serial://ours?baud=230400")
    pump = DatagramActuator("pump.pairing", address, "serial://theirs?baud=230400")
    plant = paired.enter_context(PlantClient(["level", "flow", "heat"], paired.address))

    def hears(verdict):
        for _ in range(5):
            plant.send(STATE)
            plant.wait(0.02)
            pump.receive(0)
        return pump.counts[verdict]

    with pump, Air() as air:
        until(lambda: hears("unsynchronised"))
        assert not pump.counts["repeated"]
        for name, line in zip(("ours", "theirs"), air.lines, strict=True):
            Path(name).symlink_to(parse_address(line).device)
        air.connect(address)
        until(lambda: hears("repeated"))  # the second channel's copy


@pytest.mark.parametrize("command", ["serve", "gateway", "actuator"])
def test_a_port_that_is_in_use_is_tried_again_and_is_no_bad_input(paired, command, monkeypatch):
    """Once it has its port, each command here fails for another cause, with status 2."""
    held = paired.enter_context(ExitStack())
    if command == "serve":
        address = held.enter_context(closing(Listener(wire_rig.ANY_PORT))).address
        words = ["rig.onnx", "--bind", address, "--state", "rig.toml"]
    elif command == "gateway":
        line = paired.enter_context(Air()).lines[0]
        held.enter_context(closing(SerialPort(parse_address(line))))
        Path("gateway.toml").write_text(routes_text(["pump.pairing"], {"near": line}))
        words = ["gateway.toml", "--connect", "nonsense"]
    else:
        port = held.enter_context(closing(open_port(parse_address("udp://127.0.0.1:0"), True)))
        words = ["rig.toml", "--pairing", "pump.pairing", "--listen", str(port.address)]
        words += ["--plant", "nonsense"]
    clock = SimpleNamespace(monotonic=itertools.count().__next__, sleep=lambda _: None)
    monkeypatch.setattr("dira_cli.main.time", clock)
    assert main([command, *words]) == 1
    clock.sleep = lambda _: held.close()
    assert main([command, *words]) == 2
