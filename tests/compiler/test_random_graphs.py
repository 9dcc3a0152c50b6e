"""Random graphs, whose memory is read after it is computed, as C and in ONNX Runtime.

Models use only some of the ways in which loops can be fused and buffers can share their places.
"""

import ctypes

import numpy as np
import onnx
import torch

import compiled
from dira_compiler.c.constants import Constants
from dira_compiler.c.kernels import Kernels
from dira_compiler.c.source import render
from dira_compiler.lowering import lower
from dira_compiler.passes import optimise
from dira_compiler.ports import Ports
from dira_protocol import model_file
from dira_runtime.onnx_session import OnnxSession
from dira_trainer.export.tracer import trace

pytestmark = compiled.needs_compiler
GRAPHS, MEMORIES = 60, 3


def random_graph(rng):
    n = int(rng.choice([2, 3, 5, 6, 35]))

    def sparse():
        return torch.tensor(rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.choice([0.1, 1])))

    def largest(a):
        return a.narrow(0, 0, 1).argmax(1, keepdim=True)

    moves = [
        lambda a, b: a + b,
        lambda a, b: a * sparse(),
        lambda a, b: a.transpose(0, 1),
        lambda a, b: a - b.narrow(0, 1, 1),
        lambda a, b: a * b.narrow(1, 0, 1).tanh(),
        lambda a, b: (a @ b / n).tanh(),
        lambda a, b: (sparse() * a) @ b / n,
        lambda a, b: a @ sparse(),
        lambda a, b: a - a.narrow(1, 0, min(n, 7)) @ b.narrow(0, 0, min(n, 7)) / n,
        lambda a, b: a + b.flatten().index_select(0, torch.arange(n) * (n + 1)),
        lambda a, b: a - b.sum(0, True) / n,
        lambda a, b: a - b.amax(1, True) + b.amin(0, True).clamp(-0.5, 0.4),
        lambda a, b: torch.where(a > 0.1234, b, a),
        lambda a, b: torch.cat([a.narrow(0, 1, n - 1), b.narrow(0, 0, 1)]),
        lambda a, b: torch.cat([b.narrow(1, 1, 1), a], 1).narrow(1, 0, n),
        lambda a, b: a.index_select(1, torch.tensor(rng.integers(n, size=n))),
        lambda a, b: a + b[largest(memory["memory_0"]).squeeze(1)],
        lambda a, b: a.scatter_reduce(
            1, largest(memory["memory_1"]), b.narrow(0, 0, 1).narrow(1, 0, 1), "sum"
        ),
    ]
    memory = {f"memory_{k}": torch.zeros(n, n, dtype=torch.float64) for k in range(MEMORIES)}

    def run():
        made = list(memory.values())
        for _ in range(rng.integers(2, 14)):
            a, b = (made[-min(int(k), len(made))] for k in rng.geometric(0.4, 2))
            made.append(moves[rng.integers(len(moves))](a, b))
        results = [made[-1], *(made[k] for k in rng.integers(len(made), size=MEMORIES - 1))]
        return {f"next_memory_{k}": results[at] for k, at in enumerate(rng.permutation(MEMORIES))}

    return trace(run, memory)


def as_c(graph, number):
    storage = optimise(lower(graph, Ports.of(graph).places))
    kernels = Kernels(storage, constants := Constants(single=False))
    scratch = "".join(f"{kind} {kind}s[{b.size + 1}];" for kind, b in storage.scratch.items())
    step = f"void step{number}(real *values) {{ {scratch}\n{kernels.calls}\n}}"
    text = "\n".join([constants.definitions, kernels.definitions, step.replace("memory->", "")])
    return text.replace("loop", f"loop{number}_").replace("table", f"table{number}_")


def test_they_compute_what_onnx_runtime_does(tmp_path):
    rng = np.random.default_rng(0)
    graphs = [random_graph(rng) for _ in range(GRAPHS)]
    start = "#include <math.h>\n#include <stdint.h>\ntypedef double real; typedef int32_t whole;\n"
    start += "#define UNROLL(times)\n"
    parts = [start, render("routines.c", "ctl", single=False), *map(as_c, graphs, range(GRAPHS))]
    (tmp_path / "g.c").write_text("\n".join(parts))
    compiled.run("cc", "-O1", "-shared", "-fPIC", "g.c", "-o", "g.so", "-lm", cwd=tmp_path)
    library, opset = ctypes.CDLL(str(tmp_path / "g.so")), onnx.helper.make_opsetid("", 17)
    for number, graph in enumerate(graphs):
        model = onnx.helper.make_model(
            graph, opset_imports=[opset], ir_version=model_file.IR_VERSION
        )
        session = OnnxSession(model.SerializeToString(), "the graph")
        for buffer in session.memory().values():
            buffer[:] = rng.normal(size=buffer.shape)
        values = np.array(list(session.memory().values()))
        session.run()
        library[f"step{number}"](values.ctypes)
        expected = list(session.memory().values())
        np.testing.assert_allclose(values, expected, atol=1e-9, err_msg=f"graph {number}")
