"""A large, weakly coupled plant's graph keeps only the entries that matter."""

import numpy as np
import onnx

import rigs
from dira_runtime import Controller
from dira_trainer.control import sparsity
from dira_trainer.export.model import export
from structured_policies import untrained


def test_faint_entries_are_left_out_whatever_the_units_and_the_control_stays(monkeypatch):
    N, rng = 96, np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, N)
    A = (0.9 * np.eye(N) + 0.1 * np.eye(N, k=1) - 0.05 * np.eye(N, k=-1)) * units[:, None] / units
    plant = rigs.plant(A, np.diag(units), noise=np.diag(units**2), W=np.diag(units**-2))
    scenario, x = rigs.scenario(plant, *[rigs.channel(0.1)] * 8), units * rng.normal(size=N)
    entries, controls = [], []
    for large in (sparsity._LARGE, np.inf):
        monkeypatch.setattr(sparsity, "_LARGE", large)
        data = export(untrained(scenario), scenario, "structured", {}).data
        tables = map(onnx.numpy_helper.to_array, onnx.load_from_string(data).graph.initializer)
        entries.append(sum(map(np.count_nonzero, tables)))
        controls.append(Controller(data).step(x, schedule=np.arange(8)).control)
    assert entries[0] < entries[1] / 3
    assert 0 < np.linalg.norm(controls[0] - controls[1]) < 0.02 * np.linalg.norm(controls[1])
