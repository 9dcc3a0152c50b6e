"""Moves that put `keep_min`, `keep_max` and `input_rate` to the test.

Each would drive a plain linear law well past them, and ends at a rest that lies within all limits.
"""

from dataclasses import dataclass

import numpy as np

from dira_plant import disturbances
from dira_plant.plant import Plant, further_limit
from dira_protocol.arrays import Floats

_PAST_BOUND, _PAST_RATE = 2.0, 5.0  # times each limit, for the linear law in a move from rest
_HEADROOM = 0.85  # the most of the way to a limit that a rest may take
_NEAR = 0.25  # of the room on the other side
_SPREAD = 10.0  # the most of one direction's size over the smallest's, by the root of their costs


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays have a row for each episode, and are less their operating points."""

    start: Floats  # (n,) the state
    loads: Floats  # (d,) steady throughout
    legs: tuple[Floats, ...]  # (t,) the reference in each


def draw(plant: Plant, episodes: int, rng: np.random.Generator) -> Course:
    """All references move at once: each up or down, then the other way, and then back.

    A plant that tracks no output has one leg. It starts at a far rest, as if its set-point moved.
    """
    n = len(plant.A)
    if plant.track:
        loads, moves = disturbances.draw(plant, episodes, rng)
        up, rests = moves > 0, plant.equilibrium.by_reference.T
    else:
        loads, rests = np.zeros((episodes, plant.E.shape[1])), _other_rests(plant)
        up = rng.random((episodes, len(rests))) < 0.5
    sizes = _wanted_sizes(plant, rests)
    if plant.track:  # one that has a bound of its own is sent up to that
        sizes = np.maximum(sizes, further_limit(plant.kept_room)[list(plant.track)])
    wanted = np.diag(sizes)
    unloaded = np.zeros((len(rests), loads.shape[1]))
    high, low = (_within_limits(plant, rests, unloaded, s * wanted).diagonal() for s in (1, -1))
    # A move goes as far one way as the other, unless a limit leaves next to no room for that.
    least = np.minimum(high, -low)
    even = least > _NEAR * np.maximum(high, -low)
    high, low = np.where(even, least, high), np.where(even, -least, low)
    there, across = (
        _within_limits(plant, rests, loads, np.where(side, high, low)) for side in (up, ~up)
    )
    if plant.track:
        return Course(np.zeros((episodes, n)), loads, (there, across, 0 * there))
    return Course(there @ rests[:, :n], loads, (np.zeros((episodes, 0)),))


def linear_peaks(plant: Plant, rests: Floats, steps: int) -> list[Floats]:
    """How far the LQR loop goes on its way to each of the `rests` (directions, n + m).

    Each array has a row for each: the largest outputs, inputs, and moves of the inputs in a step.
    """
    x, u = np.hsplit(rests, [len(plant.A)])
    error, last = -x, np.zeros_like(u)
    peaks: list[Floats] = [np.zeros(1)] * 3
    for _ in range(steps):
        change = -error @ plant.perfect_network.gain.T
        error, inputs = error @ plant.A.T + change @ plant.B.T, u + change
        signals = (x + error) @ plant.sensors.C.T, inputs, inputs - last
        peaks = [np.maximum(peak, np.abs(now)) for peak, now in zip(peaks, signals, strict=True)]
        last = inputs
    return peaks


def _other_rests(plant: Plant) -> Floats:
    """(directions, n + m) those under the trim, or if there are none, those under each input."""
    n, m = plant.B.shape
    if plant.free_moves.size:
        return np.pad(plant.free_moves.T, ((0, 0), (0, m)))
    rests = np.vstack([np.linalg.solve(np.eye(n) - plant.A, plant.B), np.eye(m)]).T
    return rests[plant.B.any(axis=0)]


def _wanted_sizes(plant: Plant, rests: Floats) -> Floats:
    """(directions,) at which the LQR loop, on its way there, is well past each kind of limit."""
    best, n = plant.perfect_network, len(plant.A)
    outputs, _, moves = linear_peaks(plant, rests, min(plant.settle_steps, 1000))
    out = (outputs / np.abs(plant.kept_room).min(axis=0)).max(axis=1)
    fast = (moves / (np.inf if plant.slew is None else plant.slew)).max(axis=1)
    # In units of the move that costs as much as one step of the perfect network.
    unit = np.sqrt(best.cost / (rests[:, :n] @ best.P * rests[:, :n]).sum(axis=1).clip(1e-300))
    use = np.array([out / _PAST_BOUND, fast / _PAST_RATE]) * unit
    if not use.any():
        return np.asarray(disturbances.REFERENCE_SIZE * unit)
    # A direction that hardly touches a limit would need an endless move. It gets the least one.
    most = use.max(axis=1, keepdims=True)
    sizes = 1 / np.where(use * _SPREAD > most, use, most)[most[:, 0] > 0]
    return np.asarray(sizes.max(axis=0) * unit)


def _within_limits(plant: Plant, rests: Floats, loads: Floats, moves: Floats) -> Floats:
    """Each row of `moves`, scaled down until the plant can rest there."""
    if plant.track:  # no scale would do for one that needs a heater to go below off
        moves = disturbances.clear_of_near_limits(plant, moves)
    n, point, inputs = len(plant.A), plant.sensors.point, plant.input_room
    if not plant.track and plant.unstable:
        # The actuators start at their trim, and have to catch the plant as it falls from its rest.
        slew = np.inf if plant.slew is None else plant.slew
        inputs = (inputs / 2).clip(-slew, slew)
    low, high = _HEADROOM * np.hstack([disturbances.output_range(plant) - point, inputs])
    rounding = 1e-6 * np.hstack(
        [disturbances.output_scale(plant), plant.perfect_network.input_scale]
    )
    fits, fails = np.zeros((len(moves), 1)), np.full((len(moves), 1), 2.0)
    for _ in range(24):
        tried = ((fits + fails) / 2).clip(max=1)
        x, u = np.hsplit(tried * moves @ rests, [n])
        if plant.track:
            x, u = plant.equilibrium.at(loads @ plant.E.T, tried * moves)
        rest = np.hstack([x @ plant.sensors.C.T, u])
        within = ((low - rounding <= rest) & (rest <= high + rounding)).all(axis=1, keepdims=True)
        fits, fails = np.where(within, tried, fits), np.where(within, fails, tried)
    return np.asarray(fits * moves)
