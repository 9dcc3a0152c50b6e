"""The paper's two figures, for any benchmark: learning curves, and final costs."""

import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dira_protocol.arrays import Floats
from dira_protocol.files import write_atomically
from dira_trainer.benchmark.folder import Folder
from dira_trainer.benchmark.jobs import LEARNERS, METHODS, PERFECT, RANDOM_AGENT, SUPERFRAME
from dira_trainer.benchmark.summary import Row
from dira_trainer.evidence.report.drawing import STYLE, shortened

_LOOKS = {
    PERFECT: ("perfect network", "#3e4c59"),
    "structured": ("structured", "#2a9d6f"),
    "paper": ("paper, adaptive K∞", "#1f6fb2"),
    "paper-fixed-k": ("paper, fixed K∞", "#e8790c"),
    RANDOM_AGENT: ("Random Agent", "#9aa5b1"),
    SUPERFRAME: ("superframe", "#7b6fa8"),
}
_RATIO = "cost over the perfect network's"
_MOST_SCENARIOS = 24  # more would be unreadable


def draw(rows: Sequence[Row], folder: Folder) -> list[Path]:
    """Write each figure that has something to show, and return their paths."""
    scenarios = list(dict.fromkeys(row.scenario for row in rows))[:_MOST_SCENARIOS]
    groups = [[row for row in rows if row.scenario == name] for name in scenarios]
    paths = []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, plot in (("learning-curves", _learning_curves), ("final-costs", _final_costs)):
            if figure := plot(groups):
                image = io.BytesIO()
                figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
                paths.append(folder.path / f"{name}.png")
                write_atomically(paths[-1], image.getvalue())
    return paths


def curves(row: Row) -> tuple[list[int], Floats]:
    """The steps, and (seeds, steps) the cost. It is NaN in a runaway, or after a run broke off."""
    steps = [point["step"] for point in max((run.curve for run in row.runs), key=len)]
    ratios = np.full((len(row.runs), len(steps)), np.nan)
    for ratio, run in zip(ratios, row.runs, strict=True):
        ratio[: len(run.curve)] = np.array([point["ratio"] for point in run.curve], dtype=float)
    return steps, ratios


def _learning_curves(groups: list[list[Row]]) -> Figure | None:
    groups = [rows for rows in groups if any(map(_has_curve, rows))]
    if not groups:
        return None
    columns = min(3, len(groups))
    lines = math.ceil(len(groups) / columns)
    figure = Figure((9.5, 3.6 * lines))
    for k, rows in enumerate(groups):
        axes, top = figure.add_subplot(lines, columns, k + 1), 1.1
        for row in rows:
            label, colour = _LOOKS[row.method]
            if _has_curve(row):
                top = max(top, _curve(axes, row))
            elif row.method not in LEARNERS and math.isfinite(row.median):
                axes.axhline(row.median, color=colour, linestyle="--", linewidth=1, label=label)
                top = max(top, row.median)
        axes.set(
            title=shortened(rows[0].scenario), xlabel="step", ylabel="" if k % columns else _RATIO
        )
        axes.set_ylim(1 - 0.04 * (top - 1), 1 + 1.7 * (top - 1))
        axes.locator_params("x", nbins=4)
        axes.legend(loc="upper right", frameon=False, fontsize=8)
        axes.grid(axis="y")
    return figure


def _has_curve(row: Row) -> bool:
    # The structured method's steps are not the plant's, so its curve does not belong on this axis.
    return row.method.startswith("paper") and any(run.curve for run in row.runs)


def _curve(axes: Axes, row: Row) -> float:
    """The mean with two standard deviations, and × where a run ran away. Returns a usual height."""
    (label, colour), (steps, ratios) = _LOOKS[row.method], curves(row)
    mean, seeds = ratios.mean(axis=0), len(ratios)
    axes.plot(steps, mean, color=colour, label=f"{label}, {seeds} seed{'s' * (seeds > 1)}")
    if seeds > 1:
        spread = 2 * ratios.std(axis=0, ddof=1)
        axes.fill_between(steps, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
    lost = np.isnan(mean)
    if lost.any():
        marks = np.array(steps)[lost], np.full(lost.sum(), 0.99)
        axes.plot(*marks, "x", color=colour, transform=axes.get_xaxis_transform(), label="ran away")
    return 1.0 if lost.all() else float(np.nanquantile(mean, 0.9))


def _final_costs(groups: list[list[Row]]) -> Figure:
    """A bar for the median over seeds, and a dot for each seed."""
    figure = Figure((max(9.5, 1.6 * len(groups)), 3.6))
    axes, width = figure.subplots(), 0.85 / max(map(len, groups))
    for place, rows in enumerate(groups):
        for k, row in enumerate(rows):
            x, colour = place + (k - (len(rows) - 1) / 2) * width, _LOOKS[row.method][1]
            finite = [ratio for ratio in row.ratios if math.isfinite(ratio)]
            notes = [f"{row.failed}/{len(row.runs)}\nfailed"] if row.failed else []
            if math.isfinite(row.median):
                axes.bar(x, row.median, 0.9 * width, color=colour)
                notes.append(f"{row.median:.2f}")
            if len(row.runs) > 1:
                axes.plot([x] * len(finite), finite, ".", color="black", markersize=3)
            at = (x, max(finite, default=0.0))
            axes.annotate("\n".join(notes), at, (0, 3), textcoords="offset points", ha="center")
    present = {row.method for rows in groups for row in rows}
    keys = [Patch(label=_LOOKS[m][0], color=_LOOKS[m][1]) for m in METHODS if m in present]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    axes.set_xticks(range(len(groups)), [shortened(rows[0].scenario) for rows in groups])
    axes.set(ylabel=_RATIO, xlim=(-0.5, len(groups) - 0.5))
    axes.margins(y=0.12)
    return figure
