"""Mean times to failure, in steps, that need no splitting: two exact ones, and a plain count."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from dira_emulator import make_scenario
from dira_plant import Simulator
from dira_runtime import Controller


def scalar(a, R, channel, noise=1.0):
    return make_scenario([[a]], [[1.0]], noise=noise, W=1, R=R, channels=[channel], dt=1.0)


def limited(scenario, limit, **changes):
    high = np.full(len(scenario.plant.sensors.C), limit)
    plant = replace(scenario.plant, output_min=-high, output_max=high, **changes)
    return replace(scenario, plant=plant)


def run_time(channel, length):
    """Until so many losses in a row: a Markov chain's time to absorption."""
    lost, came = (channel.transition * chance for chance in (channel.loss, 1 - channel.loss))
    moves = np.kron(np.eye(length, k=1), lost) + np.kron(np.eye(length)[[0] * length], came)
    times = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))
    return channel.stationary @ times[: len(lost)]


def exit_time(a, gain, channel, limit):
    """Until `x' = (a − δ gain) x + w` leaves ±limit, for noise of deviation 1.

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


def in_a_row(scenario, data, wanted):
    """The scenario with limits that it takes about so long to cross, and that time.

    A deadbeat loop rests at 1 under a load of 1, and each lost packet adds 1 more.
    """
    (channel,) = scenario.channels
    length = next(k for k in range(1, 99) if run_time(channel, k) > wanted)
    return limited(scenario, length + 0.5, loads=np.ones((1, 1))), run_time(channel, length)


def by_quadrature(scenario, data, wanted):
    """The same for any scalar loop with noise."""
    (channel,), a = scenario.channels, scenario.plant.A.item()
    gain, far = -Controller(data).step([1.0]).control.item(), 30 if channel.loss.any() else 7
    limit = brentq(lambda at: exit_time(a, gain, channel, at) - wanted, 2, far)
    return limited(scenario, limit), wanted


# What leads to their failures, the loop, and how its limits are set.
LOOPS = {
    "bursts": (scalar(1.0, 1e-6, {"loss": 0.02, "burst": 1.5}, noise=1e-6), in_a_row),
    "noise": (scalar(0.9, 1, 0.0), by_quadrature),
    "both": (scalar(1.25, 1, 0.1), by_quadrature),
}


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
