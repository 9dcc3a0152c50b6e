"""The last steps of the paths that fail, and what they have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import rel_entr

from dira_plant import Scenario
from dira_plant.channel import node_reach
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.evidence.failure.limits import sides

WINDOW = 100  # steps
_SAMPLE, _SHOWN = 200, 3  # paths that are kept, and that are drawn
_FAR = 1e6  # of nearness: it keeps a runaway finite
_TELLING = math.log(2)  # losses have a part if they halve a path's chance, at the least


@dataclass(frozen=True, eq=False)
class Paths:
    """Arrays begin with (paths, WINDOW). Before a run began, all was idle and the nearness NaN."""

    schedule: Ints  # (M,) of nodes
    delivered: Bools  # (M,)
    nearness: Floats  # (limits,) after that step

    def __getitem__(self, index: object) -> "Paths":
        return Paths(*(array[index] for array in vars(self).values()))

    @classmethod
    def drawn_from(cls, parts: Sequence[tuple[float, "Paths"]], rng: np.random.Generator) -> Self:
        """A sample of several samples, each of which has a weight."""
        weights, samples = zip(*parts, strict=True)
        arrays = zip(*(vars(sample).values() for sample in samples), strict=True)
        source = rng.choice(len(parts), _SAMPLE, p=np.divide(weights, sum(weights)))
        return cls(*(np.array(each)[source, np.arange(_SAMPLE)] for each in arrays))


class History:
    """Each row's last steps, and a `sample` of those that failed, in proportion to their weight."""

    def __init__(self, scenario: Scenario, rows: int, rng: np.random.Generator) -> None:
        limits, M = len(sides(scenario.plant)[0]), len(scenario.channels)
        self._ring, self.sample = (
            Paths(
                np.full((count, WINDOW, M), IDLE, np.int16),
                np.zeros((count, WINDOW, M), bool),
                np.full((count, WINDOW, limits), np.nan, np.float32),
            )
            for count in (rows, _SAMPLE)
        )
        self._rng, self._steps, self.weight = rng, 0, 0.0

    def add(self, schedule: Ints, delivered: Bools, nearness: Floats) -> None:
        new = schedule, delivered, nearness.clip(-_FAR, _FAR)
        for array, values in zip(vars(self._ring).values(), new, strict=True):
            array[:, self._steps % WINDOW] = values
        self._steps += 1

    def select(self, rows: Ints) -> None:
        self._ring = self._ring[rows]

    def fail(self, weights: Floats) -> None:
        """Rows with a weight above 0 have just failed."""
        total = float(weights.sum())
        self.weight += total
        if len(places := np.flatnonzero(self._rng.random(_SAMPLE) * self.weight < total)):
            rows = self._rng.choice(len(weights), (len(places), 1), p=weights / total)
            paths = self._ring[rows, (self._steps + np.arange(WINDOW)) % WINDOW]
            for kept, new in zip(vars(self.sample).values(), vars(paths).values(), strict=True):
                kept[places] = new


@dataclass(frozen=True)
class Losses:
    """Of one node's packets, in a pattern's last steps."""

    node: int
    name: str
    sent: float  # on average
    lost: float
    usual: float  # that the channels would lose of as many
    in_a_row: int  # the median of each path's longest run of lost ones


@dataclass(frozen=True, eq=False)
class Pattern:
    """Of the failures at the limit that is passed most often."""

    limit: int  # as `sides` numbers them
    share: float  # of all failures
    steps: int  # before the crossing, in which the losses are the most unusual
    losses: tuple[Losses, ...]  # the most unusual first; none if noise alone does it
    typical: Paths


def pattern(scenario: Scenario, sample: Paths) -> Pattern:
    limits = sample.nearness[:, -1].argmax(axis=1)
    plant, limit = scenario.plant, int(np.bincount(limits).argmax())
    paths = sample[limits == limit]
    delivery = np.array([[channel.delivery] for channel in scenario.channels])
    loss = 1 - delivery * node_reach(scenario.channels, plant.actuators, plant.nodes)
    _, step, channel = packets = (paths.schedule >= 0).nonzero()
    nodes = paths.schedule[packets]
    # (3, steps back, nodes) the means for a path, summed from the crossing backwards
    counts = np.zeros((3, WINDOW, plant.nodes))
    by_packet = np.ones(len(nodes)), ~paths.delivered[packets], loss[channel, nodes]
    for count, each in zip(counts, by_packet, strict=True):
        np.add.at(count, (WINDOW - 1 - step, nodes), each / len(paths.schedule))
    sent, lost, usual = counts.cumsum(axis=1)
    # By Chernoff's bound, exp(−surprise) is the most that so many losses can be of all paths.
    surprise = rel_entr(lost, usual) + rel_entr((sent - lost).clip(0), (sent - usual).clip(0))
    surprise = np.where(lost > usual, np.nan_to_num(surprise, posinf=0), 0)
    last = int(surprise.sum(axis=1).argmax())
    order = np.argsort(-surprise[last])
    culprits = order[surprise[last, order] > surprise[last].max() / 4]
    if surprise[last].sum() < _TELLING:
        culprits = order[:0]
    runs = [_longest_runs(paths[:, -last - 1 :], node) for node in culprits]
    names = *plant.actuator_names, *plant.sensor_names
    losses = tuple(
        Losses(k, names[k], sent[last, k], lost[last, k], usual[last, k], _median(run))
        for k, run in zip(culprits.tolist(), runs, strict=True)
    )
    typical = (
        np.argsort(np.abs(runs[0] - losses[0].in_a_row), kind="stable") if runs else slice(None)
    )
    paths = paths[typical]
    # The sample is drawn with replacement.
    distinct = np.unique(paths.nearness[:, -1, limit], return_index=True)[1]
    share = float((limits == limit).mean())
    return Pattern(limit, share, last + 1, losses, paths[np.sort(distinct)[:_SHOWN]])


def _longest_runs(paths: Paths, node: int) -> Ints:
    """(paths,) the most packets that it lost between two steps in which one got through."""
    own = paths.schedule == node
    lost, reached = own.sum(axis=2).cumsum(axis=1), (own & paths.delivered).any(axis=2)
    return np.asarray((lost - np.maximum.accumulate(lost * reached, axis=1)).max(axis=1))


def _median(counts: Ints) -> int:
    return int(np.sort(counts)[len(counts) // 2])
