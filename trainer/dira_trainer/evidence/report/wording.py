"""An evaluation's figures as text, the same in the terminal and on the page."""

import math

from dira_trainer.evidence.results import MODEL, RECOVERY_RUNS, Evaluation, Result
from dira_trainer.evidence.scoring import Estimate, estimate

COMPARISON_HEADER = (
    "method",
    "ratio",
    "against the model",
    "mean cost",
    "tail cost",
    "diverged",
    "unrecovered",
)
SERVICE_HEADER = ("actuator", "scheduled", "reached", "longest gap")


def headline(evaluation: Evaluation) -> str:
    if evaluation.diverged:
        return f"The model diverged in {evaluation.diverged} of {evaluation.episodes} episodes."
    ratio = _with_margin(estimate(evaluation.results[MODEL].score.ratios))
    text = f"The model costs {ratio} times the perfect network."
    if evaluation.unrecovered:
        text += f" It did not recover in {evaluation.unrecovered} of {RECOVERY_RUNS} far starts."
    return text


def method(evaluation: Evaluation) -> str:
    return (
        f"{evaluation.episodes} episodes of {evaluation.steps} steps after {evaluation.warm_up} of "
        f"warm-up, seed {evaluation.seed}, the same draws for all. ± is a 95% interval."
    )


def comparison_rows(evaluation: Evaluation) -> list[tuple[str, ...]]:
    return [
        (
            name,
            "diverged" if result.score.diverged else _with_margin(estimate(result.score.ratios)),
            _against(result),
            _cost(result.score.mean_cost),
            _cost(result.score.tail_cost),
            f"{result.score.diverged}/{evaluation.episodes}",
            f"{result.unrecovered}/{RECOVERY_RUNS}",
        )
        for name, result in evaluation.results.items()
    ]


def service_rows(evaluation: Evaluation) -> list[tuple[str, ...]]:
    service = evaluation.results[MODEL].score.service
    return [
        (name, f"{service.scheduled[i]:.1%}", f"{service.reached[i]:.1%}", str(gap))
        for i, (name, gap) in enumerate(
            zip(evaluation.scenario.plant.actuator_names, service.longest_gap, strict=True)
        )
    ]


def _against(result: Result) -> str:
    if result.name == MODEL or math.isnan(result.versus_model.mean):
        return ""
    if math.isinf(result.versus_model.mean):
        return result.standing
    return f"{_with_margin(result.versus_model, '+')} {result.standing}"


def _with_margin(value: Estimate, sign: str = "") -> str:
    """Rounded to the margin's second digit, with four decimals at most."""
    margin = value.interval[1] - value.mean
    digits = min(4, max(0, 1 - math.floor(math.log10(margin)))) if margin > 0 else 4
    return f"{value.mean:{sign}z.{digits}f} ± {margin:.{digits}f}"


def _cost(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.0f}" if 1e3 <= value < 1e7 else f"{value:#.4g}"
