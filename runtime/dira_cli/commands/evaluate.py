"""Say if a model is proved stable, how often it crosses a limit, what it costs, and its margins."""

import textwrap
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from functools import partial

from dira_cli import dynamics_option, options
from dira_cli.options import count, whole
from dira_cli.report import Report, table
from dira_protocol.files import check_writable
from dira_trainer.evidence.evaluation import evaluate
from dira_trainer.evidence.report import answers, limit_tables, wording
from dira_trainer.evidence.results import MODEL

_MOST_ROWS = 20  # of a table by name


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("model", metavar="MODEL", help="a model file from dira train")
    options.add_library(parser)
    add("--report", metavar="FILE", help="also write one self-contained HTML page")
    option("--episodes EPISODES", count, 32, "")
    option("--steps STEPS", count, 1000, "in an episode")
    option("--warm-up WARM_UP", whole, 200, "steps before those")
    option("--seed SEED", whole, 0, "")
    add("--no-margins", action="store_true", help="skip the search for margins, to save time")
    add(
        "--failure-steps",
        metavar="STEPS",
        type=_steps,
        help="to simulate on each plant for its time to failure, such as 1e8; 0 skips it "
        "(default: up to 30 for each scored step)",
    )
    add(
        "--reference",
        metavar="NAME=VALUE,...",
        type=_reference,
        help="where tracked outputs rest for the time to failure (default: the worst tried)",
    )
    options.add_workers(parser, "processes for the time to failure (default: 1)")
    dynamics_option.add_arguments(parser)


def run(args: Namespace) -> Report:
    if args.report is not None:
        check_writable(args.report, inputs=[args.scenario, args.model, args.library])
    evaluation = evaluate(
        args.scenario,
        args.model,
        episodes=args.episodes,
        steps=args.steps,
        warm_up=args.warm_up,
        seed=args.seed,
        dynamics=dynamics_option.factory(args),
        margins=not args.no_margins,
        library=args.library,
        failure_steps=args.failure_steps,
        reference=args.reference,
        jobs=args.jobs or 1,
        cluster=args.cluster,
    )
    parts = ["\n".join(_wrapped(" ".join(pair)) for pair in answers.answers(evaluation))]
    if assumptions := evaluation.certificate.assumptions:
        parts.append("\n".join(["The proof assumes:", *(_wrapped(f"- {a}") for a in assumptions)]))
    if evaluation.times_to_failure:
        parts.append(table(*answers.times(evaluation)))
        sentences = filter(None, [answers.cause(evaluation), answers.method(evaluation)])
        parts.append("\n".join(map(_wrapped, sentences)))
    parts += [
        f"{evaluation.scenario.name}: {wording.headline(evaluation)}",
        table(*wording.comparison(evaluation)),
        "\n".join(map(_wrapped, [wording.method(evaluation), *evaluation.notes])),
    ]
    if evaluation.variants:
        parts.append(table(*wording.variants(evaluation)))
    if evaluation.scenario.plant.constrained:
        parts.append(table(*limit_tables.summary(evaluation)))
        parts.append(_wrapped(limit_tables.method(evaluation)))
        for header, rows in limit_tables.by_name(evaluation.results[MODEL]):
            more = f"\n--json has all {len(rows)}." * (len(rows) > _MOST_ROWS)
            parts.append(table(header, rows[:_MOST_ROWS]) + more)
    if margins := evaluation.margins:
        dt = evaluation.scenario.plant.dt
        parts.append(table(wording.MARGIN_HEADER, wording.margin_rows(margins, dt)))
        parts.append(_wrapped(wording.margin_method(margins, dt)))
    for (header, rows), service in wording.services(evaluation):
        if len(rows) > _MOST_ROWS:
            parts.append(f"The least served of {len(rows)} {header[0]}s (--json has them all):")
            rows = [rows[i] for i in service.reached.argsort(kind="stable")[: _MOST_ROWS // 2]]
        parts.append(table(header, rows))
    if args.report is not None:
        evaluation.write_report(args.report)
        parts.append(f"Wrote {args.report}")
    return Report(evaluation.to_dict(), "\n\n".join(parts))


def _steps(text: str) -> int:
    """So many are easier to write with an exponent."""
    with suppress(ValueError):
        if float(text).is_integer() and float(text) >= 0:
            return int(float(text))
    raise ArgumentTypeError(f"{text!r} is not a whole number, such as 1000000 or 1e6")


def _reference(text: str) -> dict[str, float]:
    try:
        pairs = (part.rsplit("=", 1) for part in text.split(","))
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE,..., such as h1=16,h2=15") from None


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)
