"""The HTML report. Its figures are embedded, and it has no script."""

from dira_trainer.evidence.report import (
    answers,
    figures,
    limit_tables,
    listing,
    signal_figures,
    signal_tables,
    wording,
)
from dira_trainer.evidence.report.templates import filled
from dira_trainer.evidence.results import MODEL, Evaluation


def render(evaluation: Evaluation) -> str:
    return filled(
        "dira_trainer.evidence.report",
        "page.html",
        evaluation=evaluation,
        layout=evaluation.scenario.layout,
        training=evaluation.info.training,
        wording=wording,
        answers=answers,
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
