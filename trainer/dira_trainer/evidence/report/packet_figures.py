"""The figures of who was served: in ordinary running, and on the way to a failure."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from dira_plant import Plant
from dira_protocol.arrays import Bools, Ints
from dira_trainer.evidence.failure.pattern import WINDOW
from dira_trainer.evidence.report import answers
from dira_trainer.evidence.report.drawing import BLUE, ORANGE, RED, WIDTH, shortened
from dira_trainer.evidence.results import MODEL, Evaluation

_MOST_LABELS = 32
_MOST_NODES = 12  # beside a failure; of more, only those whose losses led there are shown
_BEFORE = 20  # steps that are shown before the losses


def schedule(evaluation: Evaluation) -> Figure | None:
    trace, plant = evaluation.results[MODEL].score.trace, evaluation.scenario.plant
    if not len(trace.schedule):
        return None
    nodes = _served_nodes(plant)
    figure = Figure((WIDTH, 0.7 + min(0.22 * len(nodes), 3.5 + len(nodes) / 50, 10)))
    _raster(figure.subplots(), plant, nodes, trace.schedule, trace.delivered, first=0)
    return figure


def failures(evaluation: Evaluation) -> Figure | None:
    """A column for each typical path: the output that crosses, above the packets."""
    if not ((time := answers.explained(evaluation)) and (pattern := time.pattern)):
        return None
    plant, (output, _, limit) = time.rest.plant, time.rest.limit(pattern.limit)
    steps = min(pattern.steps + _BEFORE, WINDOW) if pattern.losses else WINDOW // 2
    paths, nodes = pattern.typical[:, -steps:], _served_nodes(plant)
    if len(nodes) > _MOST_NODES:
        nodes = ([losses.node for losses in pattern.losses] or nodes)[:_MOST_NODES]
    heights = 1.5, 0.1 + 0.22 * len(nodes)
    figure = Figure((WIDTH, 0.8 + sum(heights)))
    grid = figure.subplots(
        2, len(paths.schedule), sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for k, (above, below) in enumerate(grid.T):
        y = time.rest.output_at(pattern.limit, paths.nearness[k, :, pattern.limit])
        above.plot(np.arange(1 - steps, 1) * plant.dt, y, ".-", color=BLUE, lw=1.1, markersize=3)
        above.axhline(limit, color=RED, linestyle=":", linewidth=1.2)
        above.ticklabel_format(axis="y", useOffset=False)
        _raster(below, plant, nodes, paths.schedule[k], paths.delivered[k], first=-steps)
        below.set(xlabel="seconds to the crossing", xlim=(-steps * plant.dt, plant.dt))
    grid[0, 0].set_title(shortened(output))
    return figure


def _served_nodes(plant: Plant) -> list[int]:
    return [*range(plant.actuators), *(plant.actuators + s for s in plant.wireless)]


def _raster(
    axes: Axes, plant: Plant, nodes: Sequence[int], schedule: Ints, delivered: Bools, first: int
) -> None:
    raster, N = np.zeros((plant.nodes, len(schedule))), len(nodes)
    for value, packets in ((1, schedule >= 0), (2, delivered)):
        raster[schedule[packets], packets.nonzero()[0]] = value
    start, end = first * plant.dt, (first + len(schedule)) * plant.dt
    axes.imshow(
        raster[list(nodes)],
        cmap=ListedColormap(["white", ORANGE, BLUE]),
        vmin=0,
        vmax=2,
        aspect="auto",
        interpolation="none",
        extent=(start, end, N - 0.5, -0.5),
    )
    labelled = range(0, N, math.ceil(N / _MOST_LABELS))
    if labelled.step == 1:
        axes.hlines(np.arange(N + 1) - 0.5, start, end, color="white", linewidth=3)
    names = *plant.actuator_names, *plant.sensor_names
    axes.set_yticks(labelled, [shortened(names[nodes[i]]) for i in labelled])
    axes.set_xlabel("seconds")
