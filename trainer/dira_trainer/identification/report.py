"""The page of `dira identify`. Its figures are embedded, and have a bounded number of points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dira_protocol.arrays import Floats, Ints
from dira_trainer.evidence.report.drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    WIDTH,
    drawn,
    panels,
    shortened,
)
from dira_trainer.evidence.report.templates import filled
from dira_trainer.identification import report_wording
from dira_trainer.identification.result import Identified
from dira_trainer.identification.run import Run

_MOST_SIGNALS = 8  # of each kind, in a figure
_POINTS = 800  # across a panel, which is about as many as it has pixels
_LAGS = 25
_SURE = 2.576  # standard deviations, for 99%


def render(name: str, run: Run, model: Identified, notes: Sequence[str]) -> str:
    plots = {
        "outputs": _outputs,
        "inputs": _inputs,
        "residuals": _residuals,
        "steps": _step_responses,
    }
    return filled(
        "dira_trainer.identification",
        "report.html",
        name=name,
        run=run,
        model=model,
        notes=notes,
        wording=report_wording,
        figures=drawn(plots, run, model),
        orders=sorted(model.evidence.orders.items()),
        most_signals=_MOST_SIGNALS,
    )


def _outputs(run: Run, model: Identified) -> Figure:
    evidence, names = model.evidence, run.output_names[:_MOST_SIGNALS]
    figure, all_axes = panels(names, columns=1, height=1.7)
    for k, axes in enumerate(all_axes):
        _trace(axes, run, model, run.outputs[evidence.rows, k], color=GREY, linewidth=2)
        _trace(axes, run, model, evidence.simulated[:, k], color=BLUE, linewidth=1)
        axes.set_title(f"held-out fit {evidence.fit[k]:.1f}%", loc="right")
        _mark_held_out(axes, run, model)
    return figure


def _inputs(run: Run, model: Identified) -> Figure:
    figure, all_axes = panels((run.input_names + run.load_names)[:_MOST_SIGNALS], 1, 0.8)
    for axes, signal in zip(all_axes, _causes(run, model).T, strict=False):
        _trace(axes, run, model, signal, color=INK, linewidth=1, drawstyle="steps-post")
        _mark_held_out(axes, run, model)
    return figure


def _residuals(run: Run, model: Identified) -> Figure:
    """Over time; against their own past; and against each input's past moves."""
    evidence, names = model.evidence, run.output_names[:_MOST_SIGNALS]
    figure = Figure((WIDTH, 0.6 + 1.35 * len(names)))
    grid = figure.subplots(len(names), 3, squeeze=False, sharex="col", width_ratios=(2, 1, 1))
    moves = np.diff(_causes(run, model), axis=0, prepend=np.nan).T[:_MOST_SIGNALS]
    lags = np.arange(1, _LAGS + 1)
    seconds = lags * run.dt * evidence.averaged
    for (trace, own, crossed), name, errors in zip(grid, names, evidence.residuals.T, strict=False):
        trace.set_title(shortened(name))
        trace.margins(x=0)
        _trace(trace, run, model, errors, color=BLUE, linewidth=0.6)
        _mark_held_out(trace, run, model)
        own.vlines(seconds, 0, _correlations(errors, errors, lags), color=BLUE)
        for move in moves:
            crossed.plot(seconds, _correlations(errors, move, lags), color=BLUE, linewidth=1)
        chance = _SURE / np.sqrt(np.isfinite(errors).sum())
        for axes, title in ((own, "with their own past"), (crossed, "with each input's moves")):
            axes.axhspan(-chance, chance, color=GREY, alpha=0.3, linewidth=0)
            axes.set_title(title)
    for axes, label in zip(grid[-1], ("seconds", "seconds before", "seconds before"), strict=True):
        axes.set_xlabel(label)
    return figure


def _step_responses(run: Run, model: Identified) -> Figure:
    causes = (run.input_names + run.load_names)[:_MOST_SIGNALS]
    names, responses = run.output_names[:_MOST_SIGNALS], model.evidence.step_responses
    figure = Figure((WIDTH, 0.6 + 1.5 * len(names)))
    grid = figure.subplots(len(names), len(causes), squeeze=False, sharex=True)
    steps = np.arange(responses.shape[1])[:: 1 + responses.shape[1] * len(causes) // _POINTS]
    for (i, j), axes in np.ndenumerate(grid):
        lines = responses[:, steps, i, j]
        band = lines.min(axis=0), lines.max(axis=0)
        axes.fill_between(steps * run.dt, *band, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(steps * run.dt, lines[0], color=BLUE)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.margins(x=0)
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(shortened(name))
    for top, bottom, name in zip(grid[0], grid[-1], causes, strict=True):
        top.set_title(shortened(name))
        bottom.set_xlabel("seconds")
    return figure


def _causes(run: Run, model: Identified) -> Floats:
    return np.hstack([run.inputs[model.evidence.rows], run.loads[model.evidence.rows]])


def _correlations(errors: Floats, signal: Floats, lags: Ints) -> Floats:
    """Of each error with the signal that many rows before. A missing value adds nothing."""
    a, b = (np.nan_to_num(each - np.nanmean(each)) for each in (errors, signal))
    scale = np.linalg.norm(a) * np.linalg.norm(b) or 1.0
    return np.asarray(np.array([a[lag:] @ b[:-lag] for lag in lags]) / scale)


def _breaks(run: Run, model: Identified) -> Ints:
    """The traces' rows that do not follow the one before."""
    rows = model.evidence.rows
    segment = np.searchsorted(run.starts, rows, "right")
    return np.flatnonzero((np.diff(rows) > model.evidence.averaged) | (np.diff(segment) > 0)) + 1


def _seconds(run: Run, model: Identified) -> Floats:
    """The traces' own time, which leaves out the log's gaps and what a long log skips."""
    return np.arange(len(model.evidence.rows)) * model.evidence.averaged * run.dt


def _trace(axes: Axes, run: Run, model: Identified, signal: Floats, **style: Any) -> None:
    """A long one keeps the least and the greatest value of each stretch, so no peak is lost."""
    seconds, known = _seconds(run, model), np.flatnonzero(np.isfinite(signal))
    if len(known) > _POINTS:
        parts = np.array_split(known, _POINTS // 2)
        known = np.unique([(k[signal[k].argmin()], k[signal[k].argmax()]) for k in parts])
    cuts = np.unique(np.searchsorted(known, _breaks(run, model)))
    axes.plot(*(np.insert(a[known], cuts, np.nan) for a in (seconds, signal)), **style)


def _mark_held_out(axes: Axes, run: Run, model: Identified) -> None:
    seconds = _seconds(run, model)
    edges = np.flatnonzero(np.diff(model.evidence.held_out, prepend=False, append=False))
    spans = [(seconds[a], seconds[b - 1] - seconds[a]) for a, b in edges.reshape(-1, 2)]
    place = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=place, color=ORANGE, alpha=0.12, linewidth=0)
