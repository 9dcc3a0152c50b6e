"""The figures of outputs and inputs over time. None leaves out a tracked or alarmed output."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dira_plant import Plant
from dira_plant.disturbances import alarm_limits
from dira_protocol.arrays import Bools, Floats, Ints
from dira_trainer.evidence.report.drawing import BLUE, GREY, INK, ORANGE, RED, panels
from dira_trainer.evidence.report.signal_tables import step_name
from dira_trainer.evidence.responses import Response
from dira_trainer.evidence.results import MODEL, PERFECT, Evaluation
from dira_trainer.simulation.moves import Moves
from dira_trainer.simulation.signals import watched_outputs

MOST_PANELS = 12  # but for outputs that must be shown
MOST_LINES = 10  # in a panel of responses: one for each of the palette's colours
_LEAST_STEPS = 20


def outputs(evaluation: Evaluation) -> Figure | None:
    plant = evaluation.scenario.plant
    ours, perfect = (evaluation.results[name].score.trace for name in (MODEL, PERFECT))
    if not len(ours.outputs):
        return None
    both = min(len(ours.outputs), len(perfect.outputs))
    stray = (ours.outputs[:both] - perfect.outputs[:both]) / evaluation.info.measured_scale
    shown = _chosen(watched_outputs(plant), (stray**2).sum(axis=0))
    figure, all_axes = panels([plant.sensors.names[k] for k in shown])
    for k, axes in zip(shown, all_axes, strict=True):
        _line(axes, plant.dt, perfect.outputs[:, k], color=GREY)
        _line(axes, plant.dt, ours.outputs[:, k], color=BLUE)
        axes.axhline(ours.target[k], color=INK, linestyle="--", linewidth=0.8)
        _output_limits(axes, plant, k)
    return figure


def inputs(evaluation: Evaluation) -> Figure | None:
    plant, names = evaluation.scenario.plant, evaluation.scenario.plant.input_names
    ours, perfect = (evaluation.results[name].score.trace.inputs for name in (MODEL, PERFECT))
    if not len(ours):
        return None
    room = np.minimum(plant.input_max - ours, ours - plant.input_min).min(axis=0)
    shown = _chosen(np.zeros(len(names), dtype=bool), -room / plant.perfect_network.typical_input)
    figure, all_axes = panels([names[k] for k in shown])
    for k, axes in zip(shown, all_axes, strict=True):
        for trace, colour in ((perfect, GREY), (ours, BLUE)):
            _line(axes, plant.dt, trace[:, k], color=colour, drawstyle="steps-post")
        _limits(axes, plant.input_min[k], plant.input_max[k])
    return figure


def large_moves(evaluation: Evaluation) -> Figure | None:
    plant = evaluation.scenario.plant
    ours, linear = (evaluation.results[name].moves for name in (MODEL, PERFECT))
    if not (ours and linear):
        return None
    worst, watched = _worst_episode(plant, ours), watched_outputs(plant)
    moved = np.abs(ours.outputs[worst, 0] - plant.sensors.point) / evaluation.info.measured_scale
    shown = np.flatnonzero(watched) if watched.any() else _chosen(watched, moved)
    figure, all_axes = panels([plant.sensors.names[k] for k in shown])
    for k, axes in zip(shown, all_axes, strict=True):
        _line(axes, plant.dt, linear.outputs[worst, :, k], color=GREY)
        _line(axes, plant.dt, ours.targets[worst, :, k], color=INK, linestyle="--", linewidth=0.8)
        _line(axes, plant.dt, ours.outputs[worst, :, k], color=BLUE)
        _output_limits(axes, plant, k)
    return figure


def rates(evaluation: Evaluation) -> Figure | None:
    """Each input that has a rate limit, beside its rate."""
    plant, moves = evaluation.scenario.plant, evaluation.results[MODEL].moves
    if moves is None or plant.input_rate is None:
        return None
    inputs = moves.inputs[_worst_episode(plant, moves)]
    shown = np.flatnonzero(np.isfinite(plant.input_rate))[: MOST_PANELS // 2]
    names = [plant.input_names[k] for k in shown]
    figure, all_axes = panels([title for name in names for title in (name, f"rate of {name}")])
    for k, level, rate in zip(shown, all_axes[::2], all_axes[1::2], strict=True):
        _line(level, plant.dt, inputs[:, k], color=BLUE)
        _limits(level, plant.input_min[k], plant.input_max[k])
        _line(rate, plant.dt, np.diff(inputs[:, k]) / plant.dt, color=BLUE)
        _limits(rate, -plant.input_rate[k], plant.input_rate[k])
    return figure


def _worst_episode(plant: Plant, moves: Moves) -> int:
    """One that diverged, or else the one that used the most of a bound's room."""
    y, (low, high) = moves.outputs - plant.sensors.point, plant.kept - plant.sensors.point
    return int(np.maximum(y / low, y / high).max(axis=(1, 2)).argmax())


def reference_steps(evaluation: Evaluation) -> Figure | None:
    return _responses(evaluation, [r for r in evaluation.responses if r.load is None])


def load_steps(evaluation: Evaluation) -> Figure | None:
    return _responses(evaluation, [r for r in evaluation.responses if r.load is not None])


def _responses(evaluation: Evaluation, responses: list[Response]) -> Figure | None:
    """A panel for each output, with a line for each step, or for those that move it most."""
    if not responses:
        return None
    plant = evaluation.scenario.plant
    needed = watched_outputs(plant)
    needed[[response.output for response in responses]] = True
    shown = np.flatnonzero(needed)
    # A long flat end would squeeze the transient into a corner.
    steps = _LEAST_STEPS + 2 * max(r.settled_after or len(r.outputs) for r in responses)
    figure, all_axes = panels([plant.sensors.names[k] for k in shown])
    for k, axes in zip(shown, all_axes, strict=True):
        moved = [np.nan_to_num(r.outputs[:, k] - plant.sensors.point[k]) for r in responses]
        for j in np.sort(np.argsort(-np.abs(moved).max(axis=1))[:MOST_LINES]):
            response, colour = responses[j], f"C{j}"
            label = step_name(plant, response)
            _line(axes, plant.dt, response.outputs[:steps, k], color=colour, label=label)
            if response.output == k:
                axes.axhline(response.target[k], color=INK, linestyle="--", linewidth=0.8)
        _output_limits(axes, plant, k)
    if len(responses) <= MOST_LINES:
        handles, labels = all_axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper left", ncols=4, frameon=False)
    return figure


def _chosen(needed: Bools, interest: Floats) -> Ints:
    """All that are needed, and the most interesting others while there is room."""
    order = np.lexsort((-interest, ~needed))
    return np.sort(order[: max(int(needed.sum()), MOST_PANELS)])


def _line(axes: Axes, dt: float, values: Floats, **style: object) -> None:
    axes.plot(np.arange(len(values)) * dt, values, linewidth=1.1)[0].set(**style)


def _output_limits(axes: Axes, plant: Plant, k: int | np.integer) -> None:
    _limits(axes, *(side[k] for side in alarm_limits(plant)))
    _limits(axes, *plant.kept[:, k], colour=ORANGE)


def _limits(axes: Axes, *limits: float, colour: str = RED) -> None:
    """Those near enough to be drawn without flattening the signal."""
    low, high = axes.get_ylim()
    for limit in limits:
        if 3 * low - 2 * high < limit < 3 * high - 2 * low:
            axes.axhline(limit, color=colour, linestyle=":", linewidth=1.2)
