"""An evaluation's figures as text, the same in the terminal and on the page."""

import math
from collections.abc import Sequence

from dira_plant import Plant
from dira_trainer.evidence.margins import CONFIDENCE, GOAL, LADDERS, Margin, Margins
from dira_trainer.evidence.report import limit_tables
from dira_trainer.evidence.report.answers import duration
from dira_trainer.evidence.report.limit_tables import Table
from dira_trainer.evidence.report.signal_tables import passed_limits
from dira_trainer.evidence.results import MODEL, PERFECT, RECOVERY_RUNS, Evaluation, Result
from dira_trainer.evidence.stress import MOST_PEAK, MOST_RMS
from dira_trainer.simulation.runs import settling_steps
from dira_trainer.simulation.scoring import Estimate, Service, estimate

_FIGURES = ("mean cost", "tail cost", "diverged", "unrecovered")
MARGIN_HEADER = ("margin", "survives", f"with {CONFIDENCE:.0%} confidence", "failed at")
_MARGINS = {
    "more_gain": "more gain in every input",
    "less_gain": "less gain in every input",
    "delay": "more delay",
    "loss": "more loss, of the packets that arrive now",
    "outage": "an outage of all channels",
}


def headline(evaluation: Evaluation) -> str:
    if evaluation.diverged:
        first = f"The model diverged in {evaluation.diverged} of {evaluation.episodes} episodes."
        return " ".join([first, *(fault for fault in faults(evaluation) if "large moves" in fault)])
    score = evaluation.results[MODEL].score
    sentences = [
        f"The model costs {_with_margin(estimate(score.ratios))} times the perfect network."
    ]
    if evaluation.scenario.plant.packet_cost:
        sentences.append(
            f"It uses {score.packets / len(evaluation.scenario.channels):.0%} of the slots, and "
            f"with their price costs {_with_margin(estimate(score.priced_ratios))} times."
        )
    return " ".join([*sentences, *faults(evaluation), *limit_tables.verdict(evaluation)])


def faults(evaluation: Evaluation) -> list[str]:
    """What a reader must not miss, on the plant and on each variant."""
    found = []
    places = {f" on the variant {name!r}": result for name, result in evaluation.variants.items()}
    for place, result in ({"": evaluation.results[MODEL]} | places).items():
        score = result.score
        if score.signals is None:
            found.append(f"It diverged in {score.diverged} of {len(score.ratios)} episodes{place}.")
            continue
        if lost := result.unrecovered:
            found.append(f"It did not recover in {lost} of {RECOVERY_RUNS} far starts{place}.")
        if (moves := result.moves) and moves.diverged:
            found.append(f"It diverged in {moves.diverged} of {moves.episodes} large moves{place}.")
        if passed := passed_limits(evaluation.scenario.plant, score.signals):
            names = ", ".join(map(repr, passed[:4])) + ", …" * (len(passed) > 4)
            found.append(f"{names} passed an alarm limit{place}.")
    if not found and evaluation.margins and evaluation.margins.fails_unchanged:
        found.append("It has no margin: it failed the long test with no change at all.")
    return found


def method(evaluation: Evaluation) -> str:
    settling = settling_steps(evaluation.scenario.plant)
    then = f" and {settling} to absorb a reversal of the loads and references" * bool(settling)
    return (
        f"{evaluation.episodes} episodes of {evaluation.steps} steps after {evaluation.warm_up} of "
        f"warm-up{then}, seed {evaluation.seed}, the same draws for all. ± is a 95% interval."
    )


def comparison(evaluation: Evaluation) -> Table:
    plant = evaluation.scenario.plant
    header = ("method", "ratio", "against the model", *_figure_names(plant))
    return header, [
        (name, _ratio(result), _against(result), *_figures(plant, result))
        for name, result in evaluation.results.items()
    ]


def variants(evaluation: Evaluation) -> Table:
    plant = evaluation.scenario.plant
    results = [("(nominal)", evaluation.results[MODEL]), *evaluation.variants.items()]
    return ("variant", "ratio", *_figure_names(plant)), [
        (name, _ratio(result), *_figures(plant, result)) for name, result in results
    ]


def margin_rows(margins: Margins, dt: float) -> list[tuple[str, ...]]:
    def level(name: str, value: float) -> str:
        if name in ("delay", "outage"):
            return f"{value:g} step{'s' * (value != 1)} ({value * dt:.4g} s)"
        return f"{value:.0%}" if name == "loss" else f"{value - 1:+.0%}"

    def row(name: str, margin: Margin) -> tuple[str, ...]:
        if margins.fails_unchanged:
            return _MARGINS[name], "none", "-", "no change"
        survived = "none" if margin.survived == LADDERS[name][0] else level(name, margin.survived)
        if margin.failed is None:
            return _MARGINS[name], f"at least {survived}", _claim(margin), "-"
        return _MARGINS[name], survived, _claim(margin), level(name, margin.failed)

    return [row(name, margin) for name, margin in margins.found.items()]


def _claim(margin: Margin) -> str:
    if margin.holds_for is not None:
        return f"holds for {duration(margin.holds_for, down=True)}"
    return f"at most {math.ceil(100 * (margin.failure_chance or 0))}% fail"


def margin_method(margins: Margins, dt: float) -> str:
    total = duration(margins.runs * margins.steps * dt, down=True)
    text = (
        "Margins are simulated, with one change at a time. A run fails if an output passes an "
        f"alarm limit or {MOST_PEAK} times its usual RMS error, or ends above {MOST_RMS} times "
        f"that RMS. A level is survived if no run fails in {total} ({margins.runs} × "
        f"{margins.steps} steps), or in {margins.outages} outages. “Holds for” is the least that "
        "the mean time to failure can then be."
    )
    if 0 < (margins.found["loss"].holds_for or 0) < GOAL:
        text += (
            " These runs are too few to speak for an hour, and a rig that runs for longer has "
            "smaller margins. More episodes or steps lengthen the test."
        )
    return text


def _ratio(result: Result) -> str:
    return "diverged" if result.score.diverged else _with_margin(estimate(result.score.ratios))


def _figure_names(plant: Plant) -> tuple[str, ...]:
    air = ("packets",) * plant.rations_slots + ("with price",) * bool(plant.packet_cost)
    return air + ("offset",) * bool(plant.track) + _FIGURES


def _figures(plant: Plant, result: Result) -> tuple[str, ...]:
    score = result.score
    shown = result.name != PERFECT and not score.diverged
    return (
        *[f"{score.packets:.3g}" if shown else "-"] * plant.rations_slots,
        *[_cost(score.priced_ratio) if shown else "-"] * bool(plant.packet_cost),
        *["-" if score.diverged else f"{result.offset:.2f}"] * bool(plant.track),
        _cost(score.mean_cost),
        _cost(score.tail_cost),
        f"{score.diverged}/{len(score.ratios)}",
        f"{result.unrecovered}/{RECOVERY_RUNS}",
    )


def services(evaluation: Evaluation) -> list[tuple[Table, Service]]:
    """For the actuators, and then for any wireless sensors."""
    plant, score = evaluation.scenario.plant, evaluation.results[MODEL].score

    def table(kind: str, verbs: tuple[str, str], names: Sequence[str], service: Service) -> Table:
        return (kind, *verbs, "longest gap", *["of the slots"] * plant.rations_slots), [
            (
                name,
                f"{service.scheduled[i]:.1%}",
                f"{service.reached[i]:.1%}",
                str(service.longest_gap[i]),
                *[f"{service.slots[i]:.1%}"] * plant.rations_slots,
            )
            for i, name in enumerate(names)
        ]

    kinds = [("actuator", ("scheduled", "reached"), plant.actuator_names, score.service)]
    if plant.wireless:
        kinds.append(("sensor", ("polled", "heard"), plant.wireless_names, score.polling))
    return [(table(*kind), kind[-1]) for kind in kinds]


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
