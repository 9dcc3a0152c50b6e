"""One step as compiled code, beside plain PyTorch, ONNX Runtime and emx-onnx-cgen, in one run.

    python benchmarks/compiled_speed.py SCENARIO MODEL [--peer PATH/emx-onnx-cgen]

The C is built with -O3 -march=native, and timed from C. All take turns on the same readings of a
closed loop. It prints each one's median in microseconds, and how many times faster than PyTorch.
"""

import argparse
import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
from runtime_eager import eager_step
from study import header, row

from dira_compiler import compile_model
from dira_emulator import Simulator, load_scenario
from dira_runtime import Controller

STEPS = 500
OURS = """#include "ctl.h"
void run(const ctl_real *y, int steps, ctl_real *plans) {
    ctl_memory memory;
    int16_t schedule[CTL_CHANNELS];
    ctl_reset(&memory);
    for (int k = 0; k < steps; k++, y += CTL_OUTPUTS, plans += CTL_PLAN_STEPS * CTL_INPUTS)
        ctl_step(&memory, y, 0, schedule, plans);
}"""
C_TYPES = {onnx.TensorProto.DOUBLE: "double", onnx.TensorProto.INT64: "int64_t"}


def closed_loop(scenario, controller, steps=STEPS):
    """The readings, and the plans that answered them."""
    simulator, readings, plans = Simulator(scenario), [], []
    controller.reset()
    for _ in range(steps):
        readings.append(simulator.outputs[0])
        decision = controller.step(readings[-1])
        plans.append(decision.plan)
        simulator.step(decision.schedule[None], decision.plan[None])
    return np.array(readings), np.array(plans)


def from_python(step, readings):
    def seconds():
        start = time.perf_counter()
        for y in readings:
            step(y)
        return (time.perf_counter() - start) / len(readings)

    return seconds


def from_c(source, driver, dtype, readings, plans):
    """The step is in a file of its own, as in a user's program. It must decide as the graph."""
    main, library = source.with_name("main.c"), source.with_name("timed.so")
    main.write_text(driver)
    flags = "-O3", "-march=native", "-shared", "-fPIC", "-fno-semantic-interposition"
    subprocess.run(["cc", *flags, source, main, "-o", library, "-lm"], check=True)
    run, y, found = ctypes.CDLL(library).run, readings.astype(dtype), np.zeros(plans.shape, dtype)

    def seconds():
        arguments = ctypes.c_void_p(y.ctypes.data), len(y), ctypes.c_void_p(found.ctypes.data)
        start = time.perf_counter()
        run(*arguments)
        return (time.perf_counter() - start) / len(y)

    seconds()
    assert np.median(np.abs(found - plans)[:5]) <= 1e-3 * plans.std(), f"{source} decides otherwise"
    return seconds


def peer_driver(graph, layout):
    """It runs the bare graph, on two sets of memory that take turns."""
    starts = {"setpoint": layout.operating_point, "reference": layout.reference_point}
    starts |= {"override": [-2] * len(layout.channels), "actuator_up": [1] * len(layout.actuators)}
    starts |= {"sensors": [1] * len(layout.outputs)}
    answer = "plan" if layout.plan_steps > 1 else "control"
    given = {"state": f"y + k * {len(layout.measured)}"}
    given[answer] = f"plans + k * {layout.plan_steps * len(layout.trim)}"
    lines, arguments = [], []
    for tensor in (*graph.input, *graph.output):
        name, kind = tensor.name, tensor.type.tensor_type
        size = np.prod([axis.dim_value for axis in kind.shape.dim])
        values = ", ".join(map(repr, starts.get(name, [0])))
        if not name.startswith("next_"):
            lines.append(
                f"{C_TYPES.get(kind.elem_type, '_Bool')} {name}[2][{size}] = {{{{{values}}}}};"
            )
        turn = "~k & 1" if name.startswith("next_") else "k & 1" if "memory_" in name else "0"
        arguments.append(given.get(name, f"{name.removeprefix('next_')}[{turn}]"))
    return f"""#include <stdint.h>
void peer({", ".join(["const void *"] * len(arguments))});
void run(const double *y, int steps, double *plans) {{
    {" ".join(lines)}
    for (int k = 0; k < steps; k++, observed[0][0] = 1) peer({", ".join(arguments)});
}}"""


def medians(contestants, turns):
    """In microseconds. They take turns, so that a slow spell of the machine hits them all."""
    times = [[seconds() for seconds in contestants.values()] for _ in range(turns)]
    return dict(zip(contestants, 1e6 * np.median(times, axis=0), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("model")
    parser.add_argument("--peer", help="the command emx-onnx-cgen, from an environment of its own")
    parser.add_argument("--turns", type=int, default=31)
    args = parser.parse_args()
    scenario, graph = load_scenario(args.scenario), Controller.load(args.model)
    readings, plans = closed_loop(scenario, graph)
    contestants = {
        "plain PyTorch": from_python(eager_step(scenario), readings[:100]),
        "Python, ONNX Runtime": from_python(graph.step, readings),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for precision, dtype in (("double", np.float64), ("single", np.float32)):
            compile_model(
                args.model, folder := Path(scratch, precision), "ctl", precision, library=True
            )
            step = Controller.load(args.model, folder / "libctl.so").step
            contestants[f"Python, library, {precision}"] = from_python(step, readings)
            contestants[f"C, {precision}"] = from_c(folder / "ctl.c", OURS, dtype, readings, plans)
        if args.peer:
            no_heap = "--large-temp-threshold=0", "--large-weight-threshold=0"
            command = [
                args.peer,
                "compile",
                args.model,
                source := Path(scratch, "peer.c"),
                *no_heap,
            ]
            subprocess.run([*command, "--model-name=peer"], check=True, capture_output=True)
            driver = peer_driver(onnx.load(args.model).graph, graph.info.layout)
            contestants["C, emx-onnx-cgen"] = from_c(source, driver, np.float64, readings, plans)
    times = medians(contestants, args.turns)
    header("Step", "µs", "Faster than PyTorch")
    for name, taken in sorted(times.items(), key=lambda item: -item[1]):
        row(name, f"{taken:.4g}", f"{times['plain PyTorch'] / taken:.4g}×")
    print(f"\nLoad: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
