"""The two answers that open the report, and what the second rests on, in plain words."""

import math

from dira_plant import Plant
from dira_trainer.evidence.failure.limits import has_alarm_limits
from dira_trainer.evidence.failure.pattern import Losses
from dira_trainer.evidence.failure.study import TimeToFailure
from dira_trainer.evidence.margins import CONFIDENCE
from dira_trainer.evidence.report.limit_tables import Table
from dira_trainer.evidence.results import Evaluation

_YEAR = 365.25 * 86400
_UNITS = ("years", _YEAR), ("days", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)
_MOST_NAMES = 4


def answers(evaluation: Evaluation) -> list[tuple[str, str]]:
    """Each question, with its answer."""
    check = evaluation.certificate
    verdict = "Yes." if check.verdict == "certified" else "No proof was found."
    return [
        ("Can it be proved stable?", f"{verdict} {check.reason}"),
        ("How often will it cross an alarm limit?", _how_often(evaluation)),
    ]


def _how_often(evaluation: Evaluation) -> str:
    if not has_alarm_limits(evaluation.scenario.plant):
        return "The scenario has none. Give it output_min or output_max to find out."
    if (worst := evaluation.time_to_failure) is None:
        return "That estimate was switched off."
    where = f" on {_place(worst)}, which is the worst" * (len(evaluation.times_to_failure) > 1)
    held = [f"{name} = {value:.4g}" for name, value in worst.rest.by_name[1].items()]
    at = f" That is at rest, with {_listed(held)}." * bool(held)
    sure, low = f"With {CONFIDENCE:.0%} confidence, the mean time", duration(worst.low, down=True)
    if worst.estimate is None or worst.high is None:
        return (
            f"Too seldom for these runs to tell. {sure} to a crossing is more than {low}{where}, "
            f"and it may be far more.{at}"
        )
    return (
        f"About once in {duration(worst.estimate)}{where}. {sure} lies between {low} and "
        f"{duration(worst.high)}.{at}"
    )


def duration(seconds: float, down: bool = False) -> str:
    """To two digits. A lower bound is rounded `down`."""
    unit, size = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    digit = 10.0 ** (math.floor(math.log10(seconds / size)) - 1)
    return f"{digit * int(seconds / size / digit + (1e-9 if down else 0.5)):,.12g} {unit}"


def _place(time: TimeToFailure) -> str:
    if time.variant is not None:
        return f"the variant {time.variant!r}"
    return "your own plant" if time.own_plant else "the nominal plant"


def times(evaluation: Evaluation) -> Table:
    header = "plant", "mean time to failure", "at least", "at most", "found by", "steps simulated"
    return header, [
        (
            time.variant or ("(your own)" if time.own_plant else "(nominal)"),
            duration(time.estimate) if time.estimate else "out of reach",
            duration(time.low, down=True),
            duration(time.high) if time.high else "-",
            time.method,
            f"{time.steps:,}",
        )
        for time in evaluation.times_to_failure
    ]


def method(evaluation: Evaluation) -> str:
    plant, worst = evaluation.scenario.plant, evaluation.time_to_failure
    sentences = ["A failure is the first step in which a true output is past an alarm limit."]
    if worst and plant.disturbed:
        steady = [f"{k} = {v:.4g}" for part in worst.rest.by_name for k, v in part.items()]
        sentences.append(
            f"Loads and references are steady, at the worst that were tried ({_listed(steady)}), "
            "so a change in them is not counted."
            + " --reference sets your own."
            * bool(plant.track)
        )
    if any(time.method == "splitting" for time in evaluation.times_to_failure):
        logs = any(channel.replay is not None for channel in evaluation.scenario.channels)
        sentences.append(
            "Splitting clones the runs that near a limit. It takes the linear plant, normal noise "
            f"and {'the chain that fits each log' if logs else 'the channels'} at their word, "
            "however rare the event."
        )
    if any(time.estimate is None for time in evaluation.times_to_failure):
        sentences.append("More --failure-steps reach further.")
    return " ".join(sentences)


def explained(evaluation: Evaluation) -> TimeToFailure | None:
    """The worst of those that saw failures."""
    seen = [time for time in evaluation.times_to_failure if time.pattern]
    return min(seen, key=lambda time: time.low, default=None)


def cause(evaluation: Evaluation) -> str:
    if not ((time := explained(evaluation)) and (pattern := time.pattern)):
        return ""
    plant, (output, side, limit) = time.rest.plant, time.rest.limit(pattern.limit)
    where = f" on {_place(time)}" * (len(evaluation.times_to_failure) > 1)
    first = (
        f"In {pattern.share:.0%} of the failures{where}, {output!r} passes its {side} of {limit:g}."
    )
    if not pattern.losses:
        return f"{first} Noise alone does it: hardly more packets are lost before it than usual."
    last = f"{pattern.steps} steps" if pattern.steps > 1 else "step"
    losses = "; ".join(_losses(plant, each) for each in pattern.losses[:_MOST_NAMES])
    more = "; and so do others" * (len(pattern.losses) > _MOST_NAMES)
    return (
        f"{first} Lost packets lead there. In the last {last} ({pattern.steps * plant.dt:.3g} s), "
        f"{losses}{more}."
    )


def _losses(plant: Plant, losses: Losses) -> str:
    kind = "packets" if losses.node < plant.actuators else "polls"
    return (
        f"{losses.name!r} loses {losses.lost:.1f} of its {losses.sent:.1f} {kind} "
        f"where {losses.usual:.2g} would be usual, typically {losses.in_a_row} in a row"
    )


def _listed(words: list[str]) -> str:
    return ", ".join(words[: 2 * _MOST_NAMES]) + ", …" * (len(words) > 2 * _MOST_NAMES)
