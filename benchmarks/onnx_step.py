"""Models' steps on ONNX Runtime, over the first one's, in one run.

    python benchmarks/onnx_step.py MODEL MODEL...

They take turns, and the ratio is the median over the turns. For a model of an earlier release,
train with that release's `git archive`.
"""

import sys
from pathlib import Path

import numpy as np
import onnx
from study import header, row

from dira_runtime import Controller
from dira_runtime.timing import time_steps

TURNS, SECONDS = 100, 0.01


def main() -> None:
    paths = list(map(Path, sys.argv[1:])) or sys.exit(__doc__)
    controllers = list(map(Controller.load, paths))
    times = np.array(
        [[time_steps(c, SECONDS, paced=False).p50_us for c in controllers] for _ in range(TURNS)]
    )
    header("Model", "Nodes", "Step, µs", "Over the first")
    for path, own in zip(paths, times.T, strict=True):
        nodes, ratio = len(onnx.load(path).graph.node), np.median(own / times[:, 0])
        row(path.name, nodes, f"{np.median(own):.0f}", f"{ratio:.2f}")


if __name__ == "__main__":
    main()
