"""The loads and references under which a loop is trained and scored."""

import numpy as np

from dira_plant.least_distance import least_distance
from dira_plant.plant import Plant
from dira_protocol.arrays import Floats

REFERENCE_SIZE = 5.0  # standard deviations of an output with a perfect network: clear of the noise
_HEADROOM = 0.5  # the most of the way to an input's limit, or an output's, that a rest may take
_NEAR = 0.25  # a limit is near if it leaves less than this of what is needed, and of the other side
_RATHER = 1e4  # how much rather the work is shared anew among the inputs, than a draw is changed


def output_scale(plant: Plant) -> Floats:
    """(p,) each output's standard deviation with a perfect network, without the sensor's noise."""
    C, best = plant.sensors.C, plant.perfect_network
    variance = (C @ best.covariance * C).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variance, 1e-12 * C**2 @ best.state_scale**2)))


def alarm_limits(plant: Plant) -> tuple[Floats, Floats]:
    """(p,) each, and infinite where there is none."""
    none = np.full(len(plant.sensors.names), np.inf)
    low, high = plant.output_min, plant.output_max
    return -none if low is None else low, none if high is None else high


def output_range(plant: Plant) -> Floats:
    """(2, p) the nearer of each output's alarm limit and kept bound, below and above."""
    low, high = alarm_limits(plant)
    return np.array([np.maximum(low, plant.kept[0]), np.minimum(high, plant.kept[1])])


def draw(plant: Plant, episodes: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each load as ±1, and each reference's move as ±`REFERENCE_SIZE`, with a row for each episode.

    What points at a near limit is mirrored in it. Then all is brought `within_room`.
    """
    loads = rng.choice([-1.0, 1.0], (episodes, plant.E.shape[1]))
    moves = rng.choice([-1.0, 1.0], (episodes, len(plant.track)))
    if not plant.disturbed:
        return loads, moves
    room = _Room(plant)
    return room.split(room.fit(room.mirror(np.hstack([loads, moves]))))


def within_room(plant: Plant, loads: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """The nearest that take no input or output towards a near limit.

    An episode's are then all scaled down, until the plant rests well inside the other limits.
    """
    if not plant.disturbed:
        return loads, moves
    room = _Room(plant)
    return room.split(room.fit(np.hstack([loads, moves]) / room.sizes))


def clear_of_near_limits(plant: Plant, moves: Floats) -> Floats:
    """The nearest moves of the references, of any size, that take nothing towards a near limit."""
    room = _Room(plant)
    loads = plant.E.shape[1]
    near, sizes = room.near[:, loads:], room.sizes[loads:]
    change = least_distance(near, -(moves / sizes) @ near[:, : len(sizes)].T)
    return np.asarray(moves + change[:, : len(sizes)] * sizes)


def single_steps(plant: Plant) -> tuple[Floats, Floats]:
    """A row for each load and then each reference: a step in that one, the way that has room.

    Others move with it only if it has no room alone.
    """
    room = _Room(plant)
    alone = np.eye(len(room.sizes))
    up, down = room.fit(alone), room.fit(-alone)
    # The step's own part, less all that had to move with it.
    merit_up, merit_down = (2 * abs(s.diagonal()) - abs(s).sum(axis=1) for s in (up, down))
    keep_up = up.any(axis=1) & (merit_up >= merit_down - 1e-9) | ~down.any(axis=1)
    return room.split(np.where(keep_up[:, None], up, down))


class _Room:
    """How far the inputs and outputs at rest may move. A draw is the loads and then the moves, each
    in units of its full size."""

    def __init__(self, plant: Plant) -> None:
        rest, n, self._loads = plant.equilibrium, len(plant.A), plant.E.shape[1]
        moves = REFERENCE_SIZE * output_scale(plant)[list(plant.track)]
        self.sizes = np.concatenate([np.ones(self._loads), moves])
        unit = np.concatenate([plant.perfect_network.input_scale, output_scale(plant)])

        def signals(both: Floats) -> Floats:
            return np.asarray(np.vstack([both[n:], plant.sensors.C @ both[:n]]) / unit[:, None])

        by_draw = signals(np.hstack([rest.by_push @ plant.E, rest.by_reference * moves]))
        by_free = signals(rest.free * np.sqrt(plant.perfect_network.cost))
        (low, high), point = output_range(plant), plant.sensors.point
        room = _HEADROOM * np.hstack([rest.room, [high - point, point - low]]).clip(0) / unit
        near = room <= _NEAR * np.minimum(room[::-1], np.abs(by_draw).sum(axis=1))
        # With no limit near, draws go either way, and the smaller room holds for both.
        self._room = np.where(near.any(axis=0), np.where(near, np.inf, room), room.min(axis=0))
        rather = _RATHER * np.abs(by_draw).max() / (np.abs(by_free).max(initial=0) or 1)
        self._signals = np.hstack([by_draw, rather * by_free])
        self.near = np.vstack([self._signals[near[0]], -self._signals[near[1]]])

    def mirror(self, draws: Floats) -> Floats:
        near = self.near[:, : len(self.sizes)]
        return draws + 2 * least_distance(near, -draws @ near.T)

    def fit(self, draws: Floats) -> Floats:
        count = len(self.sizes)
        both = least_distance(self.near, -draws @ self.near[:, :count].T)
        both[:, :count] += draws
        moved = both @ self._signals.T
        taken = np.hstack([moved / self._room[0], -moved / self._room[1], np.abs(both[:, :count])])
        # What rounding leaves of a draw that was taken back is no draw.
        left = np.abs(both[:, :count]) > np.abs(draws).max(axis=1, keepdims=True) / _RATHER
        draws = np.where(left, both[:, :count], 0.0)
        return np.asarray(draws / taken.max(axis=1, keepdims=True).clip(1))

    def split(self, draws: Floats) -> tuple[Floats, Floats]:
        loads, moves = np.hsplit(draws * self.sizes, [self._loads])
        return loads, moves
