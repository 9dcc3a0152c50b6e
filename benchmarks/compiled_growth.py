"""How the compiled step and its code grow with a weakly coupled plant.

    python benchmarks/compiled_growth.py [ACTUATORS...] [--keep FOLDER] [--steps STEPS]

Each actuator has a first-order loop, half of them unstable, coupled to two others at random. There
are three channels for every eight actuators. An entry is a number in the graph that is not zero.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import onnx
from compiled_speed import OURS, closed_loop, from_c, medians
from study import header, row

from dira_compiler import compile_model
from dira_emulator import make_scenario
from dira_runtime import Controller
from dira_trainer import train

COUPLING = 0.1


def loops(N):
    rng, order = np.random.default_rng(N), np.arange(N)
    A = np.diag(rng.permutation(np.r_[np.linspace(1, 1.2, N // 2), np.linspace(0.5, 0.9, N // 2)]))
    for _ in range(2):
        A[order, (order + rng.integers(1, N, N)) % N] = rng.uniform(-COUPLING, COUPLING, N)
    losses = np.resize([0.01, 0.07, 0.07], 3 * N // 8).tolist()
    return make_scenario(A, np.eye(N), noise=0.1, W=1, R=0.1, channels=losses)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[8, 64, 256, 1024])
    parser.add_argument("--keep", type=Path, help="a folder for the models")
    parser.add_argument("--steps", type=int, help="of training (default: training's own)")
    args, contestants, facts = parser.parse_args(), {}, {}
    settings = {} if args.steps is None else {"steps": args.steps}
    with tempfile.TemporaryDirectory() as scratch:
        (kept := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for N in args.sizes:
            scenario, model, folder = loops(N), kept / f"loops-{N}.onnx", Path(scratch, str(N))
            if not model.exists():
                train(scenario, settings=settings).save(model)
            size = compile_model(model, folder).footprint
            readings, plans = closed_loop(scenario, Controller.load(model), 100)
            contestants[N] = from_c(folder / "ctl.c", OURS, np.float32, readings, plans)
            tables = map(onnx.numpy_helper.to_array, onnx.load(model).graph.initializer)
            entries = sum(np.count_nonzero(each) for each in tables if each.dtype.kind == "f")
            facts[N] = entries, size.flash, size.ram
        times = medians(contestants, 31)
    header("Actuators", "Entries", "Step, µs", "Flash, KiB", "RAM, KiB")
    for N, (entries, flash, ram) in facts.items():
        row(N, f"{entries:,}", f"{times[N]:.3g}", f"{flash / 1024:,.1f}", f"{ram / 1024:.1f}")
    print(f"\nFlash and RAM are on {size.target}. Load: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
