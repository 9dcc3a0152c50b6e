"""The HTML report. Its figures are embedded, and it has no script."""

from importlib.resources import files

import jinja2

from dira_trainer.evidence.report import (
    figures,
    limit_tables,
    listing,
    signal_figures,
    signal_tables,
    wording,
)
from dira_trainer.evidence.results import MODEL, Evaluation


def render(evaluation: Evaluation) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = files("dira_trainer.evidence.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        evaluation=evaluation,
        layout=evaluation.scenario.layout,
        training=evaluation.info.training,
        wording=wording,
        figures=figures.draw(evaluation),
        plant=evaluation.scenario.plant,
        listing=listing,
        tables=signal_tables,
        signals=evaluation.results[MODEL].score.signals,
        limits=limit_tables,
        model=evaluation.results[MODEL],
        most_panels=signal_figures.MOST_PANELS,
        most_lines=signal_figures.MOST_LINES,
    )
