"""Build the firmware for a model, and run it on an emulated Cortex-M4F in closed loop.

    python examples/firmware/run.py SCENARIO MODEL [--variant NAME] [--keep DIR]

It needs cmake, arm-none-eabi-gcc with newlib, and qemu-system-arm. It prints one JSON object.
With `keep_min` or `keep_max`, the plant makes the large moves of `dira evaluate`.
"""

import argparse
import json
import os
import select
import shutil
import struct
import subprocess
import sys
import tempfile
from collections import deque
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_compiler import compile_model
from dira_compiler.toolchain import ARM_COMPILER, CORTEX_M4F
from dira_emulator import Channel, Simulator, load_scenario
from dira_plant import disturbances, large_moves
from dira_protocol import InputError, RunError
from dira_protocol.datagrams.framing import Deframer, frame
from dira_protocol.datagrams.pairing import NodePairing
from dira_protocol.datagrams.poller import Poller
from dira_protocol.datagrams.sender import Sender
from dira_protocol.gateway.pair import identifiers, pair
from dira_protocol.wire.messages import Reading

TOOLS = "cmake", ARM_COMPILER, "qemu-system-arm"
# With this -icount, an instruction takes 1 ns of the board's time, and its clock runs at 25 MHz.
QEMU = "qemu-system-arm -M mps2-an386 -icount shift=0 -nodefaults -display none -no-reboot"
INSTRUCTIONS_IN_A_TICK = 40
PATIENCE = 60  # seconds
LEAD_IN = 0.1  # of the steps: before the first large move, the loads are found at rest


def build(scenario, model, folder):
    """The firmware's file, the pairings, and what the controller alone takes of flash and RAM."""
    layout, generated = scenario.layout, Path(tempfile.mkdtemp(prefix="generated-", dir=folder))
    compiled = compile_model(model, generated, scenario=scenario)  # dira compile
    pair(layout, layout.wireless_nodes, generated, for_c=True)  # dira pair --c
    every, N = identifiers(layout.actuators, layout.sensors), len(layout.actuators)
    names = [every[node] for node in layout.wireless_nodes]
    (generated / "pairings.h").write_text(pairings_header(names[:N], names[N:]))
    call("cmake", "-S", Path(__file__).parent, "-B", folder, f"-DGENERATED={generated.resolve()}")
    call("cmake", "--build", folder)
    # Linked alone, it brings along whatever it needs of the C library.
    (code,) = folder.glob(f"CMakeFiles/**/{generated.name}/ctl.c.obj")
    alone = "-nostartfiles", "--specs=nano.specs", "-e", "ctl_step", "-lm"
    call(ARM_COMPILER, *CORTEX_M4F, code, *alone, "-o", folder / "alone.elf")
    text, data, bss = map(int, call("arm-none-eabi-size", folder / "alone.elf").split()[6:9])
    pairings = [NodePairing.load(generated / f"{name}.pairing") for name in names]
    return folder / "firmware.elf", pairings, text + data, data + bss + compiled.footprint.memory


def pairings_header(actuators, sensors):
    """It lists the pairings for main.c."""
    text = "".join(f'#include "{name}_pairing.h"\n' for name in actuators + sensors)
    text += f"#define WIRELESS {len(sensors)}\n"
    for kind, names in (("", actuators), ("sensor_", sensors)):
        if listed := ", ".join(f"&{name}_pairing" for name in names):
            text += f"static const dira_{kind}pairing *const {kind}pairings[] = {{{listed}}};\n"
    return text


def call(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


class Board:
    """QEMU, with the board's serial port on its standard input and output."""

    def __init__(self, firmware):
        command = [*QEMU.split(), "-serial", "stdio", "-kernel", firmware]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._qemu, self._line = subprocess.Popen(command, bufsize=0, **pipes), Deframer()
        self._frames = deque()

    def send(self, message):
        self._qemu.stdin.write(frame(message))

    def answer(self):
        """The next frame, without its letter."""
        while not self._frames:
            if not select.select([self._qemu.stdout], [], [], PATIENCE)[0]:
                raise RunError("the board does not answer")
            if not (data := os.read(self._qemu.stdout.fileno(), 4096)):
                raise RunError(f"the board stopped: {self._qemu.stderr.read().decode()}")
            self._frames += self._line.feed(data)
        return self._frames.popleft()[1:]

    def close(self):
        self._qemu.kill()
        self._qemu.communicate()


class Rig:
    """The board's three parts, with a gateway between them. Times are microseconds."""

    def __init__(self, board, layout, pairings):
        self._board, self._layout, self.period = board, layout, pairings[0].period_us
        self._sender = Sender(pairings[: len(layout.actuators)], epoch=1, now=0)
        self._poller = Poller(pairings[len(layout.actuators) :], 1, 0, self.period)
        if status := int.from_bytes(board.answer(), "little"):
            raise RunError(f"the self-test failed with status {status}")

    def read(self, outputs, now):
        """The outputs as the controller gets them: a wireless one is NaN unless it has answered."""
        layout, read = self._layout, outputs.copy()
        if layout.wireless:
            for sensor in layout.wireless:
                read[layout.outputs_of(sensor)] = np.nan
            self._board.send(b"M" + struct.pack("<q", now) + outputs.astype("<f8").tobytes())
            while datagram := self._board.answer():
                if (answer := self._poller.take(datagram, now)) and answer.timely:
                    read[layout.outputs_of(answer.reading.sensor)] = answer.reading.values
        return read

    def decide(self, read, reference, loads):
        """The node on each channel, the plan, and the step's ticks and stack."""
        layout, M = self._layout, len(self._layout.channels)
        self._board.send(b"Y" + np.r_[read, reference, loads].astype("<f4").tobytes())
        ticks, stack, status = struct.unpack_from("<IIi", said := self._board.answer())
        if status:
            raise RunError(f"the controller refused a step with status {status}")
        chosen = np.frombuffer(said, "<i2", M * (1 + bool(layout.wireless)), offset=12)
        plan = np.frombuffer(said, "<f4", offset=12 + chosen.nbytes).astype(float)
        nodes, polls = chosen[:M].astype(int), np.flatnonzero(chosen[M:] >= 0)
        nodes[polls] = len(layout.actuators) + chosen[M:][polls]
        return nodes, plan.reshape(layout.plan_steps, -1), ticks, stack

    def act(self, step, delivered, plan):
        """What the actuators apply, once the nodes on these channels have heard their packets."""
        layout, now = self._layout, step * self.period
        for side in (self._sender, self._poller):
            side.begin(run=1, step=step, began=now, flags=0)
        for channel, node in delivered.items():
            if (sensor := node - len(layout.actuators)) >= 0:
                datagram = self._poller.seal(Reading(channel, sensor), arrives=now)
            else:
                inputs = plan[:, layout.inputs_of(node)].ravel().tolist()
                datagram = self._sender.seal((channel, node, inputs), arrives=now)
            self._board.send(b"P" + struct.pack("<q", now) + datagram)
        self._board.send(b"U" + struct.pack("<q", now + self.period // 2))
        return np.frombuffer(self._board.answer(), "<f8")


def course(plant, steps, seed):
    """The first state, the loads and each step's reference, all less their operating points."""
    rng = np.random.default_rng(seed)
    if np.isinf(plant.kept).all():
        loads, move = disturbances.draw(plant, 1, rng)
        return np.zeros((1, len(plant.A))), loads, np.repeat(move, steps, axis=0)
    drawn, lead_in = large_moves.draw(plant, 1, rng), round(LEAD_IN * steps)
    legs = np.vstack(drawn.legs)[np.arange(steps - lead_in) * len(drawn.legs) // (steps - lead_in)]
    return drawn.start, drawn.loads, np.pad(legs, ((lead_in, 0), (0, 0)))


def closed_loop(rig, scenario, start, loads, moves, seed):
    """The plant gets what the board's receivers apply. Beside it runs the simulator's own model of
    the channels and the nodes, which says what is lost and what should come of the rest."""
    layout, N = scenario.layout, len(scenario.layout.actuators)
    wires = tuple(Channel.memoryless(0.0, name) for name in layout.actuators)
    plant, air = Simulator(replace(scenario, channels=wires), 1, seed), Simulator(scenario, 1, seed)
    plant.restart(layout.operating_point + start)
    log, outputs = [], []
    for k, reference in enumerate(layout.reference_point + moves):
        plant.disturb(loads, reference)
        read = rig.read(measured := plant.outputs[0], k * rig.period)
        wanted = measured if air.came is None else np.where(air.came[0], measured, np.nan)
        nodes, plan, ticks, stack = rig.decide(read, reference, plant.actuated.measured_loads[0])
        modelled = air.step(nodes[None], plan[None])
        delivered = {j: int(nodes[j]) for j in np.flatnonzero(modelled.delivered[0]).tolist()}
        outcome = plant.step(np.arange(N)[None], rig.act(k, delivered, plan)[None])
        same = np.allclose(outcome.applied, modelled.applied, 1e-9, 1e-12)
        same &= np.array_equal(read, wanted, equal_nan=True)
        log.append((ticks, stack, outcome.regret[0], same, np.isfinite(read).sum()))
        outputs.append(plant.actuated.exact_outputs[0])
    return *np.array(log).T, np.array(outputs)


def against_bounds(plant, outputs):
    """How far each bounded output went from rest, where 1 is its bound."""
    bounded, point = np.isfinite(plant.kept).any(axis=0), plant.sensors.point
    reach = ((outputs - point)[:, None] / (plant.kept - point)).max(axis=1)
    furthest = zip(plant.sensors.names, reach.max(axis=0).round(3), bounded, strict=True)
    return {
        "furthest_over_bound": {name: far for name, far, kept in furthest if kept},
        "share_of_steps_beyond_a_bound": (reach > 1).any(axis=1).mean(),
    }


def run(scenario, model, folder, steps=1000, seed=0, variant=None):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise InputError(f"needs {', '.join(missing)}")
    if variant not in (plants := {None: scenario.plant} | scenario.plant.varied):
        raise InputError(f"the scenario has no variant {variant!r}")
    firmware, pairings, flash, static_ram = build(scenario, model, folder)
    with closing(Board(firmware)) as board:
        rig, true = Rig(board, scenario.layout, pairings), replace(scenario, plant=plants[variant])
        log = closed_loop(rig, true, *course(scenario.plant, steps, seed), seed)
    ticks, stack, regret, as_modelled, read, outputs = log
    settled = {"cost_ratio_in_second_half": 1 + regret[steps // 2 :].mean()}
    return {
        "mean_instructions": round(INSTRUCTIONS_IN_A_TICK * ticks.mean()),
        "worst_instructions": round(INSTRUCTIONS_IN_A_TICK * ticks.max()),
        "flash_bytes": flash,
        "ram_bytes": static_ram + round(stack.max()),
        "of_which_stack": round(stack.max()),
        "outputs_read_in_a_step": read.mean(),
        # A receiver passes over its first packets, until it knows the gateway's clock.
        "last_step_unlike_the_simulator": int(np.flatnonzero(as_modelled == 0).max(initial=-1)),
    } | (settled if np.isinf(true.plant.kept).all() else against_bounds(true.plant, outputs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("model")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--variant", help="run this [[variant]] as the true plant")
    parser.add_argument("--keep", type=Path, help="a folder for the build")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        try:
            scenario = load_scenario(args.scenario)
            found = run(scenario, args.model, folder, args.steps, args.seed, args.variant)
        except (InputError, RunError) as error:
            sys.exit(str(error))
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    main()
