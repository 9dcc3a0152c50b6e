"""The report's figures, as SVG images in data addresses."""

import base64
import io
import math
import warnings
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from dira_trainer.evidence.results import MODEL, PERFECT, Evaluation

MOST_STATES = 8
_WIDTH, _MOST_LABELS, _LONGEST_LABEL = 9.5, 32, 28
_BLUE, _ORANGE, _GREY, _RED, _INK = "#1f6fb2", "#e8790c", "#9aa5b1", "#d1495b", "#3e4c59"
STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a name with dollar signs is a name
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "dira",  # equal evaluations give equal pages
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.labelcolor": _INK,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "xtick.color": _INK,
    "ytick.color": _INK,
    "grid.color": "#eef0f2",
    "figure.constrained_layout.use": True,
}


def draw(evaluation: Evaluation) -> dict[str, str | None]:
    """Each figure by name, or None where there is nothing to draw."""
    plots = {"costs": _costs, "learning": _learning, "states": _states, "schedule": _schedule}
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return {name: _address(plot(evaluation)) for name, plot in plots.items()}


def _costs(evaluation: Evaluation) -> Figure:
    results = list(evaluation.results.values())
    figure = Figure((_WIDTH, 0.6 + 0.34 * len(results)))
    axes, highest = figure.subplots(), 1.01
    for row, result in enumerate(results):
        score, colour = result.score, _BLUE if result.name == MODEL else _INK
        finite = score.ratios[np.isfinite(score.ratios)]
        highest = max(highest, finite.max(initial=1.0), 1 if score.diverged else score.interval[1])
        spread = np.linspace(-0.22, 0.22, len(finite))
        axes.plot(finite, row + spread, ".", color=colour, alpha=0.25, markersize=4)
        if score.diverged:
            text = f"{score.diverged} of {len(score.ratios)} diverged →"
            place = axes.get_yaxis_transform()
            axes.text(1, row, text, color=_RED, ha="right", va="center", transform=place)
        else:
            axes.plot(np.clip(score.interval, 1, None), [row, row], color=colour, linewidth=2)
            axes.plot(score.ratio, row, "|", color=colour, markersize=15, markeredgewidth=2)
            end = (max(finite.max(), score.interval[1]), row)
            label = f"{score.ratio:.4g}"
            axes.annotate(label, end, (8, 0), textcoords="offset points", color=colour, va="center")
    axes.set_yticks(range(len(results)), [result.name for result in results])
    room = 1.2 if any(0 < r.score.diverged < evaluation.episodes for r in results) else 1.12
    axes.set(xscale="log", xlim=(highest**-0.02, highest**room), ylim=(len(results) - 0.5, -0.5))
    axes.set_xlabel("cost over the perfect network's")
    _plain_ticks(axes.xaxis, highest)
    axes.grid(axis="x")
    return figure


def _learning(evaluation: Evaluation) -> Figure | None:
    curve = evaluation.info.training.get("curve")
    if not curve:
        return None
    steps = np.array([point["step"] for point in curve])
    ratios = np.array([point["ratio"] for point in curve], dtype=float)  # None becomes NaN
    figure = Figure((_WIDTH, 2.6))
    axes, lost = figure.subplots(), np.isnan(ratios)
    axes.plot(steps, ratios, ".-", color=_BLUE, linewidth=1.3)
    if lost.any():
        top = axes.get_xaxis_transform()
        axes.plot(steps[lost], np.full(lost.sum(), 0.97), "x", color=_RED, transform=top)
        axes.set_title("× diverged", color=_RED, loc="right")
    axes.axhline(1, color=_GREY, linestyle="--", linewidth=1)  # the floor keeps noise in scale
    if (span := ratios[~lost].max(initial=1)) > 4:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, span)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="training step", ylabel="cost over the perfect network's")
    axes.grid(axis="y")
    return figure


def _states(evaluation: Evaluation) -> Figure | None:
    plant = evaluation.scenario.plant
    ours, perfect = (evaluation.results[name].score.trace.states for name in (MODEL, PERFECT))
    if not len(ours):
        return None
    both = min(len(ours), len(perfect))
    stray = (((ours[:both] - perfect[:both]) / plant.perfect_network.state_scale) ** 2).sum(axis=0)
    shown = np.sort(np.argsort(-stray, kind="stable")[:MOST_STATES])
    columns = min(2, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = Figure((_WIDTH, 0.5 + 1.25 * rows))
    for k, state in enumerate(shown):
        axes = figure.add_subplot(rows, columns, k + 1)
        for trace, colour in ((perfect, _GREY), (ours, _BLUE)):
            axes.plot(np.arange(len(trace)) * plant.dt, trace[:, state], color=colour, linewidth=1)
        axes.set_title(shortened(plant.state_names[state]))
        axes.margins(x=0)
        if k >= len(shown) - columns:
            axes.set_xlabel("seconds")
        else:
            axes.tick_params(labelbottom=False)
    return figure


def _schedule(evaluation: Evaluation) -> Figure | None:
    trace, plant = evaluation.results[MODEL].score.trace, evaluation.scenario.plant
    steps, N = len(trace.schedule), plant.actuators
    if not steps:
        return None
    raster = np.zeros((N, steps))
    for value, packets in ((1, trace.schedule >= 0), (2, trace.delivered)):
        raster[trace.schedule[packets], packets.nonzero()[0]] = value
    figure = Figure((_WIDTH, 0.7 + min(0.22 * N, 3.5 + N / 50, 10)))
    axes = figure.subplots()
    axes.imshow(
        raster,
        cmap=ListedColormap(["white", _ORANGE, _BLUE]),
        vmin=0,
        vmax=2,
        aspect="auto",
        interpolation="none",
        extent=(0, steps * plant.dt, N - 0.5, -0.5),
    )
    labelled = range(0, N, math.ceil(N / _MOST_LABELS))
    if labelled.step == 1:
        axes.hlines(np.arange(N + 1) - 0.5, 0, steps * plant.dt, color="white", linewidth=3)
    axes.set_yticks(labelled, [shortened(plant.actuator_names[i]) for i in labelled])
    axes.set_xlabel("seconds")
    return figure


def _plain_ticks(axis: Axis, span: float) -> None:
    """Ordinary numbers on a logarithmic axis whose ends differ by this factor."""
    multiples = (1, 1.5, 2, 3, 5, 7) if span < 30 else (1, 2, 5) if span < 1e3 else (1,)
    axis.set_major_locator(MaxNLocator(8) if span < 4 else LogLocator(subs=multiples))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def _address(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
