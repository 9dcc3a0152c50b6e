"""Large moves as text: the kept bounds and the input rates, by name."""

import math

from dira_plant.limit_use import Bound, LimitUse
from dira_trainer.evidence.results import MODEL, PERFECT, Evaluation, Result
from dira_trainer.simulation.moves import Moves

Table = tuple[tuple[str, ...], list[tuple[str, ...]]]  # a header and its rows

_BOUND_HEADER = ("output", "bound", "crossed at rest", "in large moves", "furthest", "room used")
_RATE_HEADER = ("input", "rate limit", "fastest", "at the limit, at rest", "in large moves")
_OFTEN = 0.01  # of the steps: more than noise and fades explain, at a soft bound


def _by_plant(evaluation: Evaluation) -> dict[str, Moves]:
    results = {"(nominal)": evaluation.results[MODEL]} | evaluation.variants
    return {name: result.moves for name, result in results.items() if result.moves}


def often_crossed(evaluation: Evaluation) -> bool:
    return any(moves.limits.crossed > _OFTEN for moves in _by_plant(evaluation).values())


def verdict(evaluation: Evaluation) -> list[str]:
    """A sentence on the worst bound, over the plant and its variants, if there are bounds."""
    uses = [(name, m.limits) for name, m in _by_plant(evaluation).items() if m.limits.bounds]
    if not uses or any(moves.diverged for moves in _by_plant(evaluation).values()):
        return []
    name, bound = max(
        ((name, bound) for name, use in uses for bound in use.bounds), key=lambda b: b[1].reach
    )
    if not bound.crossed:
        return ["In large moves it kept every bound."]
    place = f" on the variant {name!r}" * (name in evaluation.variants)
    return [
        f"In large moves {bound.output!r} went furthest{place}: to {bound.furthest:.4g}, past its "
        f"{bound.side} of {bound.bound:g}, which it crossed in {_share(bound.crossed)} of steps."
    ]


def method(evaluation: Evaluation) -> str:
    moves = (
        "All references move at once, then the other way, then back"
        if evaluation.scenario.plant.track
        else "The plant starts at a far rest and is brought back"
    )
    return (
        f"{moves}. The moves are sized to take a linear law well past the limits, and end within "
        "them. That law is the perfect network's, clipped. A bound's room is its distance from "
        "the operating point, so over 100% is past it."
    )


def summary(evaluation: Evaluation) -> Table:
    linear = evaluation.results[PERFECT].moves
    rows = [*_by_plant(evaluation).items(), *([("(linear law)", linear)] if linear else [])]
    header = ("large moves", "mean cost", "diverged", "steps past a bound", "most room used")
    return header, [
        (
            name,
            f"{moves.mean_cost:#.4g}" if math.isfinite(moves.mean_cost) else "-",
            f"{moves.diverged}/{moves.episodes}",
            _share(moves.limits.crossed) if moves.limits.worst else "-",
            _room_used(worst) if (worst := moves.limits.worst) else "-",
        )
        for name, moves in rows
    ]


def by_name(result: Result) -> list[Table]:
    """Of the bounds and of the rates, where the plant has any."""
    tables = (_BOUND_HEADER, _bound_rows(result)), (_RATE_HEADER, _rate_rows(result))
    return [table for table in tables if table[1]]


def _bound_rows(result: Result) -> list[tuple[str, ...]]:
    """Those that were most nearly reached come first."""
    if not result.moves:
        return []
    bounds, rest = result.moves.limits.bounds, _at_rest(result)
    return [
        (
            bound.output,
            f"{'≥' if bound.side == 'keep_min' else '≤'} {bound.bound:g}",
            _share(rest.bounds[k].crossed) if rest else "-",
            _share(bound.crossed),
            f"{bound.furthest:.4g}",
            _room_used(bound),
        )
        for k, bound in sorted(enumerate(bounds), key=lambda each: -each[1].reach)
    ]


def _rate_rows(result: Result) -> list[tuple[str, ...]]:
    rest = _at_rest(result)
    return [
        (
            rate.input,
            f"{rate.limit:g}/s",
            f"{rate.fastest:.4g}/s",
            _share(rest.rates[k].ramping) if rest else "-",
            _share(rate.ramping),
        )
        for k, rate in enumerate(result.moves.limits.rates if result.moves else ())
    ]


def _at_rest(result: Result) -> LimitUse | None:
    return result.score.signals.limits if result.score.signals else None


def _room_used(bound: Bound) -> str:
    return f"{bound.reach:z.0%}" if abs(bound.reach) < 100 else "-"


def _share(share: float) -> str:
    """However small, it never reads as none."""
    return "never" if not share else f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"
