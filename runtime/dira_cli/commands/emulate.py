"""Run a model in closed loop over ZeroMQ: the runtime, plant and nodes are processes."""

from argparse import ArgumentParser, Namespace
from functools import partial

from dira_cli import event_option, options, plant_run, summaries
from dira_cli.options import count, positive
from dira_cli.report import Report, table
from dira_emulator import emulate
from dira_emulator.nodes.group import LINKS

_MOST_ALARMS = 10


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file")
    add("model", metavar="MODEL", help="a model file from dira train")
    options.add_library(parser)
    option("--steps K", count, 1000, "")
    add("--learning", action="store_true", help="ask for ACKs, and report the delivery rates")
    plant_run.add_arguments(parser)
    add(
        "--processes",
        metavar="P",
        type=count,
        help="how many the actuators share, as do the sensors (default: 2, or 1 in real time)",
    )
    add("--link", choices=LINKS, default=LINKS[0], help="udp sends packets through a gateway")
    add("--record", metavar="FOLDER", help="keep the runtime's log, for dira replay")
    option("--timeout SECONDS", positive, 60.0, "the longest wait for a process")


def run(args: Namespace) -> Report:
    plant_run.check(args)
    names = ("steps", "seed", "learning", "realtime", "period", "processes", "record", "timeout")
    given = {
        name: getattr(args, name) for name in (*names, "variant", "dynamics", "library", "link")
    }
    result = emulate(args.scenario, args.model, events=event_option.events(args), **given)
    columns = {"True delivery": result.delivery, "Mean quality": result.quality}
    if args.learning:
        columns["Delivery (from ACKs)"] = result.ack_rates
    rows = (
        (name, *(plant_run.share(column[name]) for column in columns.values()))
        for name in result.delivery
    )
    channels = f"{table(('Channel', *columns), rows)}\n{result.acks} ACKs"
    warnings = [f"WARNING at the end: {text}" for text in summaries.warnings(result.status)]
    return plant_run.finish(args, result, channels, "\n".join([*warnings, _alarms(result.alarms)]))


def _alarms(alarms: tuple[str, ...]) -> str:
    lines = [f"ALARM {alarm}" for alarm in alarms[:_MOST_ALARMS]]
    if len(alarms) > _MOST_ALARMS:
        lines.append(f"and {len(alarms) - _MOST_ALARMS} more, which --json lists")
    return "\n".join(lines) or "No alarm was raised."
