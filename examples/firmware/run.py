"""Build the firmware for a model, and run it on an emulated Cortex-M4F in closed loop.

    python examples/firmware/run.py SCENARIO MODEL [--variant NAME] [--keep DIR]

It needs cmake, arm-none-eabi-gcc with newlib, and qemu-system-arm. It prints one JSON object.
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
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_compiler import compile_model
from dira_compiler.toolchain import ARM_COMPILER, CORTEX_M4F
from dira_emulator import Channel, Simulator, load_scenario
from dira_plant import disturbances
from dira_protocol import InputError, RunError
from dira_protocol.datagrams.framing import Deframer, frame
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.sender import Sender
from dira_protocol.gateway.pair import identifiers, pair

TOOLS = "cmake", ARM_COMPILER, "qemu-system-arm"
# With this -icount, an instruction takes 1 ns of the board's time, and its clock runs at 25 MHz.
QEMU = "qemu-system-arm -M mps2-an386 -icount shift=0 -nodefaults -display none -no-reboot"
INSTRUCTIONS_IN_A_TICK = 40
PATIENCE = 60  # seconds


def build(scenario, model, folder):
    """The firmware's file, the pairings, and what the controller alone takes of flash and RAM."""
    layout, generated = scenario.layout, Path(tempfile.mkdtemp(prefix="generated-", dir=folder))
    compiled = compile_model(model, generated, scenario=scenario)  # dira compile
    pair(layout, range(len(layout.actuators)), generated, for_c=True)  # dira pair --c
    names = identifiers(layout.actuators)
    (generated / "pairings.h").write_text(
        "".join(f'#include "{name}_pairing.h"\n' for name in names)
        + "static const dira_pairing *const pairings[] = {"
        + ", ".join(f"&{name}_pairing" for name in names)
        + "};\n"
    )
    call("cmake", "-S", Path(__file__).parent, "-B", folder, f"-DGENERATED={generated.resolve()}")
    call("cmake", "--build", folder)
    # Linked alone, it brings along whatever it needs of the C library.
    (code,) = folder.glob(f"CMakeFiles/**/{generated.name}/ctl.c.obj")
    alone = "-nostartfiles", "--specs=nano.specs", "-e", "ctl_step", "-lm"
    call(ARM_COMPILER, *CORTEX_M4F, code, *alone, "-o", folder / "alone.elf")
    text, data, bss = map(int, call("arm-none-eabi-size", folder / "alone.elf").split()[6:9])
    pairings = [Pairing.load(generated / f"{name}.pairing") for name in names]
    return folder / "firmware.elf", pairings, text + data, data + bss + compiled.footprint.memory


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

    def send(self, message):
        self._qemu.stdin.write(frame(message))

    def answer(self):
        """The next frame, without its letter."""
        while select.select([self._qemu.stdout], [], [], PATIENCE)[0]:
            if not (data := os.read(self._qemu.stdout.fileno(), 4096)):
                raise RunError(f"the board stopped: {self._qemu.stderr.read().decode()}")
            for message in self._line.feed(data):
                return message[1:]
        raise RunError("the board does not answer")

    def close(self):
        self._qemu.kill()
        self._qemu.communicate()


def closed_loop(board, scenario, pairings, steps, seed):
    """The plant gets what the board's receivers apply, under loads and a moved reference."""
    layout, N, M = scenario.layout, len(pairings), len(scenario.channels)
    wires = tuple(Channel.memoryless(0.0, name) for name in layout.actuators)
    plant, air = Simulator(replace(scenario, channels=wires), 1, seed), Simulator(scenario, 1, seed)
    loads, move = disturbances.draw(scenario.plant, 1, np.random.default_rng(seed))
    plant.disturb(loads, reference := layout.reference_point + move[0])
    gateway, log = Sender(pairings, epoch=1, now=0), []
    if status := int.from_bytes(board.answer(), "little"):
        raise RunError(f"the self-test failed with status {status}")
    for k in range(steps):
        now = k * pairings[0].period_us
        board.send(b"Y" + np.r_[plant.outputs[0], reference].astype("<f4").tobytes())
        ticks, stack, status, *schedule = struct.unpack_from(f"<IIi{M}h", said := board.answer())
        if status:
            raise RunError(f"the controller refused step {k} with status {status}")
        plan = np.frombuffer(said, "<f4", offset=12 + 2 * M).reshape(layout.plan_steps, -1)
        gateway.begin(run=1, step=k, began=now, flags=0)
        modelled = air.step(np.array([schedule]), plan[None].astype(float))
        for channel in np.flatnonzero(modelled.delivered[0]).tolist():
            inputs = plan[:, layout.inputs_of(schedule[channel])].ravel().tolist()
            datagram = gateway.seal((channel, schedule[channel], inputs), arrives=now)
            board.send(b"P" + struct.pack("<q", now) + datagram)
        board.send(b"U" + struct.pack("<q", now + pairings[0].period_us // 2))
        applied = np.frombuffer(board.answer(), "<f8")
        regret = plant.step(np.arange(N)[None], applied[None]).regret[0]
        log.append((ticks, stack, regret, np.allclose(applied, modelled.applied[0], 1e-9, 1e-12)))
    return np.array(log).T


def run(scenario, model, folder, steps=1000, seed=0, variant=None):
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        raise InputError(f"needs {', '.join(missing)}")
    if variant not in (plants := {None: scenario.plant} | scenario.plant.varied):
        raise InputError(f"the scenario has no variant {variant!r}")
    firmware, pairings, flash, static_ram = build(scenario, model, folder)
    with closing(Board(firmware)) as board:
        true = replace(scenario, plant=plants[variant])
        ticks, stack, regret, as_modelled = closed_loop(board, true, pairings, steps, seed)
    return {
        "mean_instructions": round(INSTRUCTIONS_IN_A_TICK * ticks.mean()),
        "worst_instructions": round(INSTRUCTIONS_IN_A_TICK * ticks.max()),
        "flash_bytes": flash,
        "ram_bytes": static_ram + round(stack.max()),
        "of_which_stack": round(stack.max()),
        "cost_ratio_in_second_half": 1 + regret[steps // 2 :].mean(),
        # A receiver passes over its first packets, until it knows the gateway's clock.
        "last_step_unlike_the_simulator": int(np.flatnonzero(as_modelled == 0).max(initial=-1)),
    }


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
