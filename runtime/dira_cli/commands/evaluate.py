"""Run a model beside the perfect network and five other schedulers, on the same draws."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from dira_cli.options import count, whole
from dira_cli.report import Report, table
from dira_protocol import InputError
from dira_protocol.files import check_writable
from dira_trainer.evaluation import MODEL, evaluate
from dira_trainer.report import wording

_MOST_ACTUATORS = 20


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a scenario file")
    parser.add_argument("model", metavar="MODEL", help="a model file from dira train")
    parser.add_argument("--report", metavar="FILE", help="also write one self-contained HTML page")
    parser.add_argument("--episodes", type=count, default=32, help="(default: %(default)s)")
    parser.add_argument(
        "--steps", type=count, default=1000, help="in an episode (default: %(default)s)"
    )
    parser.add_argument(
        "--warm-up", type=whole, default=200, help="steps before those (default: %(default)s)"
    )
    parser.add_argument("--seed", type=whole, default=0, help="(default: %(default)s)")


def run(args: Namespace) -> Report:
    if args.report is not None:
        check_writable(args.report)
        if Path(args.report).resolve() in (Path(p).resolve() for p in (args.scenario, args.model)):
            raise InputError(f"{args.report}: the report would overwrite an input; name a new file")
    evaluation = evaluate(
        args.scenario,
        args.model,
        episodes=args.episodes,
        steps=args.steps,
        warm_up=args.warm_up,
        seed=args.seed,
    )
    service = wording.service_rows(evaluation)
    parts = [
        f"{evaluation.scenario.name}: {wording.headline(evaluation)}",
        table(wording.COMPARISON_HEADER, wording.comparison_rows(evaluation)),
        "\n".join([wording.method(evaluation), *evaluation.notes]),
    ]
    if len(service) > _MOST_ACTUATORS:
        least = evaluation.results[MODEL].score.service.reached.argsort(kind="stable")
        parts.append(f"The least served of {len(service)} actuators (--json has them all):")
        service = [service[i] for i in least[: _MOST_ACTUATORS // 2]]
    parts.append(table(wording.SERVICE_HEADER, service))
    if args.report is not None:
        evaluation.write_report(args.report)
        parts.append(f"Wrote {args.report}")
    return Report(evaluation.to_dict(), "\n\n".join(parts))
