"""The loads and references under which a loop is trained and scored."""

import numpy as np

from dira_plant.plant import Plant
from dira_protocol.arrays import Floats

REFERENCE_SIZE = 5.0  # standard deviations of an output with a perfect network: clear of the noise
_HEADROOM = 0.5  # the most of the way from the trim to a limit that resting under them may take


def output_scale(plant: Plant) -> Floats:
    """(p,) each output's standard deviation with a perfect network, without the sensor's noise."""
    C, best = plant.sensors.C, plant.perfect_network
    variance = (C @ best.covariance * C).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variance, 1e-12 * C**2 @ best.state_scale**2)))


def draw(plant: Plant, episodes: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each load as ±1, and each reference's move as ±`REFERENCE_SIZE`, with a row for each episode.

    With limits, an episode's are all scaled down until the inputs can rest well inside them.
    """
    loads = rng.choice([-1.0, 1.0], (episodes, plant.E.shape[1]))
    sizes = REFERENCE_SIZE * output_scale(plant)[list(plant.track)]
    moves = sizes * rng.choice([-1.0, 1.0], (episodes, len(sizes)))
    if not (plant.limited and plant.disturbed):
        return loads, moves
    needed = np.abs(plant.equilibrium.at(loads @ plant.E.T, moves)[1])
    room = _HEADROOM * np.minimum(plant.input_max - plant.trim, plant.trim - plant.input_min)
    share = (room / (needed + 1e-9 * plant.perfect_network.input_scale)).min(axis=1).clip(max=1)
    return share[:, None] * loads, share[:, None] * moves
