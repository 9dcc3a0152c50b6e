"""The report's figures, as SVG images in data addresses."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from dira_trainer.evidence.report import packet_figures, signal_figures
from dira_trainer.evidence.report.drawing import (
    BLUE,
    GREY,
    INK,
    RED,
    WIDTH,
    drawn,
)
from dira_trainer.evidence.results import MODEL, Evaluation


def draw(evaluation: Evaluation) -> dict[str, str | None]:
    """Each figure by name, or None where there is nothing to draw."""
    plots = {
        "costs": _costs,
        "learning": _learning,
        "schedule": packet_figures.schedule,
        "failures": packet_figures.failures,
        "outputs": signal_figures.outputs,
        "inputs": signal_figures.inputs,
        "reference_steps": signal_figures.reference_steps,
        "load_steps": signal_figures.load_steps,
        "large_moves": signal_figures.large_moves,
        "rates": signal_figures.rates,
    }
    return drawn(plots, evaluation)


def _costs(evaluation: Evaluation) -> Figure:
    results = list(evaluation.results.values())
    figure = Figure((WIDTH, 0.6 + 0.34 * len(results)))
    axes, highest = figure.subplots(), 1.01
    for row, result in enumerate(results):
        score, colour = result.score, BLUE if result.name == MODEL else INK
        finite = score.ratios[np.isfinite(score.ratios)]
        highest = max(highest, finite.max(initial=1.0), 1 if score.diverged else score.interval[1])
        spread = np.linspace(-0.22, 0.22, len(finite))
        axes.plot(finite, row + spread, ".", color=colour, alpha=0.25, markersize=4)
        if score.diverged:
            text = f"{score.diverged} of {len(score.ratios)} diverged →"
            place = axes.get_yaxis_transform()
            axes.text(1, row, text, color=RED, ha="right", va="center", transform=place)
        else:
            axes.plot(
                np.clip(score.interval, score.ratios.min(), None),
                [row, row],
                color=colour,
                linewidth=2,
            )
            axes.plot(score.ratio, row, "|", color=colour, markersize=15, markeredgewidth=2)
            end = (max(finite.max(), score.interval[1]), row)
            label = f"{score.ratio:.4g}"
            axes.annotate(label, end, (8, 0), textcoords="offset points", color=colour, va="center")
    axes.set_yticks(range(len(results)), [result.name for result in results])
    # With noisy sensors the floor holds for the mean, and an episode can fall below it.
    lowest = min(1.0, *(result.score.ratios.min() for result in results)) * highest**-0.02
    room = 1.2 if any(0 < r.score.diverged < evaluation.episodes for r in results) else 1.12
    axes.set(xscale="log", xlim=(lowest, highest**room), ylim=(len(results) - 0.5, -0.5))
    axes.set_xlabel("cost over the perfect network's")
    _plain_ticks(axes.xaxis, highest)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    axes.grid(axis="x")
    return figure


def _learning(evaluation: Evaluation) -> Figure | None:
    curve = evaluation.info.training.get("curve")
    if not curve or len(curve) < 2:
        return None
    steps = np.array([point["step"] for point in curve])
    ratios = np.array([point["ratio"] for point in curve], dtype=float)  # None becomes NaN
    figure = Figure((WIDTH, 2.6))
    axes, lost = figure.subplots(), np.isnan(ratios)
    axes.plot(steps, ratios, ".-", color=BLUE, linewidth=1.3)
    if lost.any():
        top = axes.get_xaxis_transform()
        axes.plot(steps[lost], np.full(lost.sum(), 0.97), "x", color=RED, transform=top)
        axes.set_title("× diverged", color=RED, loc="right")
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)  # the floor keeps noise in scale
    if (span := ratios[~lost].max(initial=1)) > 4:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, span)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="training step", ylabel="cost over the perfect network's")
    axes.grid(axis="y")
    return figure


def _plain_ticks(axis: Axis, span: float) -> None:
    """Ordinary numbers on a logarithmic axis whose ends differ by this factor."""
    multiples = (1, 1.5, 2, 3, 5, 7) if span < 30 else (1, 2, 5) if span < 1e3 else (1,)
    axis.set_major_locator(MaxNLocator(8) if span < 4 else LogLocator(subs=multiples))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
