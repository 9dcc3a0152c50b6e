"""The compiled step beside OSQP and DAQP, which solve the same QPs in the same closed loop.

    pip install osqp daqp
    python benchmarks/qp_solvers.py [SCENARIO...]

Each loop follows the references in the scenario's .npz, on the same draws. A library takes the
place of the ADMM's last stage, with the rows, bounds and margins that the model has derived, and
starts from its own last solution. OSQP is also cut short, as it would be on a device. A library's
time is what it reports for solving alone. The model's is that of its whole step in single
precision, called from Python. Each step's time is the least of five replays, which takes out what
else the machine was doing.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import daqp
import numpy as np
import osqp
import scipy.sparse
import torch
from study import header, row, scenario_options

from dira_compiler import compile_model
from dira_emulator import Simulator, load_scenario
from dira_plant.limit_use import LimitTally
from dira_runtime import Controller
from dira_trainer.channels.probing import measured
from dira_trainer.export.model import export
from dira_trainer.export.step import StepPolicy
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.step.mpc.admm import Solution
from dira_trainer.structured.run import Run
from dira_trainer.structured.settings import StructuredSettings

EPISODES, AT_REST, REPLAYS, FAR = 2, 100, 5, 1e20


class Osqp:
    """Each solves `min ½|z|²` such that `low ≤ rows z ≤ high`, and gives λ and its seconds."""

    def __init__(self, rows, **settings):
        self._solver, far = osqp.OSQP(), np.full(len(rows), FAR)
        identity = scipy.sparse.identity(rows.shape[1], format="csc")
        problem = identity, np.zeros(rows.shape[1]), scipy.sparse.csc_matrix(rows), -far, far
        self._solver.setup(*problem, verbose=False, **settings)

    def __call__(self, low, high):
        self._solver.update(l=low, u=high)
        result = self._solver.solve(raise_error=False)
        return result.y if "infeasible" not in result.info.status else None, result.info.solve_time


class Daqp:
    def __init__(self, rows):
        self._solver, far = daqp.Model(), np.full(len(rows), FAR)
        self._solver.setup(np.eye(rows.shape[1]), np.zeros(rows.shape[1]), rows, far, -far)

    def __call__(self, low, high):
        self._solver.update(bupper=high, blower=low)
        _, _, flag, info = self._solver.solve()
        return np.array(info["lam"]) if flag > 0 else None, info["solve_time"]


class Replaced:
    """Stands in for `Admm`, for one episode at a time. It leaves it the sketch for the margins."""

    def __init__(self, mpc, library):
        self._admm, self.start, self._rows = mpc.solver, mpc.solver.start, primal(mpc)
        self._library, self._solve = library, library(self._rows)
        self._problems, self._sketched, self.unsolved = [], False, 0

    def run(self, iterate, bounds, iterations):
        own, self._sketched = self._admm.run(iterate, bounds, iterations), not self._sketched
        if self._sketched:
            return own
        self._problems.append([side[0].numpy().clip(-FAR, FAR) for side in bounds[:2]])
        if (found := self._solve(*self._problems[-1])[0]) is None:
            self.unsolved += 1
            return own
        multipliers, moved = (
            torch.tensor(v)[None] for v in (found, -found @ self._rows @ self._rows.T)
        )
        return Solution(moved, multipliers, 0 * moved, multipliers, own.iterate)

    def replay(self):
        solve = self._library(self._rows)
        return [solve(*problem)[1] for problem in self._problems]


def primal(mpc):
    """The rows by the corrections at the knots and by the slacks, both scaled to cost `½|z|²`."""
    forecast, basis = mpc.forecast, mpc.rows.basis
    root = np.linalg.cholesky(np.kron(basis @ basis.T, forecast.H))
    corrections = forecast.corrections.reshape(len(root), -1).T @ root
    slacks = np.diag(np.sqrt(mpc.softness))[:, : mpc.rows.soft]
    rows = np.hstack([corrections, slacks]) / mpc.unit[:, None]
    return rows * (np.abs(rows) > 1e-12 * np.abs(rows).max())


def closed_loop(scenario, policy, references):
    """The mean stage cost, the use of the limits, and each episode's readings."""
    tally, costs, readings = LimitTally(scenario.plant), [], []
    for seed in range(EPISODES):
        simulator, rng = Simulator(scenario, seed=seed), np.random.default_rng(seed)
        loads = rng.choice([-1.0, 1.0], scenario.plant.E.shape[1])
        policy.reset(1)
        readings.append([])
        for k, reference in enumerate(references):
            simulator.disturb(loads, reference)
            readings[-1].append(simulator.outputs[0])
            outputs, outcome = (
                simulator.actuated.exact_outputs,
                simulator.step(*simulator.consult(policy)),
            )
            if k >= AT_REST:
                costs.append(outcome.cost)
                tally.add(outputs, outcome.applied)
    return np.mean(costs), tally.result(), readings


def replay(controller, readings, references):
    session, seconds = controller._session, []
    run = session.run
    controller.step(readings[0][0])  # fills the caches, as a library's setup does

    def timed():
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)

    session.run = timed
    for episode in readings:
        controller.reset()
        for outputs, reference in zip(episode, references, strict=True):
            controller.step(outputs, reference=reference)
    session.run = run
    return seconds


def measure(path, folder):
    scenario, moves = load_scenario(path), np.load(path.with_suffix(".npz"))["references"]
    references = np.vstack([np.zeros((AT_REST, moves.shape[1])), moves])
    fitted = measured(scenario, 0)
    policy = Run(fitted, 0, StructuredSettings()).family.policy({})
    export(policy, fitted, "structured", {}).save(model := folder / "model.onnx")
    compile_model(model, folder, library=True)
    library = folder / "libctl.so"
    *results, readings = closed_loop(
        scenario, ModelPolicy(model.read_bytes(), library=library), references
    )
    controller, admm = Controller.load(model, library), policy.mpc.solver
    runs = {"The whole step": (results, 0, lambda: replay(controller, readings, references))}
    fixed = partial(Osqp, adaptive_rho=False)  # so it never factorises again
    cut_short = {f"OSQP, {k} iterations": partial(fixed, max_iter=k) for k in (100, 25)}
    for name, kind in ({"OSQP": Osqp} | cut_short | {"DAQP": Daqp}).items():
        policy.mpc.solver = replaced = Replaced(policy.mpc, kind)
        results = closed_loop(scenario, StepPolicy(policy), references)[:2]
        runs[name], policy.mpc.solver = (results, replaced.unsolved, replaced.replay), admm
    # At rest OSQP's iterates decay into denormals, which are slow. A new ONNX session undoes this.
    torch.set_flush_denormal(True)
    times = np.min([[again() for *_, again in runs.values()] for _ in range(REPLAYS)], axis=0)
    for (name, ((cost, use), unsolved, _)), own in zip(runs.items(), 1e6 * times, strict=True):
        figures = f"{cost:.3f}", f"{use.crossed:.2%}", f"{use.worst.reach:.2f}", unsolved
        speeds = f"{own.mean():.0f}", f"{own.max():.0f}", f"{own.max() / 1e6 / times[0].max():.1f}"
        row(scenario.name, name, *figures, *speeds)


def main():
    args = scenario_options(__doc__, "limits")
    torch.set_num_threads(1)
    figures = "Cost", "Crossed", "Furthest", "Unsolved", "Mean, µs", "Worst, µs", "Worst, over ours"
    header("Scenario", "Solver", *figures)
    with tempfile.TemporaryDirectory() as scratch:
        for path in args.scenarios:
            measure(path, Path(scratch))


if __name__ == "__main__":
    main()
