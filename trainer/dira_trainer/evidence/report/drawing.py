"""What the report's figures share: their style, their panels, and their form as data addresses."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH, _LONGEST_LABEL = 9.5, 28
BLUE, ORANGE, GREY, RED, INK = "#1f6fb2", "#e8790c", "#9aa5b1", "#d1495b", "#3e4c59"
STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a name with dollar signs is a name
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "dira",  # equal evaluations give equal pages
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "xtick.color": INK,
    "ytick.color": INK,
    "grid.color": "#eef0f2",
    "figure.constrained_layout.use": True,
}


def drawn(plots: Mapping[str, Callable[..., Figure | None]], *of: object) -> dict[str, str | None]:
    """Each figure's address by name, or None where there is nothing to draw."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return {name: address(plot(*of)) for name, plot in plots.items()}


def panels(
    titles: Sequence[str], columns: int = 0, height: float = 1.35
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, with time in seconds along the bottom."""
    columns = columns or min(2 if len(titles) <= 16 else 4, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure((WIDTH, 0.6 + height * rows))
    all_axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for k, (axes, title) in enumerate(zip(all_axes, titles, strict=True)):
        axes.set_title(shortened(title))
        axes.margins(x=0)
        axes.ticklabel_format(axis="y", useOffset=False)
        if k >= len(titles) - columns:
            axes.set_xlabel("seconds")
        else:
            axes.tick_params(labelbottom=False)
    return figure, all_axes


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def address(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
