"""The estimated time to failure, against exact answers and against plain counts.

    python benchmarks/failure_time.py [PLANT ...] [--trials 20] [--steps 300000] [--keep FOLDER]

Every loop has a trained model's compiled code in it. Times are in steps.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm
from study import header, row

from dira_emulator import load_scenario, make_scenario
from dira_plant import Simulator
from dira_runtime import Controller
from dira_trainer import train
from dira_trainer.evidence.failure.study import times_to_failure
from dira_trainer.simulation.model_policy import quickest

PENDULUMS = Path(__file__).parents[1] / "tests/faults/pendulums.toml"


def run_time(channel, length):
    """The mean time to so many losses in a row: a Markov chain's time to absorption."""
    lost, came = (channel.transition * chance for chance in (channel.loss, 1 - channel.loss))
    moves = np.kron(np.eye(length, k=1), lost) + np.kron(np.eye(length)[[0] * length], came)
    times = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))
    return channel.stationary @ times[: len(lost)]


def exit_time(a, gain, channel, limit):
    """The same until `x' = (a − δ gain) x + w` leaves ±limit, for noise of deviation 1.

    It solves `T(x) = 1 + ∫ p(x' | x) T(x') dx'` by Gauss-Legendre quadrature.
    """
    nodes, weights = np.polynomial.legendre.leggauss(2 * round(3 * limit) + 41)
    x = limit * nodes
    moves = sum(
        np.kron(channel.transition * chance, limit * weights * norm.pdf(x - pole * x[:, None]))
        for chance, pole in ((channel.loss, a), (1 - channel.loss, a - gain))
    )
    times = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))
    return channel.stationary @ times[len(x) // 2 :: len(x)]


def limited(scenario, limit, **changes):
    high = np.full(len(scenario.plant.sensors.C), limit)
    plant = replace(scenario.plant, output_min=-high, output_max=high, **changes)
    return replace(scenario, plant=plant)


def counted(scenario, policy, failures=400, runs=512):
    """The steps for each failure, in plain runs that each end with their first."""
    simulator, within, steps = Simulator(scenario, runs, seed=2**40), np.arange(runs), 0
    policy.reset(runs)
    while runs - len(within) < failures:
        with np.errstate(all="ignore"):
            simulator.advance(*simulator.consult(policy))
        steps += len(within)
        y = simulator.actuated.exact_outputs[within]
        within = within[(np.abs(y) <= scenario.plant.output_max).all(axis=1)]
    return steps / (runs - len(within))


def scalar(a, R, channel, noise=1.0):
    return make_scenario([[a]], [[1.0]], noise=noise, W=1, R=R, channels=[channel], dt=1.0)


def in_a_row(scenario, data, policy):
    """A deadbeat loop rests at 1 under a load of 1, and each lost packet adds 1 more."""
    (channel,) = scenario.channels
    for wanted in (2e4, 1e8):
        length = next(k for k in range(1, 99) if run_time(channel, k) > wanted)
        loaded = limited(scenario, length + 0.5, loads=np.ones((1, 1)))
        yield f"{length} losses in a row", loaded, run_time(channel, length), "exact"


def by_quadrature(scenario, data, policy):
    (channel,), a = scenario.channels, scenario.plant.A.item()
    gain = -Controller(data).step([1.0]).control.item()
    for wanted in (2e4, 1e8):
        limit = brentq(lambda at, to=wanted: exit_time(a, gain, channel, at) - to, 2, _far(channel))
        yield f"±{limit:.3g}", limited(scenario, limit), wanted, "exact"


def _far(channel):
    return 30 if channel.loss.any() else 7


def by_count(scenario, data, policy):
    tight = limited(scenario, 0.025)
    yield "±0.025", tight, counted(tight, policy), "counted"


PLANTS = {
    "bursts": (lambda: scalar(1.0, 1e-6, {"loss": 0.02, "burst": 1.5}, noise=1e-6), in_a_row),
    "noise": (lambda: scalar(0.9, 1, 0.0), by_quadrature),
    "both": (lambda: scalar(1.25, 1, 0.1), by_quadrature),
    "pendulums": (lambda: load_scenario(PENDULUMS), by_count),
}


def model_of(name, scenario, folder):
    if folder and (folder / f"{name}.onnx").exists():
        return (folder / f"{name}.onnx").read_bytes()
    data = train(scenario, settings={"steps": 0}).data
    if folder:
        (folder / f"{name}.onnx").write_bytes(data)
    return data


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", default=PLANTS)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--keep", type=Path, help="a folder for the models")
    options = parser.parse_args()
    header(
        *("Plant", "Fails at", "Mean time", "Covered", "Estimate over it"),
        *("Widest factor", "Steps", "CPU s"),
    )
    for name in options.plants:
        make, cases = PLANTS[name]
        data = model_of(name, scenario := make(), options.keep)
        policy = quickest(data, options.steps)
        for label, case, truth, kind in cases(scenario, data, policy):
            start = time.process_time()
            found = [
                times_to_failure(case, lambda policy=policy: policy, options.steps, seed)[0]
                for seed in range(options.trials)
            ]
            figures = [(each.low, each.estimate or np.nan, each.high or np.inf) for each in found]
            low, estimate, high = np.transpose(figures) / (truth * case.plant.dt)
            row(
                *(name, label, f"{truth:.3g}, {kind}"),
                f"{((low <= 1) & (high >= 1)).sum()} of {options.trials}",
                f"{estimate.min():.2f} to {estimate.max():.2f}",
                f"{np.maximum(high / estimate, estimate / low).max():.2f}",
                f"{max(each.steps for each in found):,}",
                f"{(time.process_time() - start) / options.trials:.1f}",
            )


if __name__ == "__main__":
    main()
